"""Distances from each grey voxel to the white and the pial surface, measured through the cortex."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from laminarflow.depth.solver.borders import BorderPatches
from laminarflow.depth.solver.instructions import prefetch
from laminarflow.depth.solver.ribbon import Ribbon
from laminarflow.depth.solver.threads import run_split

UNREACHED = 1e6  # mm
DISC_RADIUS = 0.56  # voxels, which gives a disc the area of a face
STRAIGHT = 0.25  # the least squared cosine between a step and the line from the surface
DETOUR_COST = 4.0  # on the squared distance, for a step that turns further than that
_NOTHING_YET = np.array([-1, np.float32(UNREACHED**2).view(np.int32)], np.int32)
_LOOK_AHEAD = 8  # places in the queue


class NearestSurface:
    """The nearest piece of one surface for every voxel, handed on from voxel to voxel.

    Handing on only through grey matter, and preferring straight paths, keeps a voxel from
    measuring to the opposite bank of a sulcus.
    """

    def __init__(self, ribbon: Ribbon) -> None:
        self.ribbon = ribbon
        # A voxel's face and cost share a line of the cache. The last row stands for all that is
        # not grey matter, and no offer beats its cost.
        self._state = np.empty((len(ribbon) + 1, 2), np.int32)
        self._state[:-1].view(np.int64)[:] = _NOTHING_YET.view(np.int64)
        self._state[-1] = 0
        self.face = self._state[:-1, 0]

    def spread(self, surface: BorderPatches, faces: NDArray) -> None:
        """Offer these faces to their voxels and onwards, as far as they are the nearest."""
        ribbon = self.ribbon
        layout = (ribbon.voxels, ribbon.links, ribbon.spacing, ribbon.faces.voxel)
        _spread(*layout, surface.point, faces, self._state, self._state.view(np.float32))

    def distances(self, surface: BorderPatches) -> NDArray:
        """(N,) mm to the surface; ``UNREACHED`` where no path leads to it."""
        out = np.empty(len(self.ribbon), np.float32)
        pieces = (surface.point, surface.normal, surface.at_edge)
        run_split(
            _measure, len(out), self.ribbon.voxels, self.ribbon.spacing, *pieces, self.face, out
        )
        return out


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _spread(
    voxels: NDArray,
    links: NDArray,
    spacing: NDArray,
    face_voxel: NDArray,
    point: NDArray,
    seeds: NDArray,
    state: NDArray,
    costs: NDArray,
) -> None:
    """`costs` is `state` seen as floats: column 0 holds the face, and column 1 the cost."""
    outside, one = np.uint32(len(links)), np.uint32(1)
    size = 1 << int(np.ceil(np.log2(len(links) + 2)))
    queue = np.zeros(size, np.uint32)  # a ring: a voxel is in it at most once
    last = np.uint32(size - 1)
    waiting = np.zeros(len(links) + 1, np.bool_)
    head = tail = np.uint32(0)
    for f in seeds:
        seed = face_voxel[f]
        distance = 0.0
        for axis in range(3):
            distance += (voxels[seed, axis] * spacing[axis] - point[f, axis]) ** 2
        if distance < costs[seed, 1]:
            costs[seed, 1], state[seed, 0] = distance, f
            if not waiting[seed]:
                waiting[seed], queue[tail] = True, seed
                tail += one
    dx, dy, dz = spacing[0], spacing[1], spacing[2]
    takers, offers = np.empty(6, np.uint32), np.empty(6, np.float32)
    penalty = np.array([1, DETOUR_COST], np.float32)
    while head != tail:
        # The front is thin, so its voxels lie far apart in memory.
        later, soon = queue[(head + 2 * _LOOK_AHEAD) & last], queue[(head + _LOOK_AHEAD) & last]
        prefetch(links, later)
        prefetch(voxels, later)
        prefetch(state, later)
        prefetch(point, state[soon, 0])
        prefetch(state, links[soon, 0])
        prefetch(state, links[soon, 1])
        i = queue[head]
        head = (head + one) & last
        waiting[i] = False
        face = np.uint32(state[i, 0])
        x = np.float32(voxels[i, 0]) * dx - point[face, 0]
        y = np.float32(voxels[i, 1]) * dy - point[face, 1]
        z = np.float32(voxels[i, 2]) * dz - point[face, 2]
        squared = x * x + y * y + z * z

        # The processor cannot guess which offers are taken, so they are listed without a branch.
        n_taken = np.uint32(0)
        for d, (offset, step) in enumerate(
            ((-x, dx), (x, dx), (-y, dy), (y, dy), (-z, dz), (z, dz))
        ):
            j = np.uint32(min(np.uint32(links[i, d]), outside))
            offer = squared + step * (offset + offset + step)
            ahead = max(offset + step + step, np.float32(0))  # with a voxel of slack for the grid
            offer *= penalty[np.uint8(ahead * ahead < np.float32(STRAIGHT) * offer)]
            takers[n_taken], offers[n_taken] = j, offer
            is_better = offer < np.float32(0.9999) * costs[j, 1]
            n_taken += np.uint32(is_better & (state[j, 0] != np.int32(face)))
        for n in range(n_taken):
            j = takers[n]
            costs[j, 1], state[j, 0], queue[tail] = offers[n], face, j
            tail = (tail + np.uint32(not waiting[j])) & last
            waiting[j] = True


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _measure(
    start: int,
    stop: int,
    voxels: NDArray,
    spacing: NDArray,
    point: NDArray,
    normal: NDArray,
    at_edge: NDArray,
    nearest: NDArray,
    out: NDArray,
) -> None:
    """The distance to a disc around the nearest point: the surface does not end at that point."""
    zero = np.float32(0)
    dx, dy, dz = spacing[0], spacing[1], spacing[2]
    least, per_mm = np.float32(0.01) * min(dx, dy, dz), np.float32(1) / spacing
    for i in range(np.uint32(start), np.uint32(stop)):
        if nearest[i] < 0:
            out[i] = UNREACHED
            continue
        f = np.uint32(nearest[i])
        x = point[f, 0] - np.float32(voxels[i, 0]) * dx
        y = point[f, 1] - np.float32(voxels[i, 1]) * dy
        z = point[f, 2] - np.float32(voxels[i, 2]) * dz
        height = x * normal[f, 0] + y * normal[f, 1] + z * normal[f, 2]
        x, y, z = x - height * normal[f, 0], y - height * normal[f, 1], z - height * normal[f, 2]
        aside = np.sqrt(x * x + y * y + z * z)
        x, y, z = x * per_mm[0], y * per_mm[1], z * per_mm[2]
        radius = (
            np.float32(DISC_RADIUS) * aside / np.sqrt(x * x + y * y + z * z + np.float32(1e-12))
        )
        # Where a slab or a patch cuts the surface off, it is taken to run straight on.
        beyond = max(aside - radius - np.float32(at_edge[f]) * max(height, zero), zero)
        out[i] = max(np.sqrt(height * height + beyond * beyond), least)
