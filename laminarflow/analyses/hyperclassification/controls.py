"""Stand-ins for the observer, and label permutations, none of which should beat chance."""

import numpy as np

from laminarflow.analyses.hyperclassification.pair import Pair
from laminarflow.typing import Array


def shuffled_in_time(values: Array, runs: Array, rng: np.random.Generator) -> Array:
    """The samples of each run in random order."""
    return values[_order_within(runs, rng)]


def spectral_surrogate(series: Array, rng: np.random.Generator) -> Array:
    """Noise (time, voxels) with each voxel's mean and amplitude spectrum, and random phases."""
    spectrum = np.fft.rfft(series, axis=0)
    turns = np.exp(2j * np.pi * rng.random(spectrum.shape, dtype=np.float32))
    turns[0] = 1
    if len(series) % 2 == 0:  # the highest frequency has a sign but no phase
        turns[-1] = np.sign(turns[-1].real)
    return np.fft.irfft(spectrum * turns, len(series), axis=0)


def surrogate_of_runs(values: Array, runs: Array, rng: np.random.Generator) -> Array:
    """A `spectral_surrogate` of each run's samples."""
    surrogate = np.empty_like(values)
    for run in np.unique(runs):
        surrogate[runs == run] = spectral_surrogate(values[runs == run], rng)
    return surrogate


def permuted_labels(pair: Pair, rng: np.random.Generator) -> Array:
    """Labels exchanged between whole trials of the same run."""
    first_samples = np.unique(pair.trials, return_index=True)[1]
    order = _order_within(pair.runs[first_samples], rng)
    return pair.labels[first_samples][order][pair.trials]


def _order_within(runs: Array, rng: np.random.Generator) -> Array:
    order = np.arange(len(runs))
    for run in np.unique(runs):
        order[runs == run] = rng.permutation(order[runs == run])
    return order
