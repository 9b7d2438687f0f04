"""``laminarflow vaso`` against LayNii's LN_BOCO, on a series made from the real VASO pair.

LN_BOCO takes two series that are already sorted and at common time points. It is given them
from an independent linear interpolation, whose cost is not counted against it.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.interpolate import make_interp_spline

from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, write_image
from laminarflow.simulate.signals import event_response
from measure import DATA, LAMINARFLOW, report, time_process

N_PAIRS, VOLUME_TR = 40, 2.0
TIMES = VOLUME_TR * np.arange(2 * N_PAIRS)
RESPONSE = event_response([12, 44, 76, 108], 10, TIMES)
BOLD, VOLUME = 1 + 0.05 * RESPONSE, 1 - 0.02 * RESPONSE


def write_inputs(folder):
    nulled, other = (
        read_image(DATA / "vaso-pair" / f"{n}.nii.gz") for n in ("nulled", "notnulled")
    )
    rng = np.random.default_rng(0)
    series = np.empty((*nulled.data.shape, len(TIMES)), np.float32, order="F")
    for k in range(len(TIMES)):
        clean = BOLD[k] * (other.data if k % 2 else nulled.data * VOLUME[k])
        series[..., k] = np.abs(clean + 20 * rng.standard_normal(clean.shape, np.float32))
    write_image(folder / "run.nii.gz", Image(series, nulled.affine), VOLUME_TR)
    for name, first in (("nulled", 0), ("bold", 1)):
        own = TIMES[first::2]
        weights = make_interp_spline(own, np.eye(N_PAIRS), k=1)(np.clip(TIMES, own[0], own[-1]))
        common = np.tensordot(series[..., first::2], weights.astype(np.float32), (3, 1))
        write_image(folder / f"{name}.nii.gz", Image(common, nulled.affine), VOLUME_TR)
    return other.data > 400


def brain_voxels(path, brain):
    return np.asarray(nib.load(path).dataobj)[brain]


def course_error(voxels):
    """Largest error of the mean time course, in percent of the true response's peak."""
    course = np.nanmean(voxels, axis=0, dtype=np.float64)
    return 100 * np.abs(course / course[:4].mean() - VOLUME).max() / (1 - VOLUME.min())


def main(folder):
    brain = write_inputs(folder)
    ours = [*LAMINARFLOW, "vaso", folder / "run.nii.gz", "--no-realign", "--upsample", "-o"]
    time_process([*ours, folder / "linear", "--interpolation", "linear"])
    cost = time_process([*ours, folder / "default"])
    inputs = ["-Nulled", folder / "nulled.nii.gz", "-BOLD", folder / "bold.nii.gz"]
    peer_cost = time_process(["LN_BOCO", *inputs, "-output", folder / "peer.nii.gz"])
    peer = brain_voxels(next(folder.glob("peer*")), brain)
    linear, default = (
        brain_voxels(folder / n / "vaso.nii.gz", brain) for n in ("linear", "default")
    )
    report(
        "Largest difference from LN_BOCO in the brain", np.abs(linear - peer).max(), at_most=1e-5
    )
    report("Time-course error, ours", course_error(default), unit="%")
    report("Time-course error, LN_BOCO after linear interpolation", course_error(peer), unit="%")
    report("CPU time, LN_BOCO over ours", peer_cost.cpu_seconds / cost.cpu_seconds)
    report("Peak memory, LN_BOCO over ours", peer_cost.peak_gb / cost.peak_gb)
    print(f"ours: {cost}\nLN_BOCO: {peer_cost}")


if __name__ == "__main__":
    if not shutil.which("LN_BOCO"):
        sys.exit("LN_BOCO is not on PATH.")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
