"""ISC with the bootstrap against BrainIAK, and the localizer's memory at a million voxels.

python tests/benchmarks/bench_isc.py [speed] [memory]    (memory writes a 2.3 GB temporary file)
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from laminarflow.analyses.isc.bootstrap import bootstrap_median
from laminarflow.analyses.isc.correlation import leave_one_out_isc
from laminarflow.analyses.isc.localizer import TESTS, isc_maps
from laminarflow.analyses.isc.voxel_store import VoxelStore
from laminarflow.io.grids import Grid
from measure import report, time_call, time_process

PARTICIPANTS, VOLUMES, DRAWS = 9, 574, 5000
MILLION_VOXELS = Grid((100, 100, 101), np.eye(4))


def speed(n_voxels=20_000):
    from brainiak import isc as brainiak

    def ours(data):
        isc = leave_one_out_isc(data)
        return isc, bootstrap_median(isc, DRAWS)

    def theirs(data):
        isc = brainiak.isc(data)
        return isc, brainiak.bootstrap_isc(isc, n_bootstraps=DRAWS, side="two-sided")

    rng = np.random.default_rng(0)
    data = rng.standard_normal((PARTICIPANTS, VOLUMES, n_voxels), np.float32)
    data += 0.2 * rng.standard_normal(data.shape[1:], np.float32)
    ours(data[:, :, :10])  # compiles the kernel, or loads it from its cache
    (isc, _), our_cost = time_call(ours, data)
    (expected, _), their_cost = time_call(theirs, np.ascontiguousarray(data.transpose(1, 2, 0)))
    report("laminarflow", our_cost.seconds, unit=" s")
    report("BrainIAK", their_cost.seconds, unit=" s")
    report("Speed-up", their_cost.seconds / our_cost.seconds, at_least=20, unit="x")
    report("Speed-up in CPU time", their_cost.cpu_seconds / our_cost.cpu_seconds, unit="x")
    report("Largest difference in ISC", np.abs(isc - expected).max(), at_most=1e-5)


def memory():
    rng = np.random.default_rng(0)
    blocks = (rng.random((VOLUMES, 10_000), np.float32) - 0.5 for _ in range(100))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clips.voxels"
        VoxelStore.write(path, np.arange(1_000_000), VOLUMES, blocks)
        cost = time_process([sys.executable, __file__, "--localize", path])
    report("Localizer at a million voxels", cost.cpu_seconds, unit=" s of CPU")
    report("Its peak memory", cost.peak_gb, at_most=2, unit=" GB")


def localize(path):
    """Each participant reads the one file at an offset of their own, which spares 18 GB of disk."""
    stores = [VoxelStore(path) for _ in range(PARTICIPANTS)]
    for offset, store in enumerate(stores):
        store.voxels += offset
    tests = [test for test in TESTS if test != "time-shift"]
    found = isc_maps(stores, {"film": slice(None)}, MILLION_VOXELS, tests, n_draws=DRAWS)["film"]
    assert np.isfinite(found.median).sum() > 999_000
    found.clusters("bootstrap")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--localize"]:
        localize(sys.argv[2])
    else:
        for name in sys.argv[1:] or ["speed", "memory"]:
            {"speed": speed, "memory": memory}[name]()
