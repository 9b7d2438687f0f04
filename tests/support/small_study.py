"""The smallest dataset that exercises the whole road, and ways to inspect what a run did."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from laminarflow.simulate.dataset import SimulatedDataset
from laminarflow.simulate.phantom import Phantom
from laminarflow.simulate.signals import depth_signal, event_response

LAMINARFLOW = [sys.executable, "-m", "laminarflow"]
PROFILE = np.array([1.0, 3.0, 2.0])


def write_small_study(root, n_participants=3):
    phantom = Phantom({"V1": (0.0, 0.0)}, shape=(28, 28, 14), region_radius_mm=6.0)
    dataset = SimulatedDataset(root, "profile", phantom, seed=0)
    events = pd.DataFrame({"onset": [10.0, 44.0], "duration": 12.0, "trial_type": "go"})
    response = event_response(events["onset"], 12.0, np.arange(40) * 2.0)
    signal = depth_signal(phantom, "cortex", np.outer(response, PROFILE))
    for number in range(1, n_participants + 1):
        dataset.add_participant(f"{number:02d}").add_run("tap", 2.0, 40, [signal], events)
    dataset.finish("", {})
    return root


def copy_study(source, root):
    return shutil.copytree(source, root)


def arguments(bids, out, level="participant", *more):
    return [str(word) for word in (bids, out, level, "--study", bids / "code/study.toml", *more)]


def step_times(out):
    """When each step last ran, by its folder in the cache."""
    work = out / "work" / "laminarflow"
    return {
        path.parent.relative_to(work).as_posix(): path.stat().st_mtime_ns
        for path in work.rglob("step-record.json")
    }


def stages_rerun(out, before):
    """The participants' stages in which a step ran since `before = step_times(out)`."""
    ran = (name for name, time in step_times(out).items() if before.get(name) != time)
    return {"/".join(name.split("/")[:2]) for name in ran}


def manifest(out, owner):
    return json.loads((out / "logs" / owner / "manifest.json").read_text())


def numbers(out, owner):
    """The checksum of each published image and table."""
    files = manifest(out, owner)["Files"]
    return {f["Path"]: f["SHA256"] for f in files if f["Path"].endswith((".nii.gz", ".tsv"))}


def check_custom_graph_example(bids, results, out, *plugin):
    rim = next(bids.glob("derivatives/**/sub-01*rim*.nii.gz"))
    series = next(results.glob("sub-01/func/*_desc-preproc_bold.nii.gz"))
    script = Path(__file__).resolve().parents[2] / "examples" / "custom_graph.py"
    subprocess.run([sys.executable, script, rim, series, out, *plugin], check=True)
    amplitudes = pd.read_csv(out / "amplitude.tsv", sep="\t", index_col="layer")["percent"]
    layers = amplitudes[[f"cortex_depth{k}" for k in (1, 2, 3)]]
    assert list(np.argsort(layers)) == list(np.argsort(PROFILE))
