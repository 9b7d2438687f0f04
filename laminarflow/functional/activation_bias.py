"""Takes out the false motion that task activation causes.

Activation along a tissue border looks like a shift of that border. In one volume it is weaker
than the noise, so robust weights cannot see it; over a run it stands out as a principal
component of the residuals. That component's map is the activation minus the pattern of the false
shift. Because most voxels are not active, a robust fit to the map recovers the shift. The
argument from sparseness is that of Orchard et al. (2003), who need the task's design; here the
time course comes from the data.
"""

import numpy as np

from laminarflow.functional.landmarks import Landmarks, robust_weights
from laminarflow.typing import Array

FEWEST_VOLUMES = 8
MOST_COMPONENTS = 6


def activation_steps(landmarks: Landmarks, values: Array) -> Array:
    """Rigid steps (T, 6) that remain to be taken once activation is discounted.

    `values` (T, N) holds the aligned volumes at the landmarks, NaN outside the slab. It is
    overwritten.
    """
    steps = np.zeros((len(values), 6))
    if len(values) < FEWEST_VOLUMES:
        return steps
    seen = _to_fluctuations(landmarks, values)
    if seen.any():
        for time_course in _strong_components(values):
            pattern = time_course.astype(np.float32) @ values / len(values)
            steps += np.outer(time_course, _sparse_fit(landmarks, pattern, seen))
    return steps


def _to_fluctuations(landmarks: Landmarks, values: Array) -> Array:
    """Remove each volume's gain and each landmark's mean; return 1 where usually in the slab."""
    counts = np.isfinite(values).sum(axis=0)
    seen = counts >= 0.75 * len(values)
    total = np.zeros(values.shape[1])
    for row in values:
        known = np.isfinite(row)
        gain = row[known].sum() / max(landmarks.values[known].sum(), 1e-30)
        row[:] = row / gain if gain > 0 else landmarks.values
        total += np.where(known, row, 0)
    mean = (total / np.maximum(counts, 1)).astype(np.float32)
    for row in values:
        row[:] = np.where(seen & np.isfinite(row), row - mean, 0)
    return seen.astype(np.float32)


def _strong_components(fluctuations: Array) -> Array:
    """Time courses (K, T), with unit variance, of the components that stand out from noise."""
    n_volumes, n_landmarks = fluctuations.shape
    variances, vectors = np.linalg.eigh((fluctuations @ fluctuations.T).astype(np.float64))
    noise_edge = np.median(variances) * (1 + np.sqrt(n_volumes / n_landmarks)) ** 2
    strong = np.flatnonzero(variances > 1.5 * max(noise_edge, 0))[-MOST_COMPONENTS:]
    return vectors[:, strong].T * np.sqrt(n_volumes)


def _sparse_fit(landmarks: Landmarks, pattern: Array, seen: Array) -> Array:
    """The rigid step that explains `pattern` at most landmarks, whatever the others do."""
    values = landmarks.values + pattern
    step, weights = np.zeros(6), seen
    for _ in range(25):
        moved = values - landmarks.jacobian @ step.astype(np.float32)
        weights = robust_weights(landmarks.residuals(moved, weights), seen, width=2.0)
        step += landmarks.step(moved, weights)
    return step
