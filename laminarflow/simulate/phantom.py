"""A block of folded cortex, white matter and CSF with named patches, on a fine grid."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import NDArray
from scipy import ndimage

from laminarflow.simulate import sheet

AIR, CSF, WHITE, GREY = 0, 1, 2, 3
MNI_CENTRE_MM = (-28.0, -20.0, 38.0)

# Signal of air, CSF, white matter and grey matter.
INTENSITIES = {
    "bold": (0.0, 1300.0, 780.0, 1000.0),
    "nulled": (0.0, 230.0, 700.0, 540.0),
    "T1w": (0.0, 200.0, 1000.0, 600.0),
}
_CORNERS = ((-1, -1), (1, 1), (1, -1), (-1, 1))
_AIR_MARGIN_MM = 2.0
_FADE_MM = 2.4
_GRID_MARGIN_MM = 1.8
_PIAL_VEIN_MM = 0.6
_POINT_SPREAD_VOXELS = 0.15


class Phantom:
    """Anatomy in its own coordinates: mm, origin at the centre, z from white matter to CSF.

    Parameters
    ----------
    regions
        Up to four names, placed towards the corners (20 mm apart in the default slab), or a
        mapping of any number of names to (x, y) centres in mm. A region spans the full depth.
    shape, voxel_mm
        The slab that will image the phantom; the block fills it but for a margin of air.
    region_radius_mm
        Radius of each patch, seen from above.
    spacing_mm
        Voxel size of the fine grid, which is also the rim's.

    Attributes
    ----------
    tissue, depth : arrays on the fine grid
        Rim labels as whole tissues, and true equivolume depth.
    """

    def __init__(
        self,
        regions: Sequence[str] | Mapping[str, tuple[float, float]] = (),
        shape: tuple[int, int, int] = (48, 48, 16),
        voxel_mm: float = 0.9,
        region_radius_mm: float = 6.0,
        spacing_mm: float = 0.3,
    ) -> None:
        self.shape, self.voxel_mm, self.spacing_mm = shape, voxel_mm, spacing_mm
        self.region_radius_mm = region_radius_mm
        half_slab = np.array(shape) * voxel_mm / 2
        self._half_block = half_slab[:2] - _AIR_MARGIN_MM
        self.centres = self._place(regions)
        counts = np.ceil(2 * (half_slab + _GRID_MARGIN_MM) / spacing_mm).astype(int)
        self.axes = [(np.arange(n) - (n - 1) / 2) * spacing_mm for n in counts]
        self.affine = from_matvec(np.eye(3) * spacing_mm, [axis[0] for axis in self.axes])
        self.slab_affine = from_matvec(np.eye(3) * voxel_mm, voxel_mm / 2 - half_slab)
        self.to_mni = from_matvec(np.eye(3), MNI_CENTRE_MM)
        self._build_tissues()
        self._baselines: dict[str, NDArray] = {}

    def _place(
        self, regions: Sequence[str] | Mapping[str, tuple[float, float]]
    ) -> dict[str, tuple[float, float]]:
        if isinstance(regions, Mapping):
            return dict(regions)
        if len(regions) > len(_CORNERS):
            raise ValueError("Give the centres of more than four regions as a mapping.")
        x, y = 0.52 * self._half_block
        return {name: (x * i, y * j) for name, (i, j) in zip(regions, _CORNERS, strict=False)}

    def _build_tissues(self) -> None:
        points = np.stack(np.meshgrid(*self.axes, indexing="ij")).astype(np.float32)
        distance = sheet.height_above(points.reshape(3, -1)).reshape(points.shape[1:])
        near = np.abs(distance) < 1.35 * (sheet.THICKNESS_MM / 2 + _PIAL_VEIN_MM)
        self.depth = np.zeros(distance.shape, np.float32)
        self._foot = points[:2].copy()
        distance[near], self.depth[near], self._foot[:, near] = sheet.locate(points[:, near])
        half = sheet.THICKNESS_MM / 2
        self.tissue = np.select([distance < -half, distance > half], [WHITE, CSF], GREY)
        x, y = np.meshgrid(*self.axes[:2], indexing="ij")
        radius = ((x / self._half_block[0]) ** 6 + (y / self._half_block[1]) ** 6) ** (1 / 6)
        from_side = (1 - radius[..., None]) * self._half_block.min()
        from_top = sheet.RELIEF_MM + half + _FADE_MM - self.axes[2]
        inside = np.clip(np.minimum(from_side, from_top) / _FADE_MM, 0, 1).astype(np.float32)
        # Sharp faces along the voxel axes would alias alike all over, and mislead realignment.
        self._fade = inside**2 * (3 - 2 * inside)
        self.tissue[inside == 0] = AIR
        self.tissue = self.tissue.astype(np.uint8)
        self.depth[self.tissue != GREY] = 0
        self.pial_veins = (self.tissue == CSF) & (distance < half + _PIAL_VEIN_MM)

    def columns(self, region: str) -> NDArray:
        """Fine-grid mask of all that lies above and below a region, in any tissue."""
        if region == "cortex" and region not in self.centres:
            return self.tissue != AIR
        x, y = self.centres[region]
        return (self._foot[0] - x) ** 2 + (self._foot[1] - y) ** 2 < self.region_radius_mm**2

    def region_mask(self, region: str) -> NDArray:
        """Fine-grid mask of a region's grey matter; ``cortex`` is all of it."""
        return self.columns(region) & (self.tissue == GREY)

    def layers(self, n_layers: int) -> NDArray:
        """True equivolume layers on the fine grid: 1 is the deepest, 0 is outside the cortex."""
        layer = np.minimum((self.depth * n_layers).astype(np.uint8), n_layers - 1) + 1
        return np.where(self.tissue == GREY, layer, 0)

    def mni_centre(self, region: str) -> NDArray:
        """Centre of mass of a region in MNI coordinates, mm."""
        index = np.argwhere(self.region_mask(region)).mean(axis=0)
        return (self.to_mni @ self.affine @ [*index, 1])[:3]

    def random_field(self, rng: np.random.Generator, fwhm_mm: float) -> NDArray:
        """Smooth Gaussian noise of unit variance on the fine grid."""
        sigma = fwhm_mm / 2.355
        bases = []
        for axis in self.axes:
            knots = np.arange(axis[0] - sigma, axis[-1] + 2 * sigma, sigma)
            basis = np.exp(-0.5 * ((axis[:, None] - knots) / sigma) ** 2)
            bases.append((basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32))
        noise = rng.standard_normal([basis.shape[1] for basis in bases], np.float32)
        return np.einsum("ia,jb,kc,abc->ijk", *bases, noise, optimize=True)

    @cached_property
    def texture(self) -> NDArray:
        """Factor near 1 on every tissue's signal, which gives realignment a hold everywhere."""
        rng = np.random.default_rng(0)
        fine, coarse = self.random_field(rng, 2.5), self.random_field(rng, 9.0)
        return self._fade * (1 + 0.05 * fine + 0.03 * coarse)

    def intensity(self, contrast: str) -> NDArray:
        """The resting signal on the fine grid, for a key of ``INTENSITIES``."""
        return np.array(INTENSITIES[contrast], np.float32)[self.tissue] * self.texture

    def baseline(self, contrast: str) -> NDArray:
        """What a slab voxel centred on each fine voxel measures at rest."""
        if contrast not in self._baselines:
            self._baselines[contrast] = self.blur(self.intensity(contrast))
        return self._baselines[contrast]

    @cached_property
    def voxel_kernel(self) -> NDArray:
        """A slab voxel's sensitivity along one axis of the fine grid: a slightly blurred box."""
        width = self.voxel_mm / self.spacing_mm
        reach = int(np.ceil(width / 2 + 2 * _POINT_SPREAD_VOXELS * width - 0.5))
        box = np.clip(width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
        kernel = ndimage.gaussian_filter1d(box, _POINT_SPREAD_VOXELS * width, mode="constant")
        return kernel / kernel.sum()

    def blur(self, fine: NDArray) -> NDArray:
        """Partial volumes: average the last three axes over the extent of a slab voxel."""
        blurred = fine.astype(np.float32)
        for axis in (-1, -2, -3):
            blurred = ndimage.correlate1d(blurred, self.voxel_kernel, axis, mode="nearest")
        return np.ascontiguousarray(blurred)
