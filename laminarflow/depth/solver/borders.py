"""Place the white and pial surfaces between voxel centres.

The border faces form a staircase mesh. Smoothing that mesh, and adding back the smoothed misfit
so that curved parts do not shrink (Tukey's twicing), recovers the surface that was digitised.
Where it has crossed voxel centres, the true one is more sharply folded, and finer detail is put
back. The surface is then held between each grey voxel's centre and its border neighbour's, so it
never contradicts the labels. Each bank of a sulcus is a mesh of its own, however narrow the gap.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from laminarflow.depth.solver.instructions import blend_rows
from laminarflow.depth.solver.ribbon import OPEN, Ribbon
from laminarflow.depth.solver.threads import run_split

# One cycle of fast explicit diffusion (Grewenig et al. 2010), which takes half the steps that a
# fixed step size would. Four cycles are close to a Gaussian of three faces' standard deviation.
DIFFUSION_CYCLE = [np.float32(1 / (8 * np.cos(np.pi * k / 18) ** 2)) for k in (1, 5, 3, 7)]
BROAD_CYCLES = 4
MISFIT_CYCLES = (4, 4, 2, 1)  # two broad rounds undo the shrinking; the others restore detail
DETAIL_GAIN = 1.3  # above 1, since smoothing the misfit flattens it too
ROUGH = 0.01  # voxels of mean overshoot at which half of the detail is put back
SOFTEST_HOLD = 0.3  # voxels; how uncertain the surface is where it overshoots most
MISFIT_FLOOR = 0.3  # bounds the weight of a face that the surface passes edge-on
NEAREST_CROSSING = 0.05  # keeps a surface off a voxel centre, where gradients would be infinite


@dataclass
class BorderPatches:
    """A small flat piece of surface for each of the ribbon's F border faces."""

    point: NDArray  # (F, 3) mm from the first voxel, along the grid's axes
    normal: NDArray  # (F, 3) unit vector out of the grey matter
    crossing: NDArray  # (F,) where it cuts the step from the grey voxel to its neighbour, 0 to 1
    at_edge: NDArray  # (F,) True where the drawn surface ends


def fit_surface(ribbon: Ribbon) -> BorderPatches:
    """Fit smooth white and pial surfaces to the ribbon's border faces."""
    faces, n_faces = ribbon.faces, len(ribbon.faces.voxel)
    mesh = np.empty((n_faces, 4), np.int32)
    centres = np.empty((n_faces, 3), np.float32)
    at_edge = np.zeros(n_faces, bool)
    layout = (ribbon.voxels, faces.voxel, faces.direction)
    run_split(_build_mesh, n_faces, *layout, ribbon.links, faces.pial, mesh, centres, at_edge)
    # A pull from one side only would drag the surface's edge inwards, so such pairs rest.
    pulls, edge = mesh.copy(), np.flatnonzero(at_edge)[:, None]
    resting = (mesh[edge, [0, 1, 2, 3]] == edge) | (mesh[edge, [1, 0, 3, 2]] == edge)
    pulls[edge[:, 0]] = np.where(resting, edge, mesh[edge[:, 0]])

    points, normal = _smoothed(centres.copy(), pulls, BROAD_CYCLES), np.empty_like(centres)
    misfit = np.empty_like(centres)
    fit = (faces.direction, mesh, centres, points, normal, misfit)
    for cycles in MISFIT_CYCLES:
        run_split(_measure_misfit, n_faces, *fit)
        distance, overshoot, weight = _smoothed(misfit, pulls, cycles).T
        roughness = np.maximum(overshoot / weight, 0)
        if cycles < BROAD_CYCLES:
            distance *= DETAIL_GAIN * roughness**2 / (roughness**2 + ROUGH**2)
        normal *= (distance / weight)[:, None]
        points += normal
    run_split(_measure_misfit, n_faces, *fit)
    softness = SOFTEST_HOLD * np.sqrt(roughness / (roughness + 3 * ROUGH))
    crossing = np.empty(n_faces, np.float32)
    pieces = (centres, points, normal, softness, crossing)
    run_split(_place, n_faces, faces.direction, ribbon.spacing, *pieces)
    return BorderPatches(points, normal, crossing, at_edge)


def place_measured(surface: BorderPatches, ribbon: Ribbon, distances: NDArray) -> None:
    """Move pieces, in place, to their voxel's measured distance in mm; 0 leaves a piece alone.

    They are still held between the two voxel centres.
    """
    faces = np.flatnonzero(distances[ribbon.faces.voxel])
    voxel, direction = ribbon.faces.voxel[faces], ribbon.faces.direction[faces]
    normal, axis = surface.normal[faces], direction // 2
    step = ribbon.spacing[axis] * np.where(direction % 2, 1, -1).astype(np.float32)
    facing = np.maximum(normal[np.arange(len(faces)), axis] * step, np.float32(1e-3))
    crossing = np.clip(distances[voxel] / facing, NEAREST_CROSSING, 1 - NEAREST_CROSSING)
    surface.point[faces] += ((crossing - surface.crossing[faces]) * facing)[:, None] * normal
    surface.crossing[faces] = crossing


def _smoothed(values: NDArray, mesh: NDArray, cycles: int) -> NDArray:
    """Smooth three columns over the mesh, using the array itself as scratch space."""
    spare = np.empty_like(values)
    for step in cycles * DIFFUSION_CYCLE:
        run_split(_diffuse, len(values), mesh, step, values, spare)
        values, spare = spare, values
    return values


@njit(cache=True, nogil=True)
def _build_mesh(
    start: int,
    stop: int,
    voxels: NDArray,
    voxel: NDArray,
    direction: NDArray,
    links: NDArray,
    pial: NDArray,
    mesh: NDArray,
    centres: NDArray,
    at_edge: NDArray,
) -> None:
    """Find the face beyond each of a face's four edges (itself where the surface ends)."""
    for f in range(start, stop):
        i, d = voxel[f], np.int64(direction[f])
        for axis in range(3):
            centres[f, axis] = voxels[i, axis]
        centres[f, d // 2] += d % 2 - 0.5
        for side in range(4):
            sideways = (d - d % 2 + 2 + side) % 6
            link = links[i, sideways]  # the surface folds back over this voxel,
            if link >= 0:
                link = links[link, d]  # or runs straight on,
                if link >= 0:
                    link = links[link, sideways ^ 1]  # or climbs a step
            if link < OPEN and pial[-2 - link] == pial[f]:
                mesh[f, side] = -2 - link
            else:
                mesh[f, side] = f
                at_edge[f] = True


@njit(cache=True, nogil=True, fastmath=True)
def _diffuse(
    start: int,
    stop: int,
    mesh: NDArray,
    step: float,
    values: NDArray,
    out: NDArray,
) -> None:
    for f in range(np.uint32(start), np.uint32(stop)):  # unsigned indices need no check of sign
        blend_rows(values, (f, mesh[f, 0], mesh[f, 1], mesh[f, 2], mesh[f, 3]), step, out)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _measure_misfit(
    start: int,
    stop: int,
    direction: NDArray,
    mesh: NDArray,
    centres: NDArray,
    points: NDArray,
    normal: NDArray,
    misfit: NDArray,
) -> None:
    """Each point's normal, and as misfit: weighted distance, weighted overshoot, and the weight.

    The distance is to the face, along the normal; the overshoot is the part beyond a voxel centre.
    The true surface passes between the two centres, which pins it down the more tightly the more
    obliquely it cuts their line.
    """
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)

    def tangent(behind: int, ahead: int, axis: Any) -> tuple[Any, Any, Any]:
        """Where there is no neighbour either way, the surface runs along the axis."""
        if behind == ahead:
            return np.float32(axis == 0), np.float32(axis == 1), np.float32(axis == 2)
        a, b = np.uint32(behind), np.uint32(ahead)
        return points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], points[b, 2] - points[a, 2]

    for f in range(np.uint32(start), np.uint32(stop)):
        w = np.uint32(direction[f] >> 1)
        sx, sy, sz = tangent(mesh[f, 0], mesh[f, 1], (w + 1) % 3)
        tx, ty, tz = tangent(mesh[f, 2], mesh[f, 3], (w + 2) % 3)
        x, y, z = sy * tz - sz * ty, sz * tx - sx * tz, sx * ty - sy * tx
        length = np.sqrt(x * x + y * y + z * z)
        if length < 1e-3:  # smoothing has shrunk a speck to a point
            x, y, z, length = np.float32(w == 0), np.float32(w == 1), np.float32(w == 2), one
        scale = np.float32(2 * (direction[f] & 1) - 1) / length
        normal[f, 0], normal[f, 1], normal[f, 2] = x * scale, y * scale, z * scale
        distance = zero
        for axis in range(3):
            distance += (centres[f, axis] - points[f, axis]) * normal[f, axis]
        weight = one / (normal[f, w] * normal[f, w] + np.float32(MISFIT_FLOOR))
        overshoot = max(abs(distance) - half * abs(normal[f, w]), zero)
        misfit[f, 0], misfit[f, 1], misfit[f, 2] = distance * weight, overshoot * weight, weight


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _place(
    start: int,
    stop: int,
    direction: NDArray,
    spacing: NDArray,
    centres: NDArray,
    points: NDArray,
    normal: NDArray,
    softness: NDArray,
    crossing: NDArray,
) -> None:
    """Hold each piece between its two voxel centres, bring it back over its face, and go to mm.

    The hold is a clamp with rounded corners: a hard one would pile uncertain pieces up on the
    voxel centres, and with them the voxels at depths 0 and 1.
    """
    for f in range(start, stop):
        w, sign = direction[f] // 2, 2.0 * (direction[f] % 2) - 1.0
        facing, height = sign * normal[f, w], 0.0
        for axis in range(3):
            height += (points[f, axis] - centres[f, axis]) * normal[f, axis]
        if facing < -0.1:  # the smooth surface has lost this detail, so the face itself stands
            normal[f, 0] = normal[f, 1] = normal[f, 2] = height = 0.0
            normal[f, w], facing = sign, 1.0
        facing = max(facing, 1e-3)
        near, far, soft = (height - facing / 2) ** 2, (height + facing / 2) ** 2, softness[f] ** 2
        height = (np.sqrt(far + soft) - np.sqrt(near + soft)) / 2
        crossing[f] = min(max(0.5 + height / facing, NEAREST_CROSSING), 1 - NEAREST_CROSSING)
        squared = 0.0
        for axis in range(3):
            shift = (crossing[f] - 0.5) * facing * normal[f, axis]
            points[f, axis] = (centres[f, axis] + shift) * spacing[axis]
            normal[f, axis] /= spacing[axis]
            squared += normal[f, axis] ** 2
        for axis in range(3):
            normal[f, axis] /= np.sqrt(squared)
