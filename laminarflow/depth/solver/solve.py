"""Cortical depth and thickness from a rim."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from laminarflow.depth.bins import layer_of
from laminarflow.depth.extraction.field import DepthField
from laminarflow.depth.rim import GREY, LABEL_HELP, Box, bounding_box, check_rim, crop_to_box
from laminarflow.depth.solver.borders import BorderPatches, fit_surface, place_measured
from laminarflow.depth.solver.distances import UNREACHED, NearestSurface
from laminarflow.depth.solver.equivolume import equivolume_odds, slopes
from laminarflow.depth.solver.ribbon import Ribbon, between_borders, link_ribbon
from laminarflow.depth.solver.sulci import part_banks
from laminarflow.depth.solver.threads import run_together
from laminarflow.depth.solver.tissues import REACH_MM, widen_borders
from laminarflow.depth.subvoxel import DISTANCE_STEP_MM, MeasuredRim, load_rim
from laminarflow.errors import InputError, did_you_mean, warn
from laminarflow.io.grids import Grid, Image
from laminarflow.io.images import ImageLike
from laminarflow.progress import doing

DepthMethod: TypeAlias = Literal["equivolume", "equidistant"]

METHODS = ("equivolume", "equidistant")
THICKEST = 3.0  # times the typical thickness; beyond it a voxel is not between two borders
THICKEST_TYPICAL_MM = 6.0  # no cortex is typically thicker
MANY_LEFT_OUT = 0.02  # of the grey matter; every segmentation has a few specks
EDGE = 1e-4  # depth stays this far inside (0, 1), since 0 means "not cortex"
MOST_FINE_VOXELS = 2**31
VOXELS_PER_CHUNK = 2**21


@dataclass
class CorticalDepth:
    """Depth and thickness of a rim's grey matter, to be drawn on its grid or a finer one.

    Attributes
    ----------
    n_left_out
        Grey voxels that do not lie between both borders. They are 0 in every image.
    n_parted
        Voxel faces at which touching banks of a sulcus were parted.
    """

    box: Box
    labels: NDArray  # the rim inside the box
    ribbon: Ribbon
    crossing: NDArray
    solved: NDArray  # (N,) like the next three, over the ribbon's voxels
    equidistant: NDArray
    odds: NDArray  # of the chosen depth over those of equidistant depth
    thickness: NDArray
    n_left_out: int
    n_parted: int

    @cached_property
    def depth(self) -> NDArray:
        """(N,) depth of the ribbon's voxels."""
        bent = self.equidistant * self.odds
        return np.clip(bent / (1 - self.equidistant + bent), EDGE, 1 - EDGE)

    @cached_property
    def median_thickness(self) -> float:
        """Over the solved voxels, in mm."""
        return float(np.median(self.thickness[self.solved]))

    def depth_image(self, upsample: int = 1) -> Image:
        """Depth from 0 at white matter to 1 at the pial surface; 0 outside the cortex."""
        box, inside, depth, _ = self._drawn(upsample)
        return box.fill(inside, depth)

    def layers_image(self, n_layers: int, upsample: int = 1) -> Image:
        """Layers 1 (deepest) to ``n_layers``; 0 outside the cortex."""
        box, inside, depth, _ = self._drawn(upsample)
        return box.fill(inside, layer_of(depth, n_layers))

    def thickness_image(self, upsample: int = 1) -> Image:
        """Thickness in mm; 0 outside the cortex."""
        box, inside, _, thickness = self._drawn(upsample)
        return box.fill(inside, thickness)

    def drawn_depths(self, upsample: int = 1) -> NDArray:
        """The non-zero values of `depth_image`, without building it."""
        depth = self._drawn(upsample)[2]
        return depth[depth > 0]

    def fullest_slice(self, upsample: int = 1) -> tuple[Image, Image]:
        """Depth and thickness on the slice with the most cortex, across its thinnest extent."""
        box, inside, depth, thickness = self._drawn(upsample)
        spans = [part.stop - part.start - 1 for part in bounding_box(inside)]
        axis = int(np.argmin(spans * self.ribbon.spacing))
        if upsample == 1:
            slices = self.ribbon.voxels[:, axis]
        else:
            slices = np.flatnonzero(inside) // inside.strides[axis] % inside.shape[axis]
        index = int(np.argmax(np.bincount(slices[depth > 0])))
        at = tuple(slice(index, index + 1) if k == axis else slice(0, None) for k in range(3))
        cortex, shown = crop_to_box(Image(inside, box.affine), at), slices == index
        planes = np.zeros((2, *cortex.data.shape), np.float32)
        planes[:, cortex.data] = depth[shown], thickness[shown]
        return Image(planes[0], cortex.affine), Image(planes[1], cortex.affine)

    @cached_property
    def field(self) -> DepthField:
        """Depth as a continuous function of position."""
        slope = slopes(self.ribbon, self.crossing, self.equidistant)
        return DepthField(
            Grid(self.labels.shape, self.box.affine),
            widen_borders(self.labels, self.ribbon.spacing),
            self.ribbon.voxels[self.solved],
            self.depth[self.solved],
            self.equidistant[self.solved],
            slope[self.solved],
            self.odds[self.solved],
        )

    @cached_property
    def _drawings(self) -> dict[int, tuple[Box, NDArray, NDArray, NDArray]]:
        depth, thickness = self.depth * self.solved, self.thickness * self.solved
        return {1: (self.box, self.labels == GREY, depth, thickness)}

    def _drawn(self, factor: int) -> tuple[Box, NDArray, NDArray, NDArray]:
        """The box, its cortical voxels, and their depth and thickness, ``factor`` times finer."""
        if factor not in self._drawings:
            check_upsampling(self.box.grid, factor)
            self._drawings[factor] = (self.box.finer(factor), *self._interpolated(factor))
        return self._drawings[factor]

    def _interpolated(self, factor: int) -> tuple[NDArray, NDArray, NDArray]:
        inside = self.field.near_cortex(np.ones(3))
        for axis in range(3):
            inside = inside.repeat(factor, axis)
        thickness = self.thickness[self.solved]
        depths, thicknesses = [], []
        planes = max(1, VOXELS_PER_CHUNK // inside[0].size)
        for first in range(0, len(inside), planes):
            part = inside[first : first + planes]
            points = (np.argwhere(part) + np.array([first + 0.5, 0.5, 0.5])) / factor - 0.5
            depth, _, nearest = self.field.sample(points)
            cortex = (depth > 0) & (depth < 1)
            part[part.copy()] = cortex
            depths.append(depth[cortex])
            thicknesses.append(thickness[nearest[cortex]])
        return inside, np.concatenate(depths), np.concatenate(thicknesses)


def check_upsampling(grid: Grid, factor: int) -> None:
    """Refuse a finer grid that cannot be meant, or would not fit in memory."""
    if factor < 1:
        raise InputError("upsample", f"cannot be {factor}", "Give a whole number of 1 or more")
    if factor > 1 and grid.n_voxels * factor**3 > MOST_FINE_VOXELS:
        raise InputError(
            "upsample",
            f"a grid {factor} times finer would have {grid.n_voxels * factor**3:,} voxels",
            "Choose a smaller factor, or crop the rim",
        )


@doing("computing depth")
def solve_depth(rim: ImageLike, method: DepthMethod = "equivolume") -> CorticalDepth:
    """Compute cortical depth and thickness from a rim.

    The surfaces are placed between voxel centres. Thickness is the sum of a voxel's distances to
    both, and equidistant depth the share of it below the voxel. Equivolume depth (Bok 1929;
    Waehnert et al. 2014) is the share of its column's volume below the voxel; it is summed along
    flux tubes here, where Waehnert et al. estimate it from the surfaces' curvature.

    Parameters
    ----------
    rim
        Labels 1 (CSF side), 2 (white-matter side), 3 (grey matter) and 0 (unknown). The sides may
        be thin borders or whole tissues, and the voxels need not be cubes. A rim from
        `find_cortex` or ``laminarflow segment`` also holds where its borders lie between voxels.
    """
    if method not in METHODS:
        raise InputError(
            "method", f"'{method}' is not a depth method", did_you_mean(method, METHODS)
        )
    rim = load_rim(rim)
    check_rim(rim)
    margin = np.ceil(REACH_MM / rim.grid.voxel_size).astype(int) + 1
    box = Box(rim.grid, bounding_box(rim.data == GREY, margin))
    labels = np.ascontiguousarray(box.view(rim.data), np.uint8)
    ribbon = link_ribbon(labels, np.linalg.norm(box.affine[:3, :3], axis=0))
    solved = between_borders(ribbon)
    if not solved.any():
        cause = "no piece of grey matter touches both the CSF side and the white-matter side"
        raise InputError(rim.source or "the rim", cause, LABEL_HELP)

    surface = fit_surface(ribbon)
    if isinstance(rim, MeasuredRim):
        steps = box.view(rim.distances)[labels == GREY]
        place_measured(surface, ribbon, steps * np.float32(DISTANCE_STEP_MM))
    below, above, typical, n_parted = _distances(ribbon, surface, solved)
    crossing = surface.crossing
    del surface
    thickness = below + above
    solved &= thickness <= THICKEST * max(typical, float(ribbon.spacing.max()))
    depth = np.clip(below / thickness, EDGE, 1 - EDGE)
    del below, above
    is_bent = method == "equivolume"
    odds = equivolume_odds(ribbon, crossing, depth, typical) if is_bent else np.ones_like(depth)
    n_left_out = len(ribbon) - int(np.count_nonzero(solved))
    _warn_of_doubts(ribbon, n_left_out, typical)
    return CorticalDepth(
        box, labels, ribbon, crossing, solved, depth, odds, thickness, n_left_out, n_parted
    )


def _distances(
    ribbon: Ribbon, surface: BorderPatches, solved: NDArray
) -> tuple[NDArray, NDArray, float, int]:
    """Distances to the white and pial surfaces, the typical thickness, and the faces parted."""
    white, pial = NearestSurface(ribbon), NearestSurface(ribbon)
    pial_faces = np.flatnonzero(ribbon.faces.pial)
    run_together(
        partial(white.spread, surface, np.flatnonzero(~ribbon.faces.pial)),
        partial(pial.spread, surface, pial_faces),
    )
    below = white.distances(surface)
    measured = solved & (below < UNREACHED)
    # Measured under the drawn pial surface only, where touching banks cannot inflate it.
    tops = ribbon.faces.voxel[pial_faces]
    heights = below[tops[measured[tops]]]
    typical = float(np.median(heights) if heights.size else 0) + float(ribbon.spacing.min()) / 2
    parted = part_banks(ribbon, surface, white.face, below * measured, typical)
    pial.spread(surface, parted)
    return below, pial.distances(surface), typical, len(parted) // 2


def _warn_of_doubts(ribbon: Ribbon, n_left_out: int, thickness: float) -> None:
    share = n_left_out / len(ribbon)
    if share > MANY_LEFT_OUT:
        warn(
            f"{n_left_out:,} of the rim's {len(ribbon):,} grey-matter voxels ({share:.0%}) do not "
            "lie between a white-matter and a CSF border, and were left out. Check that both "
            "borders are drawn wherever there is cortex.",
            severe=share > 0.2,
        )
    if thickness > THICKEST_TYPICAL_MM:
        warn(
            f"The rim's grey matter is typically {thickness:.1f} mm thick, which no cortex is. "
            f"Check the voxel size and the labels. {LABEL_HELP}",
            severe=True,
        )
    if thickness < 1.5 * ribbon.spacing.min():
        warn(
            "The rim's grey matter is only about one voxel thick, so it says little "
            "about depth. Segment the cortex on a finer grid."
        )
