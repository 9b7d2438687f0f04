"""Sizes in MNI space, from headers alone, for the nodes' memory estimates."""

from laminarflow.io.participants import Participant
from laminarflow.registration.mni import mni_grid

_BRAIN_MM3 = 1.9e6
_RESAMPLER_BYTES = 200  # per voxel of the MNI grid: its coordinates in both spaces, and weights
_TRANSFORM_GB = 0.1


def covered_mni_voxels(participant: Participant, voxel_mm: float) -> float:
    """The most brain voxels in MNI space that the participant's field of view can cover."""
    grid = participant.runs[0].grid
    return min(_BRAIN_MM3, grid.n_voxels * float(grid.voxel_size.prod())) / voxel_mm**3


def resampler_gb(voxel_mm: float) -> float:
    """What building an `MniResampler` takes."""
    return _TRANSFORM_GB + _RESAMPLER_BYTES * mni_grid(voxel_mm).n_voxels / 2**30
