"""Equivolume depth, from the volume below and above each voxel in its cortical column.

Columns are the flux tubes of a Laplace field between the two surfaces (Jones et al. 2000). A
tube's cross-section is inversely proportional to the field's gradient g, so a rise of the field
by dp sweeps the volume dp / g**2. Summing that from both surfaces gives Bok's equivolume depth
with no estimate of curvature, which Waehnert et al. (2014) need.
"""

from functools import partial

import numpy as np
from numba import njit
from numpy.typing import NDArray

from laminarflow.depth.solver.ribbon import OPEN, Ribbon
from laminarflow.depth.solver.threads import run_split, run_together

SWEEPS_PER_VOXEL = 2.5  # of thickness; more no longer change the depth
LARGEST_ODDS = 12.0  # the most that a column's mean area may differ above and below a voxel
WEAKEST_GRADIENT = 0.02  # of a flat cortex's; the field stalls at saddles and in dead ends


def equivolume_odds(
    ribbon: Ribbon, crossing: NDArray, equidistant: NDArray, thickness: float
) -> NDArray:
    """(N,) the odds of equivolume depth over those of equidistant depth; 1 in flat cortex.

    ``thickness`` is the cortex's typical thickness in mm.
    """
    field = _laplace_field(ribbon, crossing, equidistant, thickness)
    area, face_area = _cross_sections(ribbon, crossing, field, thickness)
    geometry = (ribbon.links, ribbon.spacing**-2, ribbon.faces.pial, crossing, area, face_area)
    below, above = run_together(
        partial(_swept_volume, *geometry, field, False),
        partial(_swept_volume, *geometry, 1 - field, True),
    )
    odds = below * (1 - equidistant) / (above * equidistant)
    return np.clip(odds, 1 / LARGEST_ODDS, LARGEST_ODDS)


def slopes(ribbon: Ribbon, crossing: NDArray, values: NDArray) -> NDArray:
    """(N, 3) change per voxel of a field that is 0 on the white and 1 on the pial surface."""
    out = np.empty((len(ribbon), 3), np.float32)
    run_split(_slopes, len(ribbon), ribbon.links, ribbon.faces.pial, crossing, values, out)
    return out


def _cross_sections(
    ribbon: Ribbon, crossing: NDArray, field: NDArray, thickness: float
) -> tuple[NDArray, NDArray]:
    """A flux tube's area at each voxel, and midway between each border face and its voxel."""
    faces, gradient = ribbon.faces, slopes(ribbon, crossing, field)
    at_voxel = np.abs(gradient[faces.voxel, faces.direction >> 1])
    midway = np.abs(faces.pial - field[faces.voxel]) / crossing
    widening = np.clip(at_voxel / np.maximum(midway, np.float32(1e-9)), 0.5, 2)
    gradient /= ribbon.spacing
    strength = np.sqrt(np.einsum("ij,ij->i", gradient, gradient))
    area = 1 / np.maximum(strength, np.float32(WEAKEST_GRADIENT / thickness))
    return area, area[faces.voxel] * widening


def _laplace_field(ribbon: Ribbon, crossing: NDArray, start: NDArray, thickness: float) -> NDArray:
    """Relax ``start`` to a harmonic field by red-black over-relaxation."""
    n, weights = len(ribbon), ribbon.spacing**-2
    source, scale = np.empty(n, np.float32), np.empty(n, np.float32)
    run_split(_equations, n, ribbon.links, weights, ribbon.faces.pial, crossing, source, scale)
    ends, cut = _slab_ends(ribbon)
    sealed = source[ends]
    field = np.append(start, np.float32(0))  # links that lead out of the ribbon read the last entry
    odd = (ribbon.voxels[:, 0] ^ ribbon.voxels[:, 1] ^ ribbon.voxels[:, 2]) & 1
    colours = [np.flatnonzero(odd == colour).astype(np.int32) for colour in (0, 1)]
    # The best factor and the sweeps needed follow from the thickness in voxels (Young 1954).
    across = max(thickness * float(np.sqrt(weights.mean())), 2.0)
    jacobi = (2 + np.cos(np.pi / across)) / 3
    factor = np.float32(2 / (1 + np.sqrt(1 - jacobi**2)))
    for _ in range(int(np.ceil(SWEEPS_PER_VOXEL * across))):
        source[ends] = sealed + _flux_through_ends(ends, cut, ribbon.links, weights, start, field)
        for colour in colours:
            equations = (ribbon.links, weights, source, scale, factor)
            run_split(_relax, len(colour), colour, *equations, field)
    return field[:-1]


def _slab_ends(ribbon: Ribbon) -> tuple[NDArray, NDArray]:
    """The voxels in a slab's first and last slice, and (voxels, 6) the faces at which it is cut.

    A patch is drawn to end along the columns, so no flux crosses its ends. A slab cuts the
    columns at any angle, and sealing it would bend them along the cut.
    """
    on_faces = []
    open_voxels, open_directions = np.divmod(np.flatnonzero(ribbon.links == OPEN), 6)
    for d in range(6):
        own, places = open_voxels[open_directions == d], ribbon.voxels[:, d // 2]
        outermost = (places.max() if d % 2 else places.min()) if len(own) else 0
        on_faces.append(own[places[own] == outermost])
    on_faces = [own if len(on_faces[d ^ 1]) else own[:0] for d, own in enumerate(on_faces)]
    ends = np.unique(np.concatenate(on_faces))
    return ends, np.column_stack([np.isin(ends, own) for own in on_faces])


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _equations(
    start: int,
    stop: int,
    links: NDArray,
    weights: NDArray,
    pial: NDArray,
    crossing: NDArray,
    source: NDArray,
    scale: NDArray,
) -> None:
    """Each voxel's finite-volume equation: field = scale * (source + weighted neighbours)."""
    for i in range(start, stop):
        total, inflow = 1e-12, 0.0
        for d in range(6):
            link, weight = links[i, d], weights[d // 2]
            if link >= 0:
                total += weight
            elif link < OPEN:
                total += weight / crossing[-2 - link]
                inflow += pial[-2 - link] * weight / crossing[-2 - link]
        source[i], scale[i] = inflow, 1 / total


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _flux_through_ends(
    ends: NDArray, cut: NDArray, links: NDArray, weights: NDArray, guide: NDArray, field: NDArray
) -> NDArray:
    """The flux if, beyond the cut, the field changes as ``guide``, equidistant depth, does."""
    flux = np.zeros(len(ends), np.float32)
    for k, i in enumerate(ends):
        onwards, together, alone = 0.0, 0.0, 1e-12
        for d in range(6):
            j, weight = links[i, d], weights[d // 2]
            if j < 0:
                continue
            step = guide[i] - guide[j]
            together += weight * step * (field[i] - field[j])
            alone += weight * step * step
            onwards += weight * step * cut[k, d ^ 1]
        flux[k] = onwards * min(max(together / alone, 0.1), 4.0)
    return flux


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _relax(
    start: int,
    stop: int,
    colour: NDArray,
    links: NDArray,
    weights: NDArray,
    source: NDArray,
    scale: NDArray,
    factor: float,
    field: NDArray,
) -> None:
    wx, wy, wz = weights[0], weights[1], weights[2]
    outside = np.uint32(len(links))  # as unsigned numbers, negative links exceed this
    for i in colour[start:stop]:
        total = source[i]
        for d, weight in enumerate((wx, wx, wy, wy, wz, wz)):
            total += weight * field[min(np.uint32(links[i, d]), outside)]
        field[i] += factor * (scale[i] * total - field[i])


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _slopes(
    start: int,
    stop: int,
    links: NDArray,
    pial: NDArray,
    crossing: NDArray,
    values: NDArray,
    out: NDArray,
) -> None:
    for i in range(start, stop):
        for axis in range(3):
            # Each side's slope is weighted by the other's length, which centres it on the voxel.
            total, weight = 0.0, 1e-12
            for side in range(2):
                link = links[i, 2 * axis + side]
                if link >= 0:
                    total += (2 * side - 1) * (values[link] - values[i])
                    weight += 1
                elif link < OPEN:
                    run = crossing[-2 - link]
                    total += (2 * side - 1) * (pial[-2 - link] - values[i]) / (run * run)
                    weight += 1 / run
            out[i, axis] = total / weight


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _swept_volume(
    links: NDArray,
    weights: NDArray,
    pial: NDArray,
    crossing: NDArray,
    area: NDArray,
    face_area: NDArray,
    field: NDArray,
    from_pial: bool,
) -> NDArray:
    """The volume per unit flux between each voxel and the surface where ``field`` is 0.

    A voxel takes the flux-weighted mean over its upstream neighbours. Those not yet known go on
    a stack first, which visits the voxels in a valid order without sorting them.
    """
    volume = np.zeros(len(links), np.float32)
    stack = np.empty(len(links) + 1, np.int32)
    for first in range(len(links)):
        top = 0 if volume[first] == 0 else -1
        stack[0] = first
        while top >= 0:
            i = stack[top]
            level, own, pending = field[i], area[i], -1
            flux = total = 0.0
            for d in range(6):
                j = links[i, d]
                if j >= 0:
                    rise = level - field[j]
                    if rise > 0:
                        if volume[j] == 0:
                            pending = j
                            break
                        flux += rise * weights[d // 2]
                        total += rise * weights[d // 2] * (volume[j] + rise * own * area[j])
                elif j < OPEN and pial[-2 - j] == from_pial:
                    share = level * weights[d // 2] / crossing[-2 - j]
                    flux += max(share, 0.0)
                    total += max(share, 0.0) * level * face_area[-2 - j] ** 2
            if pending >= 0:
                top += 1
                stack[top] = pending
            else:
                # With nothing upstream, the column enters by an open end: take it as straight.
                volume[i] = max(total / flux if flux > 0 else level * own * own, 1e-6)
                top -= 1
    return volume
