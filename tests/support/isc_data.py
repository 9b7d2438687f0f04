"""Synthetic groups for the ISC tests, and the false-positive rates measured on them."""

import numpy as np
from scipy import signal

from laminarflow.analyses.isc.bootstrap import bootstrap_median
from laminarflow.analyses.isc.by_depth import depth_isc
from laminarflow.analyses.isc.correlation import fisher_z, leave_one_out_isc, standardise
from laminarflow.analyses.isc.courses import DepthCourses
from laminarflow.analyses.isc.time_shift import time_shift_map
from laminarflow.stats.group import one_sample_t

CLIP_LENGTHS = [10, 12, 11, 15, 20, 10, 15, 18, 12, 15, 9, 22, 19, 16, 20, 17, 19, 27] * 2


def autocorrelated(rng, n_participants, n_volumes, n_units, rho=0.5):
    noise = rng.normal(size=(n_participants, n_volumes + 50, n_units))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 50:]


def joined_clips(rng, n_units, rho=0.5, shared=0.0, spread=0.0, stimulus=None):
    """9 participants x 574 volumes, standardised clip by clip as the study does.

    `shared` is the common signal's part of the variance, and `spread` the standard deviation of
    the participants' log gains on it. Conditions with one `stimulus` seed differ in noise only.
    """
    n_volumes = sum(CLIP_LENGTHS)
    data = np.sqrt(1 - shared) * autocorrelated(rng, 9, n_volumes, n_units, rho)
    rng = rng if stimulus is None else np.random.default_rng(stimulus)
    gains = np.exp(spread * rng.normal(size=(9, 1, n_units)))
    data += np.sqrt(shared) * gains * autocorrelated(rng, 1, n_volumes, n_units, rho)
    clips = np.split(data, np.cumsum(CLIP_LENGTHS)[:-1], axis=1)
    return np.concatenate([standardise(clip, axis=1) for clip in clips], axis=1)


def courses_of(**conditions):
    n_participants, _, n_units = next(iter(conditions.values())).shape
    units = [("roi", depth + 1) for depth in range(n_units)]
    return DepthCourses([f"{k:02d}" for k in range(n_participants)], units, conditions)


def depth_rejections(n_studies, n_units=4, seed=0, same_stimulus=True, **model):
    """The share of p <= 0.05 by (table, column), over studies of two like conditions.

    Without `same_stimulus` their shared signals differ by chance, so the contrast is not quite 0.
    """
    rng = np.random.default_rng(seed)
    rejected = {}
    for study in range(n_studies):
        stimulus = [seed, study] if same_stimulus else None
        a, b = (joined_clips(rng, n_units, stimulus=stimulus, **model) for _ in range(2))
        for name, table in depth_isc(courses_of(a=a, b=b), n_shifts=199, seed=study).tables.items():
            if "depth_a" in table:
                table = table[table["depth_a"] != table["depth_b"]]
            for column in table.columns.intersection(["p", "p_shift"]):
                rejected.setdefault((name, column), []).extend(table[column] <= 0.05)
    return {key: np.mean(values) for key, values in rejected.items()}


def voxel_p_values(n_voxels, n_draws, seed=0, **model):
    """The median ISC and each localizer test's p, on voxels without a shared signal."""
    data = joined_clips(np.random.default_rng(seed), n_voxels, **model)
    isc = leave_one_out_isc(data)
    median, p = bootstrap_median(isc, n_draws, seed)
    shifted = time_shift_map(data, n_draws, seed)
    return median, {"bootstrap": p, "t": one_sample_t(fisher_z(isc)).p, "time-shift": shifted}
