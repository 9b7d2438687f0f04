"""One participant at real size, from raw files to report, beside the first release.

python bench_full_size.py [FOLDER [RUNS VOLUMES]]     FOLDER keeps the simulated input for reuse

Give bench_node_memory.py the same FOLDER afterwards for each step's memory.
"""

import json
import os
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import ndimage

from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, read_labels
from laminarflow.io.tables import read_table
from laminarflow.simulate.heads.head_slab import PROFILES, Protocol, true_profile, write_head_slab
from measure import DATA, LAMINARFLOW, report, watch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support.release import run_release, unpack_release

HEAD_MM = 0.65


def simulate(bids, n_runs, n_volumes):
    mri = DATA / "heads" / "sub-0002" / "mri"
    t1, aseg = read_image(mri / "T1.mgz"), read_labels(mri / "aseg.mgz")
    step = HEAD_MM / np.array(t1.grid.voxel_size)
    shape = tuple((np.array(t1.data.shape) / step).astype(int))
    finer = ndimage.affine_transform(
        t1.data.astype(np.float32), np.diag(step), output_shape=shape, order=3
    )
    head = Image(np.rint(finer.clip(0)).astype(np.int16), t1.affine @ np.diag([*step, 1]))
    protocol = Protocol((224, 224, 30), 0.8, n_runs, n_volumes, position_mm=(0, 0, 25))
    write_head_slab(bids, t1, aseg, protocol, anatomy=head)


def size_gb(folder):
    """A file with two names counts once."""
    files = {
        path.stat().st_ino: path.stat().st_size for path in folder.rglob("*") if path.is_file()
    }
    return sum(files.values()) / 2**30


def run(bids, out, **options):
    """Print what a run costs, and return its seconds."""
    shutil.rmtree(out, ignore_errors=True)
    study = ["--study", bids / "code" / "study.toml"]
    seconds, peak = watch([*LAMINARFLOW, bids, out, "participant", *study, "--nprocs=2"], **options)
    report("whole run", seconds / 60, unit=" min")
    report("peak memory", peak, at_most=6, unit=" GB")
    report("output and work folder", size_gb(out), at_most=5, unit=" GB")
    report("report", (out / "sub-01.html").stat().st_size / 2**20, at_most=25, unit=" MB")

    stages = Counter()
    for cost in json.loads((out / "logs/sub-01/manifest.json").read_text())["Costs"]:
        stages[cost["Node"].partition("/")[0]] += cost["Seconds"]
    for stage, spent in stages.most_common():
        print(f"  {stage}: {spent:.0f} s, {spent / stages.total():.0%}")

    profiles = read_table(next(out.glob("sub-01/func/*_profile.tsv"))).set_index("contrast")
    for name in PROFILES:
        found = profiles.loc[name, "percent_change"].to_numpy()
        print(f"{name}: found {found.round(2)}%, true {true_profile(name, len(found)).round(2)}%")
    return seconds


def main(folder, n_runs=8, n_volumes=180):
    bids = folder / "bids"
    if not bids.exists():
        simulate(bids, n_runs, n_volumes)
    print(f"input {size_gb(bids):.2f} GB")
    release = unpack_release()
    as_released = {"cwd": release, "env": {**os.environ, "PYTHONPATH": str(release)}}
    with tempfile.TemporaryDirectory() as small:  # so that neither is timed compiling its kernels
        run_release("simulate", "profile", small)
        first = ["participant", "--participant-label=01", "--study", f"{small}/code/study.toml"]
        for options in (as_released, {}):
            watch([*LAMINARFLOW, small, folder / "out", *first], **options)
            shutil.rmtree(folder / "out")
    print("Release 0.1.0")
    before = run(bids, folder / "out", **as_released)
    print("This release")
    report("share of the time of release 0.1.0", run(bids, folder / "out") / before, at_most=0.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve(), *map(int, sys.argv[2:]))
