"""Chains of affine and non-linear transforms that act on world points.

A chain called ``a_to_b`` maps *points* of space a into space b, in RAS millimetres. It is
therefore the one that pulls an *image* of b onto a grid of a, with a single interpolation however
many links it has: ``resample(image_b, grid_a, map_points=a_to_b.map_points)``.
"""

from __future__ import annotations

import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from laminarflow.errors import InputError
from laminarflow.io.files import atomic_path
from laminarflow.io.grids import Grid

_INVERSE_TOLERANCE_MM = 1e-3
_INVERSE_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class Linear:
    """A 4 x 4 matrix that acts on world points."""

    matrix: NDArray

    def map_points(self, points: NDArray) -> NDArray:
        return apply_affine(self.matrix, points)

    def inverse(self) -> Linear:
        return Linear(np.linalg.inv(self.matrix))


@dataclass(frozen=True, eq=False)
class Warp:
    """A displacement field, continued beyond its grid by its edge values.

    Attributes
    ----------
    field : (3, X, Y, Z) array
        RAS displacement of each grid point, in mm.
    affine : (4, 4) array
        Voxel-to-world matrix of the field's grid.
    inverted : bool
        Whether this link undoes the displacement instead of applying it.
    """

    field: NDArray
    affine: NDArray
    inverted: bool = False

    def map_points(self, points: NDArray) -> NDArray:
        return self._undo(points) if self.inverted else points + self.displacement(points)

    def inverse(self) -> Warp:
        return Warp(self.field, self.affine, not self.inverted)

    def tabulated(self, grid: Grid | None = None) -> Warp:
        """Return the same map as a plain field, which is several times faster than inverting."""
        shape, affine = (grid.shape, grid.affine) if grid else (self.field.shape[1:], self.affine)
        points = apply_affine(affine, np.indices(shape).reshape(3, -1).T)
        field = (self.map_points(points) - points).T.reshape(3, *shape)
        return Warp(field.astype(np.float32), affine)

    def displacement(self, points: NDArray) -> NDArray:
        """Interpolate the field at ``(N, 3)`` world points."""
        from laminarflow.io.trilinear import interpolate

        to_voxels = np.linalg.inv(self.affine)
        return np.stack([interpolate(part, points, to_voxels) for part in self._parts], axis=1)

    @cached_property
    def _parts(self) -> NDArray:
        return np.ascontiguousarray(self.field, np.float32)

    def _undo(self, targets: NDArray) -> NDArray:
        """Solve ``x + u(x) = target`` for each point by fixed-point iteration."""
        points = targets - self.displacement(targets)
        pending = np.arange(len(points))
        for iteration in range(_INVERSE_ITERATIONS):
            miss = points[pending] + self.displacement(points[pending]) - targets[pending]
            # Full steps overshoot where the field more than doubles lengths.
            points[pending] -= miss * (1.0 if iteration < 3 else 0.5)
            pending = pending[np.abs(miss).max(axis=1) > _INVERSE_TOLERANCE_MM]
            if not len(pending):
                break
        return points


@dataclass(frozen=True, eq=False)
class TransformChain:
    """Links applied to a point in order, first to last."""

    links: tuple[Linear | Warp, ...] = ()

    @classmethod
    def identity(cls) -> TransformChain:
        """Return the chain that leaves every point where it is."""
        return cls()

    @classmethod
    def from_matrix(cls, matrix: NDArray) -> TransformChain:
        """Return the chain of one 4 x 4 world matrix."""
        return cls((Linear(np.asarray(matrix, dtype=float)),))

    @property
    def is_linear(self) -> bool:
        """Whether the chain holds no displacement field."""
        return all(isinstance(link, Linear) for link in self.links)

    @property
    def matrix(self) -> NDArray:
        """The product of the linear links; the whole transform if ``is_linear``."""
        product = np.eye(4)
        for link in self.links:
            if isinstance(link, Linear):
                product = link.matrix @ product
        return product

    def map_points(self, points: NDArray) -> NDArray:
        """Map ``(N, 3)`` world points, in RAS mm."""
        points = np.asarray(points, dtype=float)
        for link in self.links:
            points = link.map_points(points)
        return points

    def then(self, other: TransformChain) -> TransformChain:
        """Compose: ``a_to_b.then(b_to_c)`` is ``a_to_c``."""
        links: list[Linear | Warp] = []
        for link in self.links + other.links:
            if links and isinstance(link, Linear) and isinstance(links[-1], Linear):
                links[-1] = Linear(link.matrix @ links[-1].matrix)
            else:
                links.append(link)
        return TransformChain(tuple(links))

    def inverse(self) -> TransformChain:
        """Return the chain that undoes this one (displacement fields to within 0.01 mm)."""
        return TransformChain(tuple(link.inverse() for link in reversed(self.links)))

    def save(self, path: str | Path) -> Path:
        """Write the chain as one ``.npz`` file."""
        arrays: dict = {"n_links": np.array(len(self.links))}
        for index, link in enumerate(self.links):
            if isinstance(link, Linear):
                arrays[f"matrix{index}"] = link.matrix
            else:
                arrays[f"field{index}"] = link.field.astype(np.float32, copy=False)
                arrays[f"affine{index}"] = link.affine
                arrays[f"inverted{index}"] = np.array(link.inverted)
        with atomic_path(Path(path)) as temporary, open(temporary, "wb") as file:
            np.savez(file, **arrays)
        return Path(path)

    @classmethod
    def load(cls, path: str | Path) -> TransformChain:
        """Read a chain that :meth:`save` wrote."""
        try:
            with np.load(path) as arrays:
                return cls(tuple(_read_link(arrays, i) for i in range(int(arrays["n_links"]))))
        except (OSError, EOFError, KeyError, ValueError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                path,
                "is not a laminarflow transform",
                "Give an _xfm.npz file from a laminarflow output folder.",
            ) from error


def _read_link(arrays: np.lib.npyio.NpzFile, index: int) -> Linear | Warp:
    if f"matrix{index}" in arrays:
        return Linear(arrays[f"matrix{index}"])
    return Warp(arrays[f"field{index}"], arrays[f"affine{index}"], bool(arrays[f"inverted{index}"]))
