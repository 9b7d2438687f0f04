"""Samples of two brains that code the same trials in unrelated patterns."""

import numpy as np


def two_brains(n_voxels=(60, 60), n_runs=4, trials_per_class=4, strength=0.45, seed=0):
    """Return actor, observer, labels and runs: four classes, three samples a trial."""
    rng = np.random.default_rng(seed)
    order = [rng.permutation(np.arange(4 * trials_per_class) % 4) for _ in range(n_runs)]
    classes = np.repeat(order, 3)
    runs = np.repeat(np.arange(1, n_runs + 1), len(classes) // n_runs)
    brains = []
    for count in n_voxels:
        private = 0.5 * rng.normal(size=(len(classes), 5)) @ rng.normal(size=(5, count))
        patterns = strength * rng.normal(size=(4, count))
        brains.append(patterns[classes] + private + rng.normal(size=private.shape))
    return *brains, np.array(["grip", "pinch", "point", "slap"])[classes], runs
