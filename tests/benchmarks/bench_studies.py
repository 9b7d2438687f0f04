"""Time and memory of the five published studies, at full size and with ten times longer runs.

python bench_studies.py [full] [length] [--keep FOLDER]

Three participants have a real head's slab, with fresh noise and responses that they share. They
lie still, and their rim and transform to MNI space are supplied: bench_full_size.py measures those
stages. The VASO study has one participant, who is realigned. Its group level reads only tables.
"""

import argparse
import json
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from laminarflow.anatomy.freesurfer.subject import rim_from_freesurfer
from laminarflow.anatomy.segmentation.placement import place_template
from laminarflow.io.files import write_json, write_text
from laminarflow.io.images import read_image, read_labels, write_image
from laminarflow.io.series import SeriesWriter, iter_volumes
from laminarflow.io.tables import write_table
from laminarflow.registration.transforms.itk_files import write_affine
from laminarflow.simulate.heads.head_slab import Protocol, write_head_slab
from laminarflow.simulate.signals import event_response
from laminarflow.study.schema import section_of
from measure import DATA, LAMINARFLOW, report, watch

HEAD = DATA / "heads" / "sub-0002"
TR, BLOCK_S, CYCLE_S = 3.0, 24.0, 36.0
BOLD_STUDIES = ["dual-isc", "depth-gppi", "granger", "hyperclassification"]
SHARED = """format_version = 2
input.derivatives = ["../derivatives/given"]
registration.method = "header"
regions.medial = { spheres = [[-8, -20, 48]], radius_mm = 12 }
regions.lateral = { spheres = [[-44, -20, 48]], radius_mm = 12 }
"""
BOLD = f"""study = {BOLD_STUDIES}
preprocessing.realign = false
dual_isc.localizer = "bootstrap"  # with three participants the default finds nothing to go on with
granger.sources = ["lateral"]
hyperclassification.pairs = [["01", "02"], ["01", "03"]]
"""
VASO = 'study = "vaso-trials"\n'


def still_slab(shape, folder):
    protocol = Protocol(shape, 0.8, 1, 2, TR, (-25, 0, 25), 0, 0, 0, 0, 1e6)
    t1, aseg = read_image(HEAD / "mri" / "T1.mgz"), read_labels(HEAD / "mri" / "aseg.mgz")
    grid = write_head_slab(folder, t1, aseg, protocol).grid
    return t1, next(iter_volumes(next(folder.rglob("*_bold.nii.gz")))), grid


def write_dataset(bids, shape, n_runs, n_volumes, is_vaso):
    with tempfile.TemporaryDirectory() as scratch:
        t1, still, grid = still_slab(shape, Path(scratch))
    rim, to_head = rim_from_freesurfer(HEAD), place_template(t1).mni_to_image
    onsets = np.arange(12, n_volumes * TR - CYCLE_S, CYCLE_S)
    course = event_response(onsets, np.full(len(onsets), BLOCK_S), np.arange(n_volumes) * TR)
    shared = np.random.default_rng(1).normal(1, 0.005, (n_runs, n_volumes))  # for ISC to find
    gains = shared + 0.02 * course / course.max()
    gains[:, ::2] *= 0.6 if is_vaso else 1
    noise, rng = np.float32(np.median(still[still > still.mean()]) / 30), np.random.default_rng(0)
    for name in ["sub-01", "sub-02", "sub-03"][: 1 if is_vaso else 3]:
        given = bids / "derivatives" / "given" / name / "anat"
        write_image(bids / name / "anat" / f"{name}_T1w.nii.gz", t1)
        write_image(given / f"{name}_desc-rim_dseg.nii.gz", rim)
        write_affine(given / f"{name}_from-T1w_to-MNI152NLin2009aSym_mode-image_xfm.txt", to_head)
        for run in range(1, n_runs + 1):
            stem = bids / name / "func" / f"{name}_task-blocks_run-{run}"
            events = pd.DataFrame({"onset": onsets, "duration": BLOCK_S})
            events["trial_type"] = np.resize(["first", "second"], len(events))
            events["clip"] = [f"clip{run}x{number}" for number in events.index]
            write_table(f"{stem}_events.tsv", events)
            write_json(f"{stem}_bold.json", {"TaskName": "blocks", "RepetitionTime": TR})
            with SeriesWriter(f"{stem}_bold.nii.gz", grid, n_volumes, TR, np.int16) as writer:
                for gain in gains[run - 1].astype(np.float32):
                    draw = rng.standard_normal(shape[::-1], np.float32).T
                    writer.write(np.abs(gain * still + noise * draw))
    write_json(bids / "dataset_description.json", {"Name": "Blocks", "BIDSVersion": "1.10.0"})
    write_text(bids / "code" / "study.toml", SHARED + (VASO if is_vaso else BOLD))


def costs(folder, shape, n_runs, n_volumes):
    """For each study: the seconds of its own steps at both levels, and their highest peak in GB."""
    found = defaultdict(lambda: np.zeros(2))
    for is_vaso in (False, True):
        base = folder / f"{'vaso' if is_vaso else 'bold'}-{shape[0]}-{n_runs}-{n_volumes}"
        bids, out = base / "bids", base / "out"
        if not (bids / "code" / "study.toml").exists():
            write_dataset(bids, shape, n_runs, n_volumes, is_vaso)
        for level in ("participant", "group")[: 1 if is_vaso else 2]:
            options = ["--study", bids / "code" / "study.toml", "--nprocs=2"]
            seconds, peak = watch([*LAMINARFLOW, bids, out, level, *options])
            print(f"{base.name}, {level} level: {seconds:.0f} s, {peak:.2f} GB in all", flush=True)
        studies = {section_of(name): name for name in ["vaso-trials", *BOLD_STUDIES]}
        for manifest in out.glob("logs/*/manifest.json"):
            for cost in json.loads(manifest.read_text())["Costs"]:
                total = found[studies.get(cost["Node"].partition("/")[0], "shared stages")]
                total[:] = total[0] + cost["Seconds"], max(total[1], cost["PeakGB"])
    return found


def full(folder):
    for study, (seconds, peak) in costs(folder, (224, 224, 30), 8, 180).items():
        print(f"{study}: {seconds:.0f} s")
        report("  its largest step", peak, at_most=6, unit=" GB")


def length(folder):
    short, long = (costs(folder, (80, 48, 20), 3, n_volumes) for n_volumes in (60, 600))
    for study in short:
        for what, before, after in zip(("time", "memory"), short[study], long[study], strict=True):
            name = f"{study}, {what} from {before:.3g} to {after:.3g}"
            report(name, after / before, at_most=10, unit=" times")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["full", "length"])
    parser.add_argument(
        "--keep", type=Path, help="a folder that keeps the input and the finished steps"
    )
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for part in args.parts:
            {"full": full, "length": length}[part]((args.keep or Path(temporary)).resolve())
