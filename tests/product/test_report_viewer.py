"""The viewer of a participant's report, used with the mouse, and the group's first table."""

import base64
import io
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import PIL.Image
import pytest

from laminarflow.depth.extraction.projection import model_from_rim
from laminarflow.io.derivatives.outputs import ParticipantOutputs
from laminarflow.io.derivatives.records import Derivative, Record
from laminarflow.io.grids import Image
from laminarflow.io.images import write_image
from laminarflow.quality.participants import find_outliers, review_participants
from laminarflow.report.page import render_report
from support.browser import browser

FRAME = "document.querySelector('iframe')"


class Mouse:
    def __init__(self, chromium, page):
        self.chromium = chromium
        chromium.obey_policy()
        assert chromium.open(page).requests == []
        chromium.evaluate(f"{FRAME}.scrollIntoView()")

    def _element(self, selector):
        return f"{FRAME}.contentDocument.querySelector({selector!r})"

    def place(self, selector, across=0.5, down=0.5):
        frame, box = (
            self.chromium.evaluate(f"{x}.getBoundingClientRect().toJSON()")
            for x in (FRAME, self._element(selector))
        )
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        return frame["x"] + x, frame["y"] + y

    def click(self, *place):
        self.chromium.click(*self.place(*place))
        return self.picture()

    def picture(self):
        url = self.chromium.evaluate(f"{self._element('#slices')}.toDataURL()")
        png = io.BytesIO(base64.b64decode(url.partition(",")[2]))
        return np.asarray(PIL.Image.open(png).convert("RGB")).astype(int)


def coloured(picture):
    return np.ptp(picture, axis=2) > 40


def test_the_mouse_moves_through_the_scan_and_switches_overlays(small_results):
    with browser() as chromium:
        mouse = Mouse(chromium, small_results / "sub-01.html")
        borders = mouse.picture()
        plain = mouse.click("label:nth-child(1) input")
        assert coloured(borders).any() and plain.std() > 10 and not coloured(plain).any()
        red, _, blue = np.moveaxis(borders[coloured(borders)], -1, 0)
        assert 0.2 < np.mean(red > blue) < 0.8, "the two borders have colours of their own"
        layers = mouse.click("label:nth-child(2) input")
        assert coloured(layers).sum() > coloured(borders).sum()

        axial, others = np.s_[:, -300:], np.s_[:, :600]
        moved = mouse.click("#slices", 0.75, 0.3)
        assert (moved[others] != layers[others]).any() and (moved[axial] == layers[axial]).all()
        chromium.mouse("mouseWheel", *mouse.place("#slices", 0.8), deltaX=0, deltaY=100)
        for _ in range(200):  # the wheel is handled later than a click
            if ((stepped := mouse.picture())[axial] != moved[axial]).any():
                break
            time.sleep(0.05)
        assert (stepped[axial] != moved[axial]).any() and (stepped[others] == moved[others]).all()
        assert mouse.click("#zoom", 0.98).shape[1] > 5 * plain.shape[1]


@pytest.mark.parametrize("axes", [np.eye(3), np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0]])])
def test_right_front_and_top_are_where_they_belong_however_the_file_is_stored(tmp_path, axes):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes, -axes @ np.full(3, 9.5)
    x, y, z = np.einsum("ij,j...->i...", axes, np.indices((20,) * 3) - 9.5)
    radius = np.sqrt(x**2 + y**2 + z**2)
    rim = Image(np.array([2, 3, 1], np.uint8)[np.digitize(radius, [5, 8])], affine)
    scan = Image(np.float32(100 + 6 * x + 3 * y + 1.5 * z), affine)
    paths = {
        "reference": write_image(tmp_path / "scan.nii.gz", scan),
        "depth_model": model_from_rim(rim, scan.grid).save(tmp_path / "model.npz"),
    }
    made = [Derivative(str(path), {}, "", "func", role, {}) for role, path in paths.items()]
    records = [("shared", Record("", {}, derivatives=made))]
    (tmp_path / "page.html").write_text(render_report("", records, {}, [[]], {}, {}, {}), "utf-8")
    with browser() as chromium:
        panes = np.array_split(Mouse(chromium, tmp_path / "page.html").picture()[..., 0], 3, axis=1)
    for pane, (rightwards, upwards) in zip(panes, [(3, 1.5), (6, 1.5), (6, 3)], strict=True):
        middle, step = len(pane) // 2, len(pane) // 8
        across = pane[middle, middle + step] - pane[middle, middle - step]
        up = pane[middle - step, middle] - pane[middle + step, middle]
        assert up > 0 and across / up == pytest.approx(rightwards / upwards, rel=0.25)


def test_the_group_report_opens_with_its_participants(small_results):
    with browser() as chromium:
        chromium.open(small_results / "group.html")
        rows = chromium.evaluate(
            "[...document.querySelector('table').rows].map(r => [...r.cells].map(c => c.innerText))"
        )
        links = chromium.evaluate("[...document.querySelectorAll('td a')].map(a => a.href)")
    assert links == [path.as_uri() for path in sorted(small_results.glob("sub-*.html"))]
    first = dict(zip(*rows[:2], strict=True))
    quality = pd.read_csv(small_results / "sub-01/func/sub-01_desc-quality_stats.tsv", sep="\t")
    assert float(first["temporal SNR"]) == pytest.approx(quality["median_tsnr"][0], rel=0.01)
    assert {"motion (mm)", "doubtful cortex (%)", "cortex (voxels)"} <= set(first)


def test_only_those_who_are_much_worse_are_marked():
    review = pd.DataFrame({
        "motion (mm)": [0.10, 0.11, 0.10, 0.12, 0.9, 0.01],
        "temporal SNR": [30, 31, 12, 29, 60, np.nan],
        "doubtful cortex (%)": [0, 0, 0, 2, 0, 0],
        "registration": ["good", "rough", "good", None, "good", "good"],
    })  # fmt: skip
    marks = find_outliers(review).stack()
    assert set(marks[marks].index) == {(4, "motion (mm)"), (2, "temporal SNR"), (1, "registration")}
    assert not find_outliers(review[:4])["temporal SNR"].any()


def test_the_table_of_participants_has_the_functional_regions_of_every_study(tmp_path):
    sizes = {"profile": ("hot", 120), "depth-gppi": ("seed", 340)}
    files = []
    for study, (region, voxels) in sizes.items():
        (tmp_path / f"{study}.tsv").write_text(f"roi\tvoxels\n{region}\t{voxels}\n")
        files.append(
            {"Path": f"{study}.tsv", "Role": "region_choices", "Scope": study, "Entities": {}}
        )
    person, manifest = SimpleNamespace(label="01", runs=[]), {"Files": files, "Warnings": {}}
    outputs = ParticipantOutputs(person, tmp_path, manifest, "depth-gppi")
    row = review_participants([outputs], list(sizes)).loc["sub-01"]
    assert (row["hot (voxels)"], row["seed (voxels)"]) == (120, 340)
