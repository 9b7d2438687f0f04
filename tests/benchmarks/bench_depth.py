"""Depth and extraction against their targets and LayNii's LN2_LAYERS, which must be on PATH.

python tests/benchmarks/bench_depth.py [accuracy] [real] [leakage] [speed]
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from measure import DATA, LAMINARFLOW, report, time_call, time_process

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from laminarflow.anatomy.freesurfer.subject import rim_from_freesurfer
from laminarflow.depth.extraction.projection import model_from_rim
from laminarflow.depth.extraction.tables import DepthSampler
from laminarflow.depth.layers import compute_layers
from laminarflow.depth.rim import bounding_box, crop_to_box, subdivided_grid
from laminarflow.depth.solver.solve import solve_depth
from laminarflow.depth.solver.tissues import widen_borders
from laminarflow.errors import LaminarflowWarning
from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, read_labels, write_image
from support.cortices import centred_grid, domes_and_saddles, folded_sheet, shell, thinned
from support.mixing import true_fractions

PEER = shutil.which("LN2_LAYERS")
SHELLS = [(shape, fold) for shape in ("sphere", "cylinder") for fold in ("gyrus", "sulcus")]
# Where the shell's centre lies in a voxel: the symmetric places, which are hardest, and others.
OFFSETS = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0, 0), *np.random.default_rng(7).random((7, 3))]


def our_depth(rim, folder):
    return solve_depth(rim).depth_image()


def peer_depth(rim, folder):
    path = write_image(folder / "rim.nii", thinned(rim))
    subprocess.run([PEER, "-rim", path, "-equivol"], check=True, stdout=subprocess.DEVNULL)
    return read_image(folder / "rim_metric_equivol.nii")


SOLVERS = {"laminarflow": our_depth} | ({"LN2_LAYERS": peer_depth} if PEER else {})


def accuracy(folder):
    for voxel, target in ((0.2, 0.012), (0.4, 0.020), (0.8, 0.038)):
        shells = [shell(*kind, voxel, offset) for kind in SHELLS for offset in OFFSETS]
        sheets = {"sheet folded one way": [folded_sheet(voxel)]}
        if voxel > 0.2:
            sheets["sheets folded both ways"] = [domes_and_saddles(voxel, k) for k in (2, 3, 4)]
        for solver, depth_of in SOLVERS.items():
            limit = target if depth_of is our_depth else None
            for name, cortices in {"shells": shells, **sheets}.items():
                errors = [cortex.error(depth_of(cortex.rim, folder)) for cortex in cortices]
                report(f"{solver}, {voxel} mm {name}, mean error", np.mean(errors))
                if cortices is shells:
                    report(f"  worst of {len(errors)}", max(errors), at_most=limit)


def real(folder):
    """How far each program's depth moves when a real rim is given to it on a coarser grid."""
    rim = read_labels(DATA / "m1-slab" / "rim_0p2mm.nii.gz")
    rim = crop_to_box(rim, bounding_box(rim.data, 4))
    rim = Image(widen_borders(rim.data, rim.grid.voxel_size), rim.affine)
    fine = {solver: depth_of(rim, folder).data for solver, depth_of in SOLVERS.items()}
    solved = np.all([depth > 0 for depth in fine.values()], axis=0) & (rim.data == 3)
    for steps in ((2, 2, 1), (4, 4, 2)):
        kept = tuple(slice(None, None, step) for step in steps)
        coarse = Image(rim.data[kept], rim.affine @ np.diag([*steps, 1]))
        for solver, depth_of in SOLVERS.items():
            change = np.abs(depth_of(coarse, folder).data - fine[solver][kept])[solved[kept]]
            size = coarse.grid.voxel_size[0]
            report(f"{solver}, real rim at {size:.1f} mm against 0.2 mm", change.mean())


def leakage(folder):
    leaks = {}
    for kind in SHELLS:
        for offset in OFFSETS:
            grid = centred_grid((12, 12, 12 if kind[0] == "sphere" else 2), 0.9, offset)
            shares = true_fractions(grid, 3, *kind)
            maps = [Image(shares[..., layer], grid.affine) for layer in (1, 2, 3)]
            rims = {f"a {voxel} mm rim": shell(*kind, voxel) for voxel in (0.3, 0.5)}
            for name, cortex in (
                rims | {"a rim on the same grid": shell(*kind, grid=grid)}
            ).items():
                model = model_from_rim(cortex.rim, grid)
                for method in ("glm", "mean"):
                    sampler = DepthSampler(model, method=method)
                    found = np.array([sampler.extract(image).table.iloc[0, :3] for image in maps])
                    leak = 100 * np.abs(found[~np.eye(3, dtype=bool)]).max()
                    leaks.setdefault((method, name), []).append(leak)
    for (method, name), values in leaks.items():
        limit = 5 if method == "glm" else None
        report(f"{method} at 0.9 mm with {name}, median leak", np.median(values), unit="%")
        over = f"{np.count_nonzero(np.array(values) > 5)} over 5%"
        report(f"  worst of {len(values)} ({over})", max(values), at_most=limit, unit="%")


def median_of_three(command):
    return sorted((time_process(command) for _ in range(3)), key=lambda cost: cost.seconds)[1]


def layers_to_files(path, folder):
    found = compute_layers(path)
    for name in ("depth", "layers", "thickness"):
        write_image(folder / f"{name}.nii.gz", getattr(found, name))


def speed(folder):
    rim = rim_from_freesurfer(DATA / "heads" / "sub-0002")
    rim = crop_to_box(
        rim, bounding_box(rim.data, 1)
    )  # on the whole head's grid the peer needs 17 GB
    labels, affine = (
        rim.data.repeat(2, 0).repeat(2, 1).repeat(2, 2),
        subdivided_grid(rim.grid, 2).affine,
    )
    path = write_image(folder / "brain.nii.gz", Image(labels, affine))
    print(f"{np.count_nonzero(labels == 3):,} cortical voxels on a grid of {labels.shape}")
    solve_depth(shell(voxel=0.8).rim)  # compiles the kernels, which only a first run does
    ours = median_of_three([*LAMINARFLOW, "layers", path, "-o", folder / "ours"])
    print(f"laminarflow layers: {ours}")
    padded = np.pad(labels, [(0, 512 - size) for size in labels.shape])
    head = write_image(folder / "head.nii.gz", Image(padded, affine))
    larger = time_process([*LAMINARFLOW, "layers", head, "--n-layers", 100, "-o", folder / "ours"])
    print(f"with 100 layers, on {padded.size / labels.size:.1f} times the voxels: {larger}")
    if not PEER:
        return
    peer = median_of_three([PEER, "-rim", path, "-equivol"])
    print(f"LN2_LAYERS -equivol: {peer}")
    report("times faster", peer.seconds / ours.seconds, at_least=10)
    _, loaded = time_call(layers_to_files, path, folder)
    report(
        f"  without starting Python and drawing, {loaded.seconds:.2f} s",
        peer.seconds / loaded.seconds,
    )
    report("times less processor time", peer.cpu_seconds / ours.cpu_seconds)
    report("share of the peer's memory", ours.peak_gb / peer.peak_gb, at_most=1 / 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", LaminarflowWarning)
    if not PEER:
        print("LN2_LAYERS is not on PATH, so there is nothing to compare with.")
    parts = {part.__name__: part for part in (accuracy, real, leakage, speed)}
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or parts:
            parts[chosen](Path(scratch))
