"""Taking dura, falx, sinuses and vessels off a cortex that has grown into them.

They can be as bright as cortex. Each voxel is therefore judged by the image along its column, the
straight line from the white surface through the voxel and on beyond it.
"""

import numba
import numpy as np

from laminarflow.anatomy.volumes import erode, local_mean_mm
from laminarflow.functional.separable import gaussian
from laminarflow.io.grids import Image
from laminarflow.typing import NDArray

_FIRST_MM = 1.5  # nearer to white matter, all is cortex
_STEP_MM = 0.5
_AHEAD_MM = 4.0
# On the tissue scale. A dip well under cortex is a trace of CSF, so a faint rise after it counts.
_CSF, _TRACE, _FAINT_RISE, _CLEAR_RISE = 0.5, 0.75, 0.08, 0.35
_REGION_SIGMA_MM = 6.0
_CROWN_MM = 0.6  # by which a crown may be thicker than the buried cortex around it
_LEAST_USUAL_MM = 2.4  # in a noisy image the buried cortex comes out too thin to go by
_SINUS_MM = 2.0  # so much tissue above the usual height is no thick crown
# Thick cortex fades into CSF, but dura stays bright. So a crown with a dim top may be thicker.
_TOP_LEVELS, _FADING_CROWN_MM = (0.74, 0.81), 1.8
_VOTE_SIGMA_MM = 0.5


def find_meninges(
    cortex: NDArray, start: NDArray, level: NDArray, exposed: NDArray, voxel_mm: float
) -> NDArray:
    """The voxels of `cortex` that lie beyond the pial surface.

    Those are the ones past a dip in their column, and those that stay bright too far up a column
    that is the last tissue under the skull, and so must end in dura.

    Parameters
    ----------
    cortex, start
        As `grow_cortex` gives them, on cubic voxels.
    level
        The image, scaled so that CSF is 0 and cortex 1.
    exposed : bool array
        Near the skull or the tentorium.
    """
    voxels, back = np.argwhere(cortex).astype(np.int16), start[cortex]
    height = np.linalg.norm(back.astype(np.float32), axis=1) * voxel_mm
    past_dip, to_csf, sees_more = _read_columns(voxels, back, level, voxel_mm)
    is_top = (cortex & ~erode(cortex, 1, 1))[cortex] & (height > 1)
    is_exposed = exposed[cortex]
    beyond = past_dip
    if np.any(is_top & ~is_exposed):
        usual = _regional_mean(height, is_top & ~is_exposed, voxels, voxel_mm)
        excess, is_last = height - np.maximum(usual, _LEAST_USUAL_MM), is_exposed & ~sees_more
        brightness = _regional_mean(level[cortex], is_last & (excess > 0), voxels, voxel_mm)
        allowed = np.interp(brightness, _TOP_LEVELS, (_FADING_CROWN_MM, _CROWN_MM))
        beyond |= is_last & (excess > np.where(to_csf > _SINUS_MM, _CROWN_MM, allowed))
    votes = np.zeros(cortex.shape, np.float32)
    votes[cortex] = beyond - 0.5
    return cortex & (gaussian(votes, _VOTE_SIGMA_MM / voxel_mm, truncate=2) > 0)


def _regional_mean(values: NDArray, used: NDArray, voxels: NDArray, voxel_mm: float) -> NDArray:
    """At each of the voxels, the mean of the used values around it."""
    cells = tuple(voxels.T // 2)
    shape = tuple(int(index.max()) + 1 for index in cells)
    data, known = np.zeros(shape, np.float32), np.zeros(shape, bool)
    chosen = tuple(index[used] for index in cells)
    data[chosen], known[chosen] = values[used], True
    image = Image(data, np.diag([2 * voxel_mm] * 3 + [1]))
    return local_mean_mm(image, known, _REGION_SIGMA_MM)[cells]


@numba.njit(cache=True)
def _read_columns(
    voxels: NDArray, back: NDArray, level: NDArray, voxel_mm: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Read the image along each voxel's column.

    Returns
    -------
    past_dip
        Whether CSF, or a dip with brighter tissue behind it, lies under the voxel.
    to_csf
        Millimetres from the voxel up to CSF; infinite if none is near.
    sees_more
        Whether more tissue lies above a gap: dura, or another bank.
    """
    past_dip, sees_more = np.zeros(len(voxels), np.bool_), np.zeros(len(voxels), np.bool_)
    to_csf = np.full(len(voxels), np.inf, np.float32)
    for n in range(len(voxels)):
        a, b, c = float(back[n, 0]), float(back[n, 1]), float(back[n, 2])
        height = np.sqrt(a * a + b * b + c * c) * voxel_mm
        if height < _FIRST_MM:
            continue
        darkest, darkest_at = np.inf, 0.0
        for step in range(-int((height - _FIRST_MM) / _STEP_MM), int(_AHEAD_MM / _STEP_MM) + 1):
            up = step * _STEP_MM
            x, y, z = voxels[n]
            value = _between(level, x - a * up / height, y - b * up / height, z - c * up / height)
            value = max(value, 0.0)  # bone is darker still, and what the mask hides is 0
            if value < darkest:
                darkest, darkest_at = value, up
            if value < _CSF and np.isinf(to_csf[n]):
                to_csf[n] = up
            has_risen = value - darkest > (_FAINT_RISE if darkest < _TRACE else _CLEAR_RISE)
            if (has_risen and darkest_at < 0 and step <= 1) or to_csf[n] < 0:
                past_dip[n] = True
                break
            if darkest < _CSF + 0.2 and value - darkest > 0.15:
                sees_more[n] = True
                break
    return past_dip, to_csf, sees_more


@numba.njit(cache=True, inline="always")
def _between(data: NDArray, x: float, y: float, z: float) -> float:
    """Trilinear interpolation; the edge values continue beyond the array."""
    x = min(max(x, 0.0), data.shape[0] - 1.001)
    y = min(max(y, 0.0), data.shape[1] - 1.001)
    z = min(max(z, 0.0), data.shape[2] - 1.001)
    i, j, k = int(x), int(y), int(z)
    x, y, z = x - i, y - j, z - k
    total = 0.0
    for a in range(2):
        for b in range(2):
            weight = (x if a else 1 - x) * (y if b else 1 - y)
            total += weight * (data[i + a, j + b, k] * (1 - z) + data[i + a, j + b, k + 1] * z)
    return total
