"""A film study in which one region follows the clips, and its deep layers follow intact ones more.

Everyone sees the same clips twice, each time in an order of their own. A second region has as
much activity of its own, but none that is shared.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laminarflow.io.files import read_json
from laminarflow.io.grids import Image, resample
from laminarflow.io.images import read_image
from laminarflow.io.tables import read_table
from laminarflow.simulate.dataset import SimulatedDataset, SimulatedParticipant
from laminarflow.simulate.phantom import Phantom
from laminarflow.simulate.scanner import Scanner
from laminarflow.simulate.signals import autocorrelated, convolve, depth_signal

REGION, CONTROL = "parietal", "control"
CONDITIONS = ("intact", "scrambled")
TR = 3.0

_N_PARTICIPANTS, _N_RUNS = 9, 2
_CLIP_VOLUMES = {"cards": 14, "letter": 16, "toast": 18}
_GAP_VOLUMES = 3

# Standard deviations in percent, by layer from the deepest: what every clip evokes, what only
# intact clips add, and what a participant shares with nobody.
_SENSORY = np.full(6, 0.7)
_FEEDBACK = np.array([1.8, 1.8, 0.0, 0.0, 0.0, 0.0])
_OWN_COLUMN, _OWN_LAYER = 0.6, 0.5

# The header registration holds for the pose at the start of the first run.
_SETTINGS = """
[preprocessing]
reference_volume = "first"

[regions.parietal]
mask = "{region}"

[regions.control]
mask = "{control}"

[dual_isc]
contrast = ["intact", "scrambled"]
"""

_Clip = tuple[str, str]


def _clip_activity(rng: np.random.Generator, null: bool) -> dict[_Clip, NDArray]:
    """The activity (volumes, layers) that each (condition, clip) evokes in everyone."""
    activity = {}
    for clip, n_volumes in _CLIP_VOLUMES.items():
        # Both versions get one sensory drive, so the superficial layers truly do not differ.
        sensory, feedback = rng.standard_normal((2, n_volumes, 1)) * (not null)
        activity["scrambled", clip] = 1.6 * sensory * _SENSORY
        activity["intact", clip] = activity["scrambled", clip] + 1.6 * feedback * _FEEDBACK
    return activity


def _own_activity(rng: np.random.Generator, n_volumes: int) -> NDArray:
    column, layers = (autocorrelated(rng, (n_volumes, n), 0.4) for n in (1, len(_SENSORY)))
    return _OWN_COLUMN * column + _OWN_LAYER * layers


def _add_run(
    participant: SimulatedParticipant, run: int, activity: dict[_Clip, NDArray]
) -> dict[_Clip, NDArray]:
    """Scan one run, and return the region's true layer time courses during each clip."""
    rng, phantom = participant.rng, participant.dataset.phantom
    clips = [list(activity)[k] for k in rng.permutation(len(activity))]
    lengths = np.array([len(activity[clip]) for clip in clips])
    starts = np.cumsum(lengths + _GAP_VOLUMES) - lengths
    n_volumes = starts[-1] + lengths[-1] + 1
    neural = np.zeros((n_volumes, len(_SENSORY)))
    windows = {clip: slice(s, s + n) for clip, s, n in zip(clips, starts, lengths, strict=True)}
    for clip, window in windows.items():
        neural[window] = activity[clip]
    courses = convolve(neural, TR) + _own_activity(rng, n_volumes)
    signals = [
        depth_signal(phantom, REGION, courses),
        depth_signal(phantom, CONTROL, _own_activity(rng, n_volumes)),
    ]
    events = pd.DataFrame(clips, columns=["trial_type", "clip"])
    events = events.assign(onset=starts * TR, duration=lengths * TR)
    participant.add_run("film", TR, n_volumes, signals, events, run=run)
    return {clip: courses[window] for clip, window in windows.items()}


def _true_isc(group: list[list[dict[_Clip, NDArray]]], condition: str) -> NDArray:
    """Mean Fisher z per layer of the true courses, before the scanner blurs them and adds noise."""

    def z_score(x: NDArray) -> NDArray:
        return (x - x.mean(axis=0)) / x.std(axis=0)

    joined = np.array(
        [
            np.concatenate(
                [z_score(run[condition, clip]) for run in runs for clip in _CLIP_VOLUMES]
            )
            for runs in group
        ]
    )
    r = [(own * z_score(joined.sum(axis=0) - own)).mean(axis=0) for own in joined]
    return np.arctanh(r).mean(axis=0)


def write_dataset(root: Path, seed: int = 0, null: bool = False) -> None:
    """Write the dataset. With ``null``, the clips evoke nothing."""
    phantom = Phantom([REGION, CONTROL], shape=(36, 36, 14), region_radius_mm=4.5)
    dataset = SimulatedDataset(root, "dual-isc", phantom, seed, Scanner(tsnr=40))
    activity = _clip_activity(np.random.default_rng(seed), null)
    group = []
    for number in range(1, _N_PARTICIPANTS + 1):
        participant = dataset.add_participant(f"{number:02d}")
        group.append([_add_run(participant, run + 1, activity) for run in range(_N_RUNS)])
    difference = _true_isc(group, "intact") - _true_isc(group, "scrambled")
    truth = {
        "null": null,
        "masks": {name: dataset.mask_path(name) for name in (REGION, CONTROL)},
        "z_difference": np.zeros_like(difference) if null else difference,
    }
    settings = _SETTINGS.format(region=truth["masks"][REGION], control=truth["masks"][CONTROL])
    dataset.finish(settings, truth)


def compare_with_truth(root: Path, out_dir: Path) -> pd.DataFrame:
    """The localizer and the ISC contrast by depth, beside the simulated ones.

    The localizer must hold 90% of the region and under 10% of the control, and be empty with null
    data. The two deep bins must differ by both tests. The two superficial ones must not by the
    time-shift test; bins 3 and 4 share voxels with the deep ones and must only stay below them.
    """
    truth = read_json(Path(root) / "code" / "truth.json")
    results = Path(out_dir) / "group" / "dual-isc"
    localizer = read_image(next(results.glob("*desc-localizer_mask.nii.gz")))
    rows = []
    for name, path in truth["masks"].items():
        found = _share_inside(read_image(Path(root) / "code" / path), localizer)
        expected = float(name == REGION and not truth["null"])
        ok = not localizer.data.any() if truth["null"] else abs(found - expected) < 0.1
        rows.append(["Share of region in the localizer", name, expected, found, found, found, ok])
    table = pd.DataFrame(rows, columns=["panel", "label", "truth", "estimate", "low", "high", "ok"])
    if truth["null"]:
        return table
    contrast = read_table(next(results.glob("*desc-iscContrast_*.tsv")))
    return pd.concat([table, _compare_depths(contrast, truth["z_difference"])], ignore_index=True)


def _share_inside(region: Image, localizer: Image) -> float:
    return float(resample(localizer, region.grid, order=0).data[region.data > 0].mean())


def _compare_depths(contrast: pd.DataFrame, truth: list[float]) -> pd.DataFrame:
    found = contrast[contrast["roi"] == REGION].reset_index(drop=True)
    estimate, deep = found["z_difference"], found["depth"] <= 2
    ok = np.select(
        [deep, found["depth"] <= 4],
        [
            (estimate > 0) & (found[["q", "q_shift"]] < 0.05).all(axis=1),
            estimate < estimate[deep].min(),
        ],
        found["q_shift"] >= 0.05,
    )
    return pd.DataFrame(
        {
            "panel": "ISC, intact − scrambled (Fisher z)",
            "label": [f"depth {depth}" for depth in found["depth"]],
            "truth": truth,
            "estimate": estimate,
            "low": found["z_low"],
            "high": found["z_high"],
            "ok": ok,
        }
    )
