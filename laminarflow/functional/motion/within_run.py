"""Head motion within one run."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from laminarflow.errors import InputError, warn
from laminarflow.functional.masking import epi_brain_mask, mask_on_grid
from laminarflow.functional.motion.activation_bias import activation_steps
from laminarflow.functional.motion.alignment import Aligner, Fit
from laminarflow.functional.motion.landmarks import FEWEST_SLICES, is_thin
from laminarflow.functional.motion.resampling import resample_volume
from laminarflow.functional.motion.rigid import mean_displacement, rigid_matrix
from laminarflow.functional.repeatable import serial_blas
from laminarflow.functional.series.frames import Frames, RunningMean, map_volumes
from laminarflow.io.files import atomic_path
from laminarflow.io.grids import Image
from laminarflow.typing import Array, PathLike

TEMPLATE_VOLUMES = 16
TEMPLATE_VOXELS = 50_000_000  # fewer volumes go into the template when they are very large
VOLUMES_PER_BLOCK = 200  # residuals are held for this many, however long the run


@dataclass(frozen=True, eq=False)
class RunMotion:
    """Where the head was in each volume of a run.

    Attributes
    ----------
    template
        The mean of some aligned volumes, on the run's own grid.
    transforms
        (T, 4, 4), from the template's world coordinates to each volume's.
    """

    template: Image
    transforms: Array

    @property
    def is_still(self) -> bool:
        """Whether the run was taken as already aligned."""
        return bool((self.transforms == np.eye(4)).all())

    def save(self, path: PathLike) -> Path:
        with atomic_path(path) as temporary, temporary.open("wb") as stream:
            template = self.template
            np.savez(
                stream,
                data=template.data,
                affine=template.affine,
                source=template.source,
                transforms=self.transforms,
            )
        return Path(path)

    @classmethod
    def load(cls, path: PathLike) -> "RunMotion":
        with np.load(path) as stored:
            template = Image(stored["data"], stored["affine"], str(stored["source"]))
            return cls(template, stored["transforms"])


@serial_blas()
def estimate_motion(frames: Frames, mask: Image | None = None) -> RunMotion:
    """Align every volume rigidly to a template made from the run itself.

    Parameters
    ----------
    frames : Frames
        Volumes of one contrast.
    mask : Image, optional
        The voxels to align by, on any grid. By default, the brain.

    Returns
    -------
    RunMotion
    """
    if is_thin(frames.grid):
        warn(
            f"{frames.path.name} has fewer than {FEWEST_SLICES} slices, so only motion within "
            "their plane is corrected."
        )
    with frames.unpacked() as volumes:
        return _align_run(volumes, *_build_template(volumes, mask))


def _align_run(frames: Frames, template: Image, brain: Array, starts: list[Array]) -> RunMotion:
    aligner = Aligner(template, brain)
    fits = map_volumes(
        lambda volume: aligner.align(Image(volume, frames.grid.affine), starts), frames, frames.grid
    )
    transforms, failed = [], []
    n_blocks = -(-len(frames) // VOLUMES_PER_BLOCK)
    for block in np.array_split(np.arange(len(frames)), n_blocks):
        values = np.empty((len(block), len(aligner.landmarks)), np.float32)
        first_pass = []
        for row, fit in enumerate(islice(fits, len(block))):
            values[row] = fit.values
            first_pass.append(fit.transform)
            if not _resembles_template(aligner, fit):
                failed.append(block[row])
                values[row] = aligner.landmarks.values
        if block[0] == 0:
            _warn_if_interleaved(values, frames.path)
        steps = activation_steps(aligner.landmarks, values)
        for transform, step in zip(first_pass, steps, strict=True):
            transforms.append(transform @ rigid_matrix(-step, aligner.landmarks.centre))
    next(fits, None)  # lets the reader reach the end of the file and verify its checksum
    return RunMotion(template, _replace_failures(np.array(transforms), failed, frames))


def no_motion(frames: Frames) -> RunMotion:
    """Take a run as already aligned within itself."""
    mean = RunningMean(frames.grid)
    for volume in frames.select(range(min(len(frames), TEMPLATE_VOLUMES))):
        mean.add(volume)
    template = Image(mean.result(), frames.grid.affine, str(frames.path))
    return RunMotion(template, np.tile(np.eye(4), (len(frames), 1, 1)))


def _build_template(frames: Frames, mask: Image | None) -> tuple[Image, Array, list[Array]]:
    """The mean of volumes from all over the run, its mask, and the distinct positions seen."""
    grid = frames.grid
    count = min(len(frames), TEMPLATE_VOLUMES, max(4, TEMPLATE_VOXELS // grid.n_voxels))
    spread = frames.select(np.linspace(0, len(frames) - 1, count).round())
    images = [Image(volume, grid.affine, str(frames.path)) for volume in spread]
    seed = images[_most_typical(images)]
    brain = epi_brain_mask(seed).data if mask is None else mask_on_grid(mask, seed)
    aligner = Aligner(seed, brain)

    def align(image: Image) -> tuple[Array, Array] | None:
        fit = aligner.align(image)
        if not _resembles_template(aligner, fit):
            return None
        return fit.transform, resample_volume(image, fit.transform, grid, order=3)

    mean, starts = RunningMean(grid), [np.eye(4)]
    mean.add(seed.data)
    others = (image for image in images if image is not seed)
    for transform, volume in filter(None, map_volumes(align, others, grid)):
        mean.add(volume)
        nearest = min(mean_displacement(transform, start, grid.corners()) for start in starts)
        if nearest > 3 * aligner.voxel_mm:
            starts.append(transform)
    return Image(mean.result(), grid.affine, seed.source), brain, starts


def _most_typical(images: list[Image]) -> int:
    """The volume nearest the median of all, so neither a spoiled one nor one far astray."""
    step = 1 + images[0].data.size // 50_000
    samples = np.nan_to_num([image.data.ravel(order="F")[::step] for image in images])
    return int(np.argmin(np.abs(samples - np.median(samples, axis=0)).mean(axis=1)))


def _resembles_template(aligner: Aligner, fit: Fit) -> bool:
    """False for a blank volume, one of noise alone, or one that the search lost."""
    known = np.isfinite(fit.values)
    return bool(known.mean() > 0.1 and aligner.landmarks.agreement(fit.values) > 0.1)


def _warn_if_interleaved(values: Array, path: Path) -> None:
    """Two contrasts in turn align without complaint, but their borders differ and so zigzag."""
    some = values[:, :: 1 + values.shape[1] // 2000]
    some = some[:, np.isfinite(some).all(axis=0)]
    if len(some) < 4 or not some.size:
        return
    to_next, to_next_but_one = (
        np.median(np.abs(some[lag:] - some[:-lag]).mean(axis=1)) for lag in (1, 2)
    )
    if to_next > max(2 * to_next_but_one, 0.1 * np.abs(some).mean()):
        warn(
            f"{path.name} alternates between two contrasts, whose difference was taken for motion. "
            "If it is VASO, use laminarflow vaso or the vaso-trials study.",
            severe=True,
        )


def _replace_failures(transforms: Array, failed: list[int], frames: Frames) -> Array:
    if not failed:
        return transforms
    if len(failed) > len(frames) / 2:
        raise InputError(
            frames.path,
            f"has {len(failed)} of {len(frames)} volumes that do not show the same anatomy",
            "Check that it is a raw series of one contrast, or set realign = false",
        )
    aligned = np.setdiff1d(np.arange(len(frames)), failed)
    transforms[failed] = transforms[aligned[np.abs(aligned[:, None] - failed).argmin(axis=0)]]
    numbers = ", ".join(str(frames.indices[position]) for position in failed[:10])
    warn(
        f"{len(failed)} volumes of {frames.path.name} (counting from 0: {numbers}) are blank or do "
        "not resemble the others. They were given their neighbours' position; remove them or set "
        "censor_outliers = true.",
        severe=True,
    )
    return transforms
