"""What a region is made of: masks, atlas labels and spheres, as tests on world points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from laminarflow.errors import InputError, warn
from laminarflow.io.grids import Image
from laminarflow.io.images import read_image
from laminarflow.regions.atlases import Atlas, find_table, load_atlas
from laminarflow.study.regions import RegionSettings, for_subject, is_fetched

_SQUARE_TO_THE_AXES = np.cos(np.radians(0.5))


@dataclass(frozen=True)
class MaskShape:
    """The true voxels of an image. A point takes its nearest voxel, so labels never blend."""

    image: Image

    def contains(self, points: NDArray) -> NDArray:
        voxels = np.floor(self.image.grid.to_voxels(points) + 0.5).astype(np.intp)
        inside = np.asarray(((voxels >= 0) & (voxels < self.image.grid.shape)).all(axis=1))
        inside[inside] = self.image.data[tuple(voxels[inside].T)]
        return inside

    def outline(self) -> NDArray:
        """Points that span the shape."""
        voxels = np.argwhere(self.image.data)
        return self.image.grid.to_world(voxels[:: max(1, len(voxels) // 2000)])


@dataclass(frozen=True)
class Sphere:
    centre: tuple[float, float, float]
    radius_mm: float

    def contains(self, points: NDArray) -> NDArray:
        # The tolerance keeps a sphere symmetric when its surface passes through voxel centres.
        return ((points - self.centre) ** 2).sum(axis=1) <= self.radius_mm**2 + 1e-6

    def outline(self) -> NDArray:
        """Points that span the shape."""
        return np.add(self.centre, self.radius_mm * np.concatenate([np.eye(3), -np.eye(3)]))


def load_shapes(
    region: RegionSettings,
    subject: str | None,
    read_atlas: Callable[[str | Path, Path | None], Atlas] = load_atlas,
) -> list[MaskShape | Sphere]:
    """Read a region's own mask, labels and spheres."""
    shapes: list[MaskShape | Sphere] = [Sphere(c, region.radius_mm) for c in region.spheres]
    if region.mask:
        mask = _read_mask(for_subject(region.mask, subject), region.threshold)
        shapes.append(_in_space(mask, region.space))
    if region.atlas:
        source = region.atlas if is_fetched(region.atlas) else for_subject(region.atlas, subject)
        table = for_subject(region.table, subject) if region.table else None
        mask = read_atlas(source, table).mask(region.labels)
        if not mask.data.any():
            raise InputError(source, f"has no voxel labelled {region.labels}", "Use another label.")
        shapes.append(_in_space(mask, region.space))
    return shapes


def region_files(regions: Mapping[str, RegionSettings], subject: str | None) -> list[Path]:
    """The user's files that the regions are read from."""
    files: list[Path | None] = []
    for region in regions.values():
        files += [for_subject(path, subject) for path in (region.mask, region.table) if path]
        if region.atlas and not is_fetched(region.atlas):
            atlas = for_subject(region.atlas, subject)
            files += [atlas, None if region.table else find_table(atlas)]
    return sorted({path for path in files if path})


def _in_space(mask: Image, space: str) -> MaskShape:
    """MNI is the default space, so a native mask can end up there by an oversight."""
    cosines = np.abs(mask.affine[:3, :3] / mask.grid.voxel_size).max(axis=0)
    if space == "mni" and cosines.min() < _SQUARE_TO_THE_AXES:
        warn(
            f"{mask.source}: is taken to be in MNI space, but its grid is oblique like a scan's. "
            'If it belongs to a participant\'s own images, set space = "anat" or "func".',
            severe=True,
        )
    return MaskShape(mask)


def _read_mask(path: Path, threshold: float | None) -> Image:
    image = read_image(path)
    values = np.nan_to_num(image.data)
    mask = values != 0 if threshold is None else image.data > threshold
    if not mask.any():
        limit = "that is not 0" if threshold is None else f"above {threshold:g}"
        raise InputError(path, f"has no voxel {limit}", "Check the mask and its threshold.")
    if threshold is None and len(np.unique(values[mask])) > 1:
        warn(
            f"{path}: holds several values, and every voxel that is not 0 joins the region. "
            "To take only some, set threshold, or give the file as atlas with labels."
        )
    return Image(mask, image.affine, image.source)
