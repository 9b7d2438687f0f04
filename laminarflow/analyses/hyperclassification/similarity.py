"""Where in a region the two brains resemble each other: voxelwise ISC and a searchlight."""

import numpy as np

from laminarflow.analyses.hyperclassification.pair import Pair
from laminarflow.stats.clusters import neighbourhood
from laminarflow.typing import Array, BoolArray, FloatArray, IntArray

_MIN_SEARCHLIGHT_VOXELS = 3
_CHUNK_VALUES = 2**20


def voxelwise_isc(actor: Array, observer: Array) -> FloatArray:
    """Fisher's z of each voxel's correlation between two (samples, voxels) arrays."""
    correlation = np.einsum("nv,nv->v", _unit(actor, axis=0), _unit(observer, axis=0))
    return np.arctanh(np.clip(correlation, -1 + 1e-12, 1 - 1e-12))


def searchlight_accuracy(
    actor: Array, observer: Array, pair: Pair, mask: BoolArray, neighbour_step: int = 6
) -> FloatArray:
    """Nearest-neighbour accuracy in the 19 voxels around each voxel, averaged over k.

    A trial's pattern is its samples in the searchlight. Each of the observer's trials gets the
    class of most of the k actor's trials that correlate best with it, for k = 1, 1 + step, ...
    Unlike in Smirnov et al. (2017), only trials of other runs vote: the actor's own copy of the
    trial has the right label by construction. Tied votes share the credit.

    Parameters
    ----------
    actor, observer : (samples, voxels)
        In the order of ``mask``'s voxels. All trials must have equally many samples.
    pair
        Gives the samples' labels, runs and trials.
    """
    first_samples = np.unique(pair.trials, return_index=True)[1]
    labels = np.searchsorted(pair.classes, pair.labels[first_samples])
    runs = pair.runs[first_samples]
    lights = _searchlights(mask)
    accuracy = np.empty(len(lights))
    step = max(1, _CHUNK_VALUES // len(labels) ** 2)
    for start in range(0, len(lights), step):
        chunk = slice(start, start + step)
        voters, tested = (_trial_patterns(x, lights[chunk], len(labels)) for x in (actor, observer))
        correlations = tested @ voters.swapaxes(1, 2)
        credit = [
            _vote(
                correlations[:, runs == run][..., runs != run],
                labels[runs != run],
                labels[runs == run],
                neighbour_step,
            )
            for run in np.unique(runs)
        ]
        defined = np.isfinite(correlations).all(axis=(1, 2))
        accuracy[chunk] = np.where(defined, np.hstack(credit).mean(axis=1), np.nan)
    return np.where((lights >= 0).sum(axis=1) >= _MIN_SEARCHLIGHT_VOXELS, accuracy, np.nan)


def _searchlights(mask: BoolArray) -> IntArray:
    """(voxels, 19): the numbers of each voxel's neighbours, -1 for one outside the mask."""
    padded = np.pad(mask, 1)
    numbers = np.full(padded.shape, -1)
    numbers[padded] = np.arange(mask.sum())
    positions = np.argwhere(mask)[:, None] + np.argwhere(neighbourhood(18))
    return numbers[tuple(np.moveaxis(positions, -1, 0))]


def _trial_patterns(samples: Array, lights: IntArray, n_trials: int) -> Array:
    """(searchlights, trials, values), centred and of unit length; 0 for voxels outside."""
    values = np.where(lights >= 0, samples[:, lights], np.nan).swapaxes(0, 1)
    values = values.reshape(len(lights), n_trials, -1)
    present = np.isfinite(values)
    return _unit(np.where(present, values, np.nanmean(values, axis=2, keepdims=True)), axis=2)


def _vote(correlations: Array, voters: IntArray, truth: IntArray, step: int) -> FloatArray:
    """Each trial's share of correct votes over all k: (searchlights, trials)."""
    ranked = voters[np.argsort(-correlations, axis=-1)]
    classes = np.arange(max(voters.max(), truth.max()) + 1)
    votes = np.cumsum(ranked == classes[:, None, None, None], axis=-1, dtype=np.int16)[..., ::step]
    winners = votes == votes.max(axis=0)
    is_true = (classes[:, None] == truth)[:, None, :, None]
    return np.mean((winners & is_true).sum(axis=0) / winners.sum(axis=0), axis=-1)


def _unit(values: Array, axis: int) -> Array:
    centred = values - values.mean(axis=axis, keepdims=True)
    with np.errstate(invalid="ignore"):
        return centred / np.linalg.norm(centred, axis=axis, keepdims=True)
