"""Whole-brain gPPI maps, and the group's cluster inference on them."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits
from scipy.special import stdtrit

from laminarflow.analyses.gppi.analysis import GPPI_KEYS, gppi_model
from laminarflow.analyses.gppi.group import describe_clusters
from laminarflow.analyses.gppi.maps import MapName, fit_gppi_maps
from laminarflow.analyses.gppi.model import on_one_scale
from laminarflow.analyses.gppi.terms import SeedTerms
from laminarflow.analyses.profile.fit import usable_columns
from laminarflow.errors import warn
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.interfaces.gppi.coupling import SeedInputs, gppi_contrasts
from laminarflow.interfaces.task_model import distinct_labels, load_task
from laminarflow.io.bids.spaces import MNI_SPACE
from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, read_mask, write_image
from laminarflow.io.tables import depth_column, read_timeseries, write_table
from laminarflow.regions.masks import Regions
from laminarflow.registration.mni import MniResampler
from laminarflow.registration.transforms.chains import TransformChain
from laminarflow.report.brain_maps import plot_brain_map
from laminarflow.stats.sign_flip import ClusterTest, sign_flip_clusters

NICHOLS_2002 = (
    "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for functional neuroimaging: "
    "a primer with examples. Human Brain Mapping 15(1), 1–25."
)
_FEWEST_PARTICIPANTS = 3
_SHOWN_COLUMNS = ["cluster", "voxels", "peak_t", "x", "y", "z", "p_fwe", "in_seed"]


class _FitInputs(SeedInputs):
    series = traits.List(File(exists=True), mandatory=True, desc="the realigned runs")
    brain_mask = File(exists=True, mandatory=True, desc="the functional brain mask")
    regions = File(exists=True, mandatory=True, desc="the regions of the depth tables")
    mni_to_func = File(exists=True, mandatory=True, desc="maps MNI points to functional ones")
    seed_region = traits.Str(mandatory=True, desc="the region that holds the seeds")
    seed_depths = traits.List(traits.Int, [1, 2], usedefault=True, desc="the seeds' layers")
    voxel_mm = traits.Float(2.0, usedefault=True, desc="voxel size of the maps")
    fwhm_mm = traits.Float(3.0, usedefault=True, desc="smoothing of the targets")


class _FitOutputs(StepOutputs):
    effects = traits.List(File(exists=True), desc="the effect maps, in MNI space")


class FitGppiMaps(Step):
    """Fit a region's depths as seeds to every voxel, in MNI space."""

    input_spec = _FitInputs
    output_spec = _FitOutputs

    def compute(self) -> dict[str, Any]:
        inputs = self.inputs
        task = load_task(inputs)
        if task is None:
            return {}
        courses = on_one_scale(list(map(read_timeseries, task.select(inputs.tables))), task.design)
        names = [depth_column(inputs.seed_region, depth) for depth in inputs.seed_depths]
        if lacking := sorted(set(names) - set(usable_columns(courses, task.design))):
            warn(f"No whole-brain gPPI: no signal in the seed {', '.join(lacking)}.", severe=True)
            return {}
        chain = TransformChain.load(inputs.mni_to_func)
        to_mni = MniResampler(read_mask(inputs.brain_mask), chain, inputs.voxel_mm, inputs.fwhm_mm)
        maps = fit_gppi_maps(
            task.select(inputs.series),
            SeedTerms(task.design, gppi_model(GPPI_KEYS.check(inputs.settings))),
            {name: courses[name].to_numpy() for name in names},
            gppi_contrasts(task),
            to_mni,
            task.model.noise,
        )
        effects: list[Path] = []
        for name, entities in _map_entities(list(maps)).items():
            if np.isnan(maps[name].t.data).all():
                warn(f"The design cannot determine the whole-brain map of {name}.")
                continue
            entities["desc"] = f"{inputs.study} {name.kind}"
            metadata = {"Map": asdict(name), "DegreesOfFreedom": maps[name].dof}
            for stat, image in (("t", maps[name].t), ("effect", maps[name].effect)):
                path = write_image(self.path(f"{stat}-{len(effects)}.nii.gz"), image)
                self.publish(
                    path, "statmap", f"{stat}_map", metadata=metadata, stat=stat, **entities
                )
            effects.append(path)
        self._publish_seed_region(to_mni)
        self.describe(
            f"For whole-brain gPPI, the unsmoothed time courses of {' and '.join(names)}, their "
            "interactions with each condition and their product were added to the task model, "
            f"which was fitted to the data in MNI space ({inputs.voxel_mm:g} mm voxels, "
            f"{inputs.fwhm_mm:g} mm FWHM smoothing)."
        )
        return {"effects": effects}

    def _publish_seed_region(self, to_mni: MniResampler) -> None:
        region = Regions.load(self.inputs.regions)[self.inputs.seed_region]
        share = np.nan_to_num(to_mni(region.astype(np.float32)))
        mask = Image((share > share.max() / 4).astype(np.uint8), to_mni.grid.affine)
        path = write_image(self.path("seed.nii.gz"), mask)
        self.publish(path, "mask", "seed_mask", space=MNI_SPACE, desc=f"{self.inputs.study} seed")


class _GroupInputs(StepInputs):
    maps = traits.List(
        traits.Dict,
        mandatory=True,
        desc="for each participant and map: participant, kind, seeds, contrast, effect, t, dof",
    )
    seed_masks = traits.List(
        File(exists=True), mandatory=True, desc="the seed regions in MNI space"
    )
    voxel_p = traits.Float(0.001, usedefault=True, desc="two-sided p that forms clusters")
    alpha = traits.Float(0.05, usedefault=True, desc="family-wise error rate of each map")
    permutations = traits.Int(5000, usedefault=True, desc="sign patterns to draw")
    seed = traits.Int(0, usedefault=True, desc="seed of the sign patterns")


class _GroupOutputs(StepOutputs):
    clusters = File(exists=True, desc="the clusters of all maps")


class GroupGppiMaps(Step):
    """Test each whole-brain map across participants, by cluster extent under sign flips."""

    input_spec = _GroupInputs
    output_spec = _GroupOutputs

    def compute(self) -> dict[str, Any]:
        members: dict[MapName, list[dict[str, Any]]] = {}
        for entry in self.inputs.maps:
            name = MapName(entry["kind"], tuple(entry["seeds"]), entry["contrast"])
            members.setdefault(name, []).append(entry)
        tables = list(_test_maps(self, members))
        if not tables:
            return {}
        path = write_table(self.path("clusters.tsv"), pd.concat(tables))
        self.describe(
            f"Group maps were thresholded at p < {self.inputs.voxel_p:g} (two-sided), and each "
            f"map's family-wise error was controlled at {self.inputs.alpha:g} by comparing cluster "
            "extent with the largest clusters under sign flips of the participants (up to "
            f"{self.inputs.permutations} patterns).",
            NICHOLS_2002,
        )
        return {"clusters": self.publish(path, "clusters", space=MNI_SPACE, desc="gppi")}


def _test_maps(step: Step, members: dict[MapName, list[dict[str, Any]]]) -> Iterator[pd.DataFrame]:
    masks = [read_image(path) for path in step.inputs.seed_masks]
    seed_region = Image(np.any([mask.data > 0 for mask in masks], axis=0), masks[0].affine)
    for name, entities in _map_entities(sorted(members, key=MapName.order)).items():
        if len(members[name]) < _FEWEST_PARTICIPANTS:
            _show_untested(step, name, members[name])
            continue
        effects = np.stack([read_image(entry["effect"]).data for entry in members[name]])
        test = sign_flip_clusters(
            effects,
            step.inputs.voxel_p,
            min_participants=max(_FEWEST_PARTICIPANTS, -(-len(effects) // 2)),
            n_draws=step.inputs.permutations,
            seed=step.inputs.seed,
        )
        table = describe_clusters(test, seed_region, step.inputs.alpha)
        _publish_maps(step, name, test, seed_region, entities)
        _show_test(step, name, test, table, seed_region, len(effects))
        front = {"kind": name.kind, "seed": ", ".join(name.seeds), "contrast": name.contrast}
        yield table.assign(**front)[[*front, *table.columns]]


def _publish_maps(
    step: Step, name: MapName, test: ClusterTest, space: Image, entities: dict[str, Any]
) -> None:
    surviving = np.where(test.significant(step.inputs.alpha), test.labels, 0)
    for stat, values in (("t", test.t), ("n", test.n), ("clusters", surviving)):
        path = step.path(f"{name.kind}-{entities['seed']}-{entities['contrast']}-{stat}.nii.gz")
        write_image(path, Image(values.astype(np.float32), space.affine))
        metadata = {"Map": asdict(name)}
        step.publish(path, "statmap", metadata=metadata, stat=stat, desc=name.kind, **entities)


def _show_test(
    step: Step, name: MapName, test: ClusterTest, table: pd.DataFrame, space: Image, n: int
) -> None:
    voxel_p, alpha = step.inputs.voxel_p, step.inputs.alpha
    shown = test.significant(alpha)
    text = f"{n} participants. Clusters at p < {voxel_p:g} with a family-wise p ≤ {alpha:g}."
    if test.smallest_p > alpha:
        warn(f"With {n} participants no cluster can reach a family-wise p of {alpha:g}.")
        shown = test.labels > 0
        text = f"Voxels at p < {voxel_p:g}, uncorrected: {n} participants are too few to correct."
    elif not shown.any():
        text = f"No cluster at p < {voxel_p:g} has a family-wise p ≤ {alpha:g} (n = {n})."
    if name.kind == "difference":
        text += " Veins flatten an upper seed's slopes, which alone can give a difference."
    figure = None
    if shown.any() or name.kind == "interaction":
        figure = _plot(step, Image(test.t, space.affine), shown, str(name))
    rows = table.loc[table["significant"], _SHOWN_COLUMNS]
    step.show(f"Whole-brain gPPI: {name}", figure, rows if len(rows) else None, text)


def _show_untested(step: Step, name: MapName, entries: list[dict[str, Any]]) -> None:
    warn(f"A whole-brain map needs {_FEWEST_PARTICIPANTS} participants for a group test.")
    for entry in entries if name.kind == "interaction" else []:
        t_map = read_image(entry["t"])
        shown = np.abs(t_map.data) > stdtrit(entry["dof"], 1 - step.inputs.voxel_p / 2)
        title = f"{name}, {entry['participant']}"
        text = f"One participant's t map at p < {step.inputs.voxel_p:g}, uncorrected."
        step.show(f"Whole-brain gPPI: {title}", _plot(step, t_map, shown, title), text=text)


def _plot(step: Step, t_map: Image, shown: Any, title: str) -> Any:
    number = len(list(step.path("").glob("map-*.png")))
    return plot_brain_map(t_map, step.path(f"map-{number}.png"), "t", shown, title)


def _map_entities(names: list[MapName]) -> dict[MapName, dict[str, Any]]:
    seeds = distinct_labels(" ".join(name.seeds) for name in names)
    contrasts = distinct_labels(name.contrast for name in names if name.contrast)
    return {
        name: {
            "space": MNI_SPACE,
            "seed": seeds[" ".join(name.seeds)],
            "contrast": contrasts.get(name.contrast),
        }
        for name in names
    }
