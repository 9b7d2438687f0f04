"""Draw the manual's pictures of single stages: stage_pictures.py DATA [NAME ...].

DATA is the folder of real test data. Without names, every picture is drawn.
"""

import sys
import tempfile
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from nibabel.affines import from_matvec
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

from laminarflow import api
from laminarflow.report.overlays import COLOURS
from laminarflow.report.stages.surfaces import plot_surfaces
from laminarflow.report.studies.profile import area_figure
from laminarflow.report.style import COLORS, depth_axis, new_figure
from laminarflow.simulate import sheet
from laminarflow.simulate.dataset import SimulatedDataset
from laminarflow.simulate.phantom import CSF, GREY, INTENSITIES, MNI_CENTRE_MM, WHITE, Phantom
from laminarflow.simulate.protocol import READOUT_S, SLAB_STEP_MM, Field, Readout
from laminarflow.simulate.scanner import Scanner, acquire
from laminarflow.simulate.signals import depth_signal, event_response

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
INCHES, DPI, QUALITY = 8, 100, 85


def voxels(path: Path) -> NDArray:
    """An image's voxels, with the axes closest to right, anterior and superior."""
    return nib.as_closest_canonical(nib.load(path)).get_fdata()


def show(axes: Any, plane: NDArray, title: str, cmap: Any = "gray", **style: Any) -> Any:
    axes.set_title(title)
    axes.set_axis_off()
    return axes.imshow(plane.T, cmap, origin="lower", **style)


def mp2rage(data: Path, _: Path) -> Figure:
    """A real slice's second inversion, its UNI image and its T1."""
    folder = data / "mp2rage-slice"
    uni, inv2 = (nib.load(folder / f"{name}.nii.gz") for name in ("uni", "inv2"))
    t1 = api.map_t1(folder / "uni.nii.gz", folder / "protocol.json").data
    figure, axes = new_figure(1, 3, (INCHES, 3.7))
    show(axes[0], np.rot90(inv2.get_fdata().squeeze()), "INV2")
    show(axes[1], np.rot90(uni.get_fdata().squeeze()), "UNI")
    shown = show(axes[2], np.rot90(t1.squeeze()), "T1", "magma", vmin=0.5, vmax=3)
    figure.colorbar(shown, label="Seconds", shrink=0.8)
    return figure


def confounds(data: Path, work: Path) -> Figure:
    """A real run's default regressors, and the voxel whose signal they explain best."""
    (run,) = data.glob("studyforrest/sub-*/func/*_bold.nii.gz")
    api.realign(run, work)
    realigned = work / "bold.nii.gz"
    regressors = api.estimate_confounds(realigned, work / "motion.tsv").regressors
    series = nib.load(realigned).get_fdata(dtype=np.float32)
    mean = series.mean(axis=-1)
    bright = mean > np.nanpercentile(mean, 85)
    percent = 100 * (series[bright].T / mean[bright] - 1)
    centred = regressors - regressors.mean()
    fitted = centred.to_numpy() @ np.linalg.lstsq(centred, percent)[0]
    best = np.argmax(fitted.var(axis=0) / percent.var(axis=0))
    figure, (left, right) = new_figure(1, 2, (INCHES, 3.2))
    for row, name in enumerate(centred):
        colour = COLORS[2] if name.startswith("cosine") else COLORS[0]
        left.plot(0.9 * centred[name] / np.ptp(centred[name]) - row, color=colour, linewidth=1)
    left.set_yticks(-np.arange(centred.shape[1]), centred.columns)
    left.set(title="The confounds", xlabel="Volume")
    right.plot(percent[:, best], color="0.6", label="Measured")
    right.plot(fitted[:, best], color=COLORS[1], linewidth=1, label="Fit of the confounds")
    right.plot(percent[:, best] - fitted[:, best], color="black", linewidth=1, label="Cleaned")
    right.set(title="One voxel", xlabel="Volume", ylabel="Signal change (%)")
    right.legend()
    return figure


def denoising(_: Path, work: Path) -> Figure:
    """A simulated run at a temporal SNR of 20, whose middle layer responds by 2%."""
    phantom, rng = Phantom(shape=(32, 32, 16)), np.random.default_rng(0)
    # The fine grid has three points to a voxel, and begins two voxels outside the slab.
    slab = np.s_[..., 7:-6:3, 7:-6:3, 7:-6:3]
    tissues = [phantom.tissue == WHITE, *(phantom.layers(3) == k for k in (1, 2, 3))]
    shares = phantom.blur(np.stack([*tissues, phantom.tissue == CSF]))[slab]
    course = event_response(np.arange(20, 380, 60), 30, 2.0 * np.arange(200))
    grey = INTENSITIES["bold"][GREY]
    clean = phantom.baseline("bold")[slab][..., None] + 0.02 * grey * shares[2, ..., None] * course
    raw = np.hypot(
        clean + rng.normal(0, grey / 20, clean.shape), rng.normal(0, grey / 20, clean.shape)
    )
    nib.save(nib.Nifti1Image(raw.astype(np.float32), phantom.slab_affine), work / "raw.nii")
    denoised = nib.load(api.denoise(work / "raw.nii", work / "out").series).get_fdata()
    cortex = shares[1:4].sum(axis=0) > 0.01
    cortex[:6] = cortex[-6:] = cortex[:, :6] = cortex[:, -6:] = (
        False  # the block fades at its sides
    )
    slope = np.linalg.pinv(np.column_stack([course, np.ones_like(course)]))[0]
    figure, axes = new_figure(1, 3, (INCHES, 2.9))
    axes[2].plot([1, 2, 3], [0, 2, 0], "k:", label="Truth")
    for panel, (name, series) in zip(
        axes, {"Raw": raw, "Denoised": denoised}.items(), strict=False
    ):
        show(panel, series[4:-4, 4:-4, 7, 0], f"{name} volume", vmin=600, vmax=1450)
        response = np.linalg.lstsq(shares[:, cortex].T, series[cortex] @ slope)[0]
        axes[2].plot([1, 2, 3], 100 * response[1:4] / grey, "o-", label=name)
    depth_axis(axes[2], 3)
    axes[2].set(title="Response", ylabel="Signal change (%)", ylim=(None, 3))
    axes[2].legend(loc="upper left")
    return figure


def distortion(data: Path, work: Path) -> Figure:
    """A real pair of opposite images, one of them corrected, and the field."""
    forward, reverse = sorted(data.glob("fieldmaps/sub-01/fmap/*_epi.nii.gz"))
    result = api.unwarp(forward, work, reverse=reverse)
    images = [voxels(path) for path in (forward, reverse, result.bold, result.fieldmap)]
    level = round(0.4 * images[0].shape[2])
    *planes, field = (np.nan_to_num(np.atleast_3d(x[:, :, level])[..., 0]) for x in images)
    top = np.percentile(planes[2], 99)
    brain = ndimage.binary_fill_holes(ndimage.binary_opening(planes[2] > 0.2 * top, iterations=2))
    figure, axes = new_figure(1, 4, (INCHES, 2.4))
    titles = "Front to back", "Back to front", "Corrected"
    for panel, plane, title in zip(axes, planes, titles, strict=False):
        show(panel, plane, title, vmin=0, vmax=top)
        panel.contour(
            ndimage.gaussian_filter(1.0 * brain.T, 1), [0.5], colors=COLOURS[1], linewidths=0.7
        )
    shown = show(axes[3], np.where(brain, field, np.nan), "Field", "RdBu_r", vmin=-100, vmax=100)
    figure.colorbar(shown, label="Hz", shrink=0.8)
    return figure


def sessions(_: Path, __: Path) -> Figure:
    """One simulated cortex in three scans that are distorted by 4 mm, under its true borders."""
    phantom, rng = Phantom(shape=(40, 40, 24)), np.random.default_rng(0)
    peak_hz = 4.0 / phantom.voxel_mm / READOUT_S
    scans = {
        "First day": (0, "AP"),
        "First day, opposite phase encoding": (0, "PA"),
        "Second day": (1, "AP"),
    }
    tissue = phantom.tissue[..., np.searchsorted(phantom.axes[2], 0)].T
    figure, axes = new_figure(1, 3, (INCHES, 2.9))
    for panel, (title, (day, direction)) in zip(axes, scans.items(), strict=True):
        slab = from_matvec(np.eye(3), day * np.array(SLAB_STEP_MM)) @ phantom.slab_affine
        readout = Readout(Field(peak_hz, day), direction)
        scan = acquire(phantom, slab, np.zeros((1, 6)), [], Scanner(tsnr=200), rng, readout=readout)
        low = slab[:2, 3] - phantom.voxel_mm / 2
        extent = np.column_stack([low, low + phantom.voxel_mm * np.array(phantom.shape[:2])])
        plane = ndimage.shift(scan[..., 0], (0, 0, slab[2, 3] / phantom.voxel_mm), order=1)[..., 0]
        show(
            panel, plane, title, vmin=600, vmax=1500, interpolation="bicubic", extent=extent.ravel()
        )
        for label, colour in zip((WHITE, CSF), COLOURS, strict=False):
            side = np.ma.array(
                ndimage.gaussian_filter(1.0 * (tissue == label), 1), mask=tissue == 0
            )
            panel.contour(*phantom.axes[:2], side, [0.5], colors=colour, linewidths=1)
        panel.set(xlim=(-12, 12), ylim=(-12, 12))
    return figure


def columns(data: Path, _: Path) -> Figure:
    """A piece of a real rim, and its columns."""
    whole = nib.load(data / "m1-slab" / "rim_0p2mm.nii.gz")
    x, y, z = (size // 2 for size in whole.shape)
    piece = whole.slicer[x - 200 : x, y : y + 150]
    numbers = api.find_columns(piece, diameter_mm=2).image.data[..., z]
    rim = piece.get_fdata()[..., z]
    figure, axes = new_figure(1, 2, (INCHES, 3.3))
    tissues = ListedColormap(["white", COLOURS[1], COLOURS[0], "0.7"])
    show(axes[0], rim, "The rim", tissues, vmin=0, vmax=3, interpolation="nearest")
    shades = np.random.default_rng(0).permutation(numbers.max() + 1)
    shaded = np.ma.array(shades[numbers], mask=numbers == 0)
    show(axes[1], shaded, "Columns of 2 mm", "turbo", interpolation="nearest")
    return figure


def surfaces(data: Path, _: Path) -> Figure:
    """The surfaces of a real brain, from FreeSurfer's labels at 1 mm."""
    figure = plot_surfaces(api.find_surfaces(data / "heads" / "sub-0002" / "mri" / "aseg.mgz"))
    figure.set_size_inches(INCHES, 3.8)
    return figure


def areas(_: Path, work: Path) -> Figure:
    """The report's profiles for patches of several sizes, where about 90 mm² respond."""
    phantom = Phantom({"V1": (0.0, 0.0)}, shape=(28, 28, 14), region_radius_mm=5.0, spacing_mm=0.45)
    dataset = SimulatedDataset(work / "bids", "profile", phantom, seed=0)
    events = pd.DataFrame({"onset": [10.0, 44.0], "duration": 12.0, "trial_type": "go"})
    response = np.outer(event_response(events["onset"], 12.0, np.arange(40) * 2.0), [3, 9, 6])
    person = dataset.add_participant("01")
    for run in (1, 2):
        person.add_run("tap", 2.0, 40, [depth_signal(phantom, "V1", response)], events, run=run)
    centre = np.add(MNI_CENTRE_MM, [0, 0, -sheet.height_above(np.zeros((3, 1)))[0]]).tolist()
    settings = f"""
        [regions]
        disc = {{ around = {centre}, area_mm2 = 60 }}
        [profile.functional_regions]
        hot = {{ area_mm2 = 30, other_areas_mm2 = [120] }}"""
    study, execution = dataset.finish(settings, {}), api.Execution("Linear")
    if failures := api.run_study(
        work / "bids", work / "out", study=study, execution=execution
    ).failures:
        sys.exit(str(failures))
    (table,) = work.glob("out/sub-01/func/*Areas_profile.tsv")
    figure = area_figure(pd.read_csv(table, sep="\t"))
    figure.set_size_inches(INCHES, 3.3)
    return figure


DRAWINGS: dict[str, Callable[[Path, Path], Figure]] = {
    draw.__name__: draw
    for draw in (mp2rage, confounds, denoising, distortion, sessions, columns, surfaces, areas)
}


def main(data: Path, names: list[str]) -> None:
    for name in names or DRAWINGS:
        with tempfile.TemporaryDirectory() as work, BytesIO() as png:
            DRAWINGS[name](data, Path(work)).savefig(png, dpi=DPI)
            picture = Image.open(png).convert("RGB")
        picture.save(PICTURES / f"{name}.jpg", quality=QUALITY, subsampling=0, optimize=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(DRAWINGS):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])
