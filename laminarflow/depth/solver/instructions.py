"""Processor instructions that the solver's kernels need and numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

_INT, _BYTES = ir.IntType(32), ir.IntType(8).as_pointer()
_TRIPLE = ir.VectorType(ir.FloatType(), 3)


def _row(context: Any, builder: Any, kind: Any, array: Any, index_kind: Any, index: Any) -> Any:
    """The address of a row of an array; no bounds are checked."""
    fields = context.make_array(kind)(context, builder, array)
    offset = builder.mul(
        context.cast(builder, index, index_kind, types.intp),
        builder.extract_value(fields.strides, 0),
    )
    return builder.gep(builder.bitcast(fields.data, _BYTES), [offset])


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> tuple[Any, Any]:
    """Start to bring a row from memory, which is slow, so that it is at hand when needed."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_BYTES, _INT, _INT, _INT])
        address = _row(context, builder, array, values[0], row, values[1])
        fetch = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [address, _INT(0), _INT(3), _INT(1)])  # to read, near, as data
        return context.get_dummy_value()

    return types.none(array, row), generate


@intrinsic
def blend_rows(_: Any, values: Any, rows: Any, step: Any, out: Any) -> tuple[Any, Any]:
    """Move the first of `rows` towards each of the others by `step`, and write it to `out`.

    Both arrays have three float32 columns, which are worked on as one vector.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def address(kind: Any, array: Any, n: int) -> Any:
            index = builder.extract_value(arguments[1], n)
            found = _row(context, builder, kind, array, rows[n], index)
            return builder.bitcast(found, _TRIPLE.as_pointer())

        own, total, *others = (
            builder.load(address(values, arguments[0], n), align=4) for n in range(len(rows))
        )
        steps = _TRIPLE([0.0] * 3)
        for lane in range(3):
            steps = builder.insert_element(steps, arguments[2], _INT(lane))
        for other in others:
            total = builder.fadd(total, other)
        pull = builder.fsub(total, builder.fmul(own, _TRIPLE([len(rows) - 1.0] * 3)))
        moved = builder.fadd(own, builder.fmul(steps, pull))
        builder.store(moved, address(out, arguments[3], 0), align=4)
        return context.get_dummy_value()

    return types.none(values, rows, types.float32, out), generate
