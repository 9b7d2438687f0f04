"""The inner loops of spline interpolation, written with vector instructions.

numba does not vectorise loops as short as a spline's taps. Spelling the vectors out makes quintic
interpolation several times faster; LLVM fits them to whatever processor it runs on.

Both functions weigh the block of float32 coefficients that starts at ``flat[corner]``. `strides`
are those of rows and slices, ``fractions[axis, n]`` is the float32 position of point `n` between
knots, and ``polynomials[power][tap]`` are the float32 coefficients of the taps' weights.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8  # floats read from each row, so a row needs that many from its first tap on
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_FUSED = ("contract",)


class _Code:
    """Emits the operations on vectors that both functions are made of."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any, lanes: int) -> None:
        self.builder, self.vector = builder, ir.VectorType(_FLOAT, lanes)
        _, self._corner, self._strides, _, self.point, self._table = values[:6]
        self.arrays = {
            place: context.make_array(kind)(context, builder, values[place])
            for place, kind in enumerate(signature.args)
            if isinstance(kind, types.Array)
        }
        self.taps = range(len(signature.args[5]))

    def pack(self, values: list[Any]) -> Any:
        packed = self.vector([0.0] * self.vector.count)
        for lane, value in enumerate(values):
            packed = self.builder.insert_element(packed, value, _INDEX(lane))
        return packed

    def spread(self, value: Any) -> Any:
        return self.pack([value] * self.vector.count)

    def lane(self, values: Any, lane: int) -> Any:
        return self.builder.extract_element(values, _INDEX(lane))

    def multiply_add(self, first: Any, second: Any, total: Any) -> Any:
        product = self.builder.fmul(first, second, flags=_FUSED)
        return product if total is None else self.builder.fadd(product, total, flags=_FUSED)

    def coefficient(self, power: int, tap: int) -> Any:
        return self.builder.extract_value(self._table, [power, tap])

    def polynomial(self, coefficients: list[Any], position: Any) -> Any:
        result = coefficients[0]
        for coefficient in coefficients[1:]:
            result = self.multiply_add(result, position, coefficient)
        return result

    def as_vector(self, address: Any) -> Any:
        return self.builder.bitcast(address, self.vector.as_pointer())

    def fraction_address(self, axis: int) -> Any:
        fractions = self.arrays[3]
        row = self.builder.extract_value(fractions.shape, 1)
        offset = self.builder.add(self.point, self.builder.mul(row, row.type(axis)))
        return self.builder.gep(fractions.data, [offset])

    def row(self, i: int, j: int, k: int) -> Any:
        """The coefficients from tap (i, j, k) onwards."""
        offset = self._corner
        for axis, count in enumerate((j, k)):
            stride = self.builder.extract_value(self._strides, axis)
            offset = self.builder.add(offset, self.builder.mul(stride, stride.type(count)))
        start = self.builder.gep(self.arrays[0].data, [offset])
        return self.builder.load(self.as_vector(self.builder.gep(start, [_INDEX(i)])), align=4)

    def weighted(self, weights: list[Any], term: Any) -> Any:
        total = None
        for tap, weight in enumerate(weights):
            total = self.multiply_add(term(tap), weight, total)
        return total


@intrinsic
def sum_taps(
    _: Any, flat: Any, corner: Any, strides: Any, fractions: Any, n: Any, polynomials: Any
) -> tuple[Any, Any]:
    """The value at point `n`. A vector holds the taps of one row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = LANES if len(polynomials) > LANES // 2 else LANES // 2
        code = _Code(context, builder, signature, values, lanes)
        table = [code.pack([code.coefficient(p, tap) for tap in code.taps]) for p in code.taps]
        along_i, *others = (
            code.polynomial(table, code.spread(builder.load(code.fraction_address(axis))))
            for axis in range(3)
        )
        along_j, along_k = ([code.spread(code.lane(x, t)) for t in code.taps] for x in others)
        block = code.weighted(
            along_k, lambda k: code.weighted(along_j, lambda j: code.row(0, j, k))
        )
        block = builder.fmul(block, along_i)
        total = code.lane(block, 0)
        for tap in code.taps[1:]:
            total = builder.fadd(total, code.lane(block, tap))
        return total

    return types.float32(flat, corner, strides, fractions, n, polynomials), generate


@intrinsic
def sum_taps_along_row(
    _: Any, flat: Any, corner: Any, strides: Any, fractions: Any, n: Any, polynomials: Any, out: Any
) -> tuple[Any, Any]:
    """Write ``out[n : n + LANES]``, for points whose blocks follow each other along a row.

    A vector holds one tap of all the points, which takes a third of the time for each.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, signature, values, LANES)
        table = [[code.spread(code.coefficient(p, tap)) for p in code.taps] for tap in code.taps]
        positions = [
            builder.load(code.as_vector(code.fraction_address(axis)), align=4) for axis in range(3)
        ]
        along_i, along_j, along_k = ([code.polynomial(c, x) for c in table] for x in positions)

        def plane(k: int) -> Any:
            return code.weighted(
                along_j, lambda j: code.weighted(along_i, lambda i: code.row(i, j, k))
            )

        target = code.as_vector(builder.gep(code.arrays[6].data, [code.point]))
        builder.store(code.weighted(along_k, plane), target, align=4)
        return context.get_dummy_value()

    return types.none(flat, corner, strides, fractions, n, polynomials, out), generate
