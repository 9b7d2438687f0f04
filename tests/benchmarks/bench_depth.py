"""Depth and extraction against their targets and LayNii's LN2_LAYERS, which must be on PATH.

python tests/benchmarks/bench_depth.py [accuracy] [leakage] [speed]
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from measure import DATA, LAMINARFLOW, report, time_process

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from laminarflow.anatomy.freesurfer import rim_from_freesurfer
from laminarflow.depth.extraction import DepthSampler
from laminarflow.depth.projection import model_from_rim
from laminarflow.depth.rim import bounding_box, crop, finer_grid
from laminarflow.depth.solver import solve_depth
from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, write_image
from support.cortices import centred_grid, folded_sheet, shell, thinned
from support.mixing import true_fractions

PEER = shutil.which("LN2_LAYERS")
SHELLS = [(shape, fold) for shape in ("sphere", "cylinder") for fold in ("gyrus", "sulcus")]
# Where the shell's centre lies in a voxel: the symmetric places, which are hardest, and others.
OFFSETS = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0, 0), *np.random.default_rng(7).random((7, 3))]


def peer_error(cortex, folder):
    rim = write_image(folder / "rim.nii", thinned(cortex.rim))
    subprocess.run([PEER, "-rim", rim, "-equivol"], check=True, stdout=subprocess.DEVNULL)
    return cortex.error(read_image(folder / "rim_metric_equivol.nii"))


def accuracy(folder):
    for voxel, target in ((0.2, 0.012), (0.4, 0.020), (0.8, 0.038)):
        cortices = [shell(*kind, voxel, offset) for kind in SHELLS for offset in OFFSETS]
        errors = [cortex.error(solve_depth(cortex.rim).depth_image()) for cortex in cortices]
        report(f"{voxel} mm shells, mean error", np.mean(errors), at_most=target)
        report(f"{voxel} mm shells, worst of {len(errors)}", max(errors), at_most=target)
        sheet = folded_sheet(voxel)
        report(f"{voxel} mm folded sheet", sheet.error(solve_depth(sheet.rim).depth_image()))
        if PEER:
            peer = [peer_error(cortex, folder) for cortex in cortices[3 :: len(OFFSETS)]]
            report("  LN2_LAYERS on the shells", np.mean(peer))
            report("  LN2_LAYERS on the folded sheet", peer_error(sheet, folder))


def leakage(folder):
    leaks = {"a 0.3 mm rim": [], "a rim on the same grid": []}
    for kind in SHELLS:
        for offset in OFFSETS[:6]:
            grid = centred_grid((12, 12, 12 if kind[0] == "sphere" else 2), 0.9, offset)
            shares = true_fractions(grid, 3, *kind)
            for name, cortex in zip(
                leaks, (shell(*kind, 0.3), shell(*kind, grid=grid)), strict=True
            ):
                sampler = DepthSampler(model_from_rim(cortex.rim, grid), method="glm")
                maps = [Image(shares[..., layer], grid.affine) for layer in (1, 2, 3)]
                found = np.array([sampler.extract(image).table.iloc[0, :3] for image in maps])
                leaks[name].append(100 * np.abs(found[~np.eye(3, dtype=bool)]).max())
    for name, values in leaks.items():
        report(f"GLM leakage at 0.9 mm with {name}, median", np.median(values), at_most=5, unit="%")
        report(f"GLM leakage at 0.9 mm with {name}, worst", max(values), at_most=5, unit="%")


def speed(folder):
    rim = rim_from_freesurfer(DATA / "heads" / "sub-0002")
    rim = crop(rim, bounding_box(rim.data, 1))  # on the whole head's grid the peer needs 17 GB
    labels = rim.data.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    path = write_image(folder / "brain.nii.gz", Image(labels, finer_grid(rim.grid, 2).affine))
    print(f"{np.count_nonzero(labels == 3):,} cortical voxels on a grid of {labels.shape}")
    solve_depth(shell(voxel=0.8).rim)  # compiles the kernels, which only a first run does
    ours = time_process([*LAMINARFLOW, "layers", path, "-o", folder / "ours"])
    print(f"laminarflow layers: {ours}")
    if not PEER:
        return
    peer = time_process([PEER, "-rim", path, "-equivol"])
    print(f"LN2_LAYERS -equivol: {peer}")
    report("times faster", peer.seconds / ours.seconds, at_least=4)
    report("times less processor time", peer.cpu_seconds / ours.cpu_seconds)
    report("share of the peer's memory", ours.peak_gb / peer.peak_gb, at_most=1 / 3)


if __name__ == "__main__":
    if not PEER:
        print("LN2_LAYERS is not on PATH, so there is nothing to compare with.")
    parts = {part.__name__: part for part in (accuracy, leakage, speed)}
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or parts:
            parts[chosen](Path(scratch))
