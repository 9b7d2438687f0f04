"""How often each ISC test rejects a true null hypothesis: 9 participants, 574 volumes, 36 clips."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from laminarflow.analyses.isc.bootstrap import bootstrap_median
from laminarflow.analyses.isc.correlation import fisher_z, leave_one_out_isc
from laminarflow.analyses.isc.localizer import IscMap
from laminarflow.analyses.isc.time_shift import time_shift_map
from laminarflow.stats.group import one_sample_t

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.isc_data import depth_rejections, voxel_p_values

MODELS = {
    "nothing shared, AR 0.5": {},
    "nothing shared, AR 0.8": {"rho": 0.8},
    "10% shared, gains differ": {"shared": 0.1, "spread": 0.4},
    "30% shared": {"shared": 0.3},
    "10% shared, other clips": {"shared": 0.1, "spread": 0.4, "same_stimulus": False},
}


def depth_tests():
    rates = {}
    for name, model in MODELS.items():
        found = depth_rejections(n_studies=150, n_units=6, **model)
        # With a shared signal, each unit has its own, so all but ISC itself is null.
        rates[name] = {
            key: rate for key, rate in found.items() if key[0] != "isc" or "shared" not in model
        }
    print("Percent of p <= 0.05 by depth (target for p_shift: 3 to 7)")
    print((100 * pd.DataFrame(rates)).round(1).to_string(na_rep=""))


def voxel_tests():
    parts = [voxel_p_values(4000, n_draws=5000, seed=seed) for seed in range(5)]
    median = np.concatenate([part[0] for part in parts])
    print("\nPercent of voxels: p <= 0.05 (target for time-shift: 3 to 7), positive at p < 0.001")
    for test in parts[0][1]:
        p = np.concatenate([part[1][test] for part in parts])
        strict = np.mean((p < 0.001) & (median > 0))
        print(f"{test:12}{100 * np.mean(p <= 0.05):6.1f}{100 * strict:8.2f}")


def localizers(n_maps=20, shape=(40, 40, 10), n_volumes=64):
    """Whole maps of 2 mm voxels smoothed by 6 mm, kept short in time for speed."""
    rng, sigma = np.random.default_rng(0), 6 / 2.355 / 2
    found = []
    for _ in range(n_maps):
        noise = rng.standard_normal((9, n_volumes, *shape), np.float32)
        data = ndimage.gaussian_filter(noise, sigma, mode="wrap", axes=(2, 3, 4))
        data = (data - data.mean(axis=1, keepdims=True)).reshape(9, n_volumes, -1)
        isc = leave_one_out_isc(data)
        median, p = bootstrap_median(isc)
        tests = {
            "bootstrap": p,
            "t": one_sample_t(fisher_z(isc)).p,
            "time-shift": time_shift_map(data),
        }
        result = IscMap(median.reshape(shape), {k: v.reshape(shape) for k, v in tests.items()})
        found.append({test: result.clusters(test).any() for test in tests})
    print(f"\nMaps of {np.prod(shape)} voxels with a cluster of 50, out of {n_maps}")
    print(pd.DataFrame(found).sum().to_string())


if __name__ == "__main__":
    depth_tests()
    voxel_tests()
    localizers()
