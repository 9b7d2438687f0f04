"""Time courses, and the parts of the phantom whose signal follows them."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage
from scipy.signal import fftconvolve, lfilter

from laminarflow.simulate.phantom import CSF, GREY, Phantom

_RESPONSE_SECONDS = 32.0
_FINE_STEP_S = 0.05
_PIAL_GAIN = 1.5


def haemodynamic_response(dt: float, peak_s: float = 5.0, undershoot: float = 0.1) -> NDArray:
    """An impulse response of unit sum, every ``dt`` seconds: a lobe and a late, shallow dip."""
    time = np.arange(0, _RESPONSE_SECONDS, dt)

    def lobe(peak: float, sharpness: float) -> NDArray:
        shape = (time / peak * np.exp(1 - time / peak)) ** sharpness
        return shape / shape.sum()

    return (lobe(peak_s, 5.5) - undershoot * lobe(peak_s + 10, 14)) / (1 - undershoot)


def convolve(neural: NDArray, dt: float, peak_s: float = 5.0, undershoot: float = 0.1) -> NDArray:
    """Blur activity (T, ...), sampled every ``dt`` seconds; a lasting input keeps its size."""
    kernel = haemodynamic_response(dt, peak_s, undershoot).reshape(-1, *[1] * (neural.ndim - 1))
    return fftconvolve(neural, kernel, axes=0)[: len(neural)]


def event_response(
    onsets: ArrayLike,
    durations: ArrayLike,
    times: NDArray,
    peak_s: float = 5.0,
    undershoot: float = 0.1,
) -> NDArray:
    """The response at ``times`` (s) to events; that to a long block levels off at 1."""
    step = np.cumsum(haemodynamic_response(_FINE_STEP_S, peak_s, undershoot))
    lags = (np.arange(len(step)) + 0.5) * _FINE_STEP_S
    since_onset = np.asarray(times)[:, None] - np.atleast_1d(np.asarray(onsets))
    rise = np.interp(since_onset, lags, step)
    return (rise - np.interp(since_onset - np.asarray(durations), lags, step)).sum(axis=1)


def autocorrelated(rng: np.random.Generator, shape: int | tuple[int, ...], rho: float) -> NDArray:
    """Stationary AR(1) noise of unit variance along the first axis."""
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks, axis=0)


def drain(courses: NDArray, strength: float) -> NDArray:
    """Add what ascending veins carry up from deeper layers to courses (T, layers).

    Each layer gains ``strength`` times the sum of the layers below it, scaled so that the
    outcome does not depend on the number of layers; 0.3 suits gradient-echo BOLD.
    """
    return courses + strength * 3 / courses.shape[1] * (np.cumsum(courses, axis=1) - courses)


@dataclass(frozen=True)
class Signal:
    """Spatial maps within a box of the fine grid, each with a time course in percent."""

    box: tuple[slice, ...]
    maps: NDArray  # (K, voxels of the box), after partial volumes
    tissues: NDArray  # (K,), whose resting signal the percentage refers to
    courses: NDArray  # (T, K)

    def with_courses(self, courses: NDArray) -> Self:
        """The same maps with other time courses (T, K), as for another run."""
        return replace(self, courses=courses)


def _box_around(phantom: Phantom, mask: NDArray) -> tuple[slice, ...]:
    reach = len(phantom.voxel_kernel) // 2
    tight = ndimage.find_objects(mask.astype(np.uint8))[0]
    return tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in tight)


def _as_imaged(phantom: Phantom, box: tuple[slice, ...], maps: list[NDArray]) -> NDArray:
    return phantom.blur(np.stack(maps) * phantom.texture[box]).reshape(len(maps), -1)


@lru_cache(maxsize=16)
def _layer_maps(phantom: Phantom, region: str, n_layers: int) -> tuple[tuple[slice, ...], NDArray]:
    """One map for each layer of a region, then one for the veins on its surface."""
    columns = phantom.columns(region)
    veins = columns & phantom.pial_veins
    box = _box_around(phantom, phantom.region_mask(region) | veins)
    layers = (phantom.layers(n_layers) * columns)[box]
    maps = [layers == k for k in range(1, n_layers + 1)]
    return box, _as_imaged(phantom, box, [*maps, veins[box]])


def depth_signal(
    phantom: Phantom,
    region: str,
    courses: NDArray,
    veins: float = 0.0,
    pial: NDArray | None = None,
) -> Signal:
    """Give each equivolume layer of a region its own time course.

    Parameters
    ----------
    region
        A name of the phantom's, or ``cortex`` for the whole ribbon (slower).
    courses : (T, layers) or (T,) array
        Percent signal change, deepest layer first; one column fills the whole depth.
    veins
        Strength of drainage towards the surface (see `drain`), with pial veins in the CSF.
    pial : (T,) array, optional
        Percent change of the CSF next to the surface, in place of what ``veins`` puts there.
    """
    courses = np.asarray(courses, float).reshape(len(courses), -1)
    n_layers = courses.shape[1]
    if pial is None:
        pial = _PIAL_GAIN * veins * 3 * courses.mean(axis=1)
    box, maps = _layer_maps(phantom, region, n_layers)
    tissues = np.array([GREY] * n_layers + [CSF])
    return Signal(box, maps, tissues, np.column_stack([drain(courses, veins), pial]))


def pattern_signal(
    phantom: Phantom,
    region: str,
    courses: NDArray,
    seed: int,
    fwhm_mm: float = 3.0,
    depths: tuple[float, float] = (0.0, 1.0),
) -> Signal:
    """Give a region K random fine-grained patterns, weighted in time by ``courses`` (T, K).

    A pattern has zero mean and unit variance, so a weight of 1 is a change of about ±1%. The
    same seed gives the same patterns; ``depths`` confines them to a band of the cortex.
    """
    mask = phantom.region_mask(region) & (phantom.depth >= depths[0]) & (phantom.depth <= depths[1])
    box = _box_around(phantom, mask)
    inside = mask[box]
    rng = np.random.default_rng(seed)
    maps = []
    for _ in range(courses.shape[1]):
        field = phantom.random_field(rng, fwhm_mm)[box]
        maps.append(inside * (field - field[inside].mean()) / field[inside].std())
    return Signal(box, _as_imaged(phantom, box, maps), np.full(len(maps), GREY), courses)
