"""Regions chosen by rule from a participant's first-level t maps."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from laminarflow.analyses.arguments import stacked
from laminarflow.depth.extraction.model import DepthModel
from laminarflow.errors import warn
from laminarflow.functional.smoothing import Smoother
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.interfaces.stages.cortex_inputs import CortexInputs, cortex_source
from laminarflow.interfaces.stages.doubtful_cortex import report_doubts
from laminarflow.interfaces.stages.localizer import LocalizerInputs, load_localizer
from laminarflow.interfaces.task_model import (
    TaskInputs,
    TaskModel,
    distinct_labels,
    load_task,
    named_files,
)
from laminarflow.io.grids import Grid, Image
from laminarflow.io.images import read_image, read_mask, write_image
from laminarflow.io.tables import write_table
from laminarflow.regions.functional.choice import (
    ChosenRegion,
    Cortex,
    choose_planned_region,
    describe_choice,
)
from laminarflow.regions.functional.plan import CIRCULAR, RegionPlan
from laminarflow.regions.masks import Regions
from laminarflow.report.overlays import plot_contours
from laminarflow.report.references import SHAROH_2019
from laminarflow.stats.glm_maps import TaskMaps, fit_task_maps
from laminarflow.study.areas import area_name
from laminarflow.typing import NDArray

_TABLE_TEXT = (
    "chosen_on names the data that chose each region; a circular one was chosen on the data that "
    "it is measured in. Where each run has its own region, the figures are means over the runs, "
    "and overlap is their agreement, from 0 to 1. favours lists the tested contrasts that the "
    "rules treat unevenly. The t values are those of the choosing data."
)


class _Inputs(TaskInputs, LocalizerInputs, CortexInputs):
    series = traits.List(File(exists=True), mandatory=True, desc="the realigned runs")
    run_entities = traits.List(traits.Dict, mandatory=True, desc="each run's BIDS entities")
    reference = File(exists=True, mandatory=True, desc="the functional reference image")
    brain_mask = File(exists=True, mandatory=True, desc="the functional brain mask")
    depth_model = File(exists=True, mandatory=True, desc="the depths inside each functional voxel")
    regions = File(exists=True, mandatory=True, desc="the anatomical regions")
    doubts = File(exists=True, desc="the map of doubtful cortex")
    left_out = File(exists=True, desc="a mask of the cortex that no region may hold")
    plans = traits.Dict(
        traits.Str, traits.Instance(RegionPlan), mandatory=True, desc="how to choose each region"
    )
    replaced = traits.List(traits.Str, usedefault=True, desc="anatomical regions to leave out")


class _Outputs(StepOutputs):
    regions = File(exists=True, desc="the functional regions of any run, then the anatomical ones")
    run_regions = traits.List(File(exists=True), desc="the same, as each run is measured in them")
    choices = File(exists=True, desc="each functional region's threshold, size and composition")
    around_peaks = traits.List(File(exists=True), desc="each run's peak regions, at every area")


def publish_regions(
    step: Step, union: Regions, by_run: dict[int, dict[str, NDArray]], desc: str, role: str | None
) -> dict[str, Any]:
    """Publish the regions, and those of each run that has its own masks in ``by_run``."""
    metadata = {"Regions": union.names}
    shared = step.publish(
        union.save(step.path("regions.nii.gz")), "mask", role, metadata=metadata, desc=desc
    )
    paths: list[Path] = [shared] * len(step.inputs.run_entities)
    for run, own in by_run.items():
        path = Regions({**union, **own}, union.grid).save(step.path(f"regions-{run}.nii.gz"))
        named = {**step.inputs.run_entities[run], "desc": desc}
        paths[run] = step.publish(path, "mask", metadata=metadata, **named)
    return {"regions": shared, "run_regions": paths}


class ChooseFunctionalRegions(Step):
    """Fit the task in every voxel of the scan's own space, and choose regions from the t maps."""

    input_spec = _Inputs
    output_spec = _Outputs
    threaded = True

    def compute(self) -> dict[str, Any]:
        inputs, task = self.inputs, load_task(self.inputs)
        anatomical = Regions.load(inputs.regions)
        chosen = dict(_chosen_regions(self, task, anatomical))
        by_run: dict[int, dict[str, NDArray]] = {}
        for name, plan in inputs.plans.items():
            self.describe(
                describe_choice(name, plan), *[SHAROH_2019] * (not plan.settings.area_mm2)
            )
            if task and len(chosen[name].masks) > 1:
                for run, mask in zip(task.runs, chosen[name].masks, strict=True):
                    by_run.setdefault(run, {})[name] = mask
        masks = {name: chosen[name].union for name in inputs.plans}
        choices = pd.DataFrame([chosen[name].summary for name in inputs.plans])
        self._show(masks, choices)
        report_doubts(
            self, {name: mask for name, mask in masks.items() if mask.any()}, inputs.study
        )
        masks |= {name: anatomical[name] for name in anatomical if name not in inputs.replaced}
        desc, table = f"{inputs.study} regions", write_table(self.path("choices.tsv"), choices)
        self.publish(table, "choices", "region_choices", desc=desc)
        regions = Regions(masks, anatomical.grid)
        outputs = {"choices": table, "around_peaks": _save_areas(self, chosen, task, regions.grid)}
        return outputs | publish_regions(self, regions, by_run, desc, "regions")

    def _show(self, masks: dict[str, NDArray], choices: pd.DataFrame) -> None:
        reference = read_image(self.inputs.reference)
        outlines = {
            name + " (circular)" * self.inputs.plans[name].circular: Image(mask, reference.affine)
            for name, mask in masks.items()
            if mask.any()
        }
        figure = plot_contours(reference, outlines, self.path("regions.png")) if outlines else None
        self.show("Functional regions", figure, table=choices, text=_TABLE_TEXT)


def _chosen_regions(
    step: Step, task: TaskModel | None, anatomical: Regions
) -> Iterator[tuple[str, ChosenRegion]]:
    """Regions that share their runs and their smoothing share one reading of the series."""
    inputs, brain = step.inputs, read_mask(step.inputs.brain_mask)
    left_out = read_image(inputs.left_out).data > 0 if step.given("left_out") else np.False_
    cortex = Cortex(
        DepthModel.load(inputs.depth_model), brain.data & ~left_out, cortex_source(step)
    )
    groups: dict[tuple[bool, float], dict[str, RegionPlan]] = {}
    within: dict[str, NDArray | bool] = {}
    for name, plan in inputs.plans.items():
        groups.setdefault((plan.chosen_on == "localizer", plan.settings.fwhm_mm), {})[name] = plan
        within[name] = anatomical[plan.settings.within] if plan.settings.within else True
    for (on_localizer, fwhm_mm), plans in groups.items():
        if on_localizer:
            own, series = load_localizer(inputs, inputs.model)
        else:
            assert task is not None  # runs without events are refused when the graph is built
            own, series = task, task.select(inputs.series)
        searched = [
            np.logical_or(*cortex.search_space(plan, within[name]))
            for name, plan in plans.items()
            if plan.chosen_on == "other-runs" and not plan.lacking
        ]
        maps = fit_task_maps(
            series,
            own.design,
            {key: weights for plan in plans.values() for key, weights in plan.maps.items()},
            brain,
            own.model.noise,
            Smoother(brain.data, brain.grid.voxel_size, fwhm_mm) if fwhm_mm else None,
            np.any(searched, axis=0) if searched else None,
        )
        _publish_t_maps(step, maps, f"{inputs.study}{' localizer' * on_localizer}", fwhm_mm)
        for name, plan in plans.items():
            yield name, choose_planned_region(name, plan, maps, cortex, within[name])


def _save_areas(
    step: Step, chosen: dict[str, ChosenRegion], task: TaskModel | None, grid: Grid
) -> list[Path] | None:
    """For each run, the regions around a peak at all their areas."""
    sized = {
        area_name(name, area): masks
        for name, region in chosen.items()
        for area, masks in region.by_area.items()
    }
    if not sized or task is None:
        return None
    paths = []
    for run in range(len(step.inputs.series)):
        fold = task.runs.index(run) if run in task.runs else 0
        own = {name: masks[fold if len(masks) > 1 else 0] for name, masks in sized.items()}
        paths.append(Regions(own, grid).save(step.path(f"areas-{run}.nii.gz")))
    return paths


def _publish_t_maps(step: Step, maps: TaskMaps, source: str, fwhm_mm: float) -> None:
    desc = f"{source} fwhm {fwhm_mm:g}".replace(".", "p")
    for name, label in distinct_labels(maps.t).items():
        image = Image(maps.t[name], maps.t.grid.affine)
        path = write_image(step.path(f"t-{label}-{desc.replace(' ', '-')}.nii.gz"), image)
        metadata = {"Contrast": name, "DegreesOfFreedom": maps.dof, "FWHM": fwhm_mm}
        step.publish(path, "statmap", metadata=metadata, contrast=label, stat="t", desc=desc)


class _ListInputs(StepInputs):
    participants = traits.List(traits.Str, mandatory=True, desc="the participants' names")
    choices = traits.List(File(exists=True), mandatory=True, desc="each participant's choices")
    circular = traits.List(traits.Str, usedefault=True, desc="regions that are circular for anyone")


class ListRegionChoices(Step):
    """Put what was chosen for every participant into one table of the group's report."""

    input_spec = _ListInputs
    trivial = True

    def compute(self) -> dict[str, Any]:
        choices = stacked(named_files(self.inputs.participants, self.inputs.choices))
        # The first release wrote neither column, and always chose on the analysed runs.
        known = choices.get("chosen_on", pd.Series(index=choices.index, dtype=object))
        choices["chosen_on"] = known.where(known.notna(), "same-runs")
        choices["circular"] = choices["chosen_on"] == "same-runs"
        for name in self.inputs.circular:
            warn(f"For some or all participants, the region {name} {CIRCULAR}.")
        uneven = choices.reindex(columns=["roi", "favours"]).dropna().drop_duplicates()
        for name, favours in uneven[uneven["favours"] != "none"].to_numpy():
            warn(f"The rules of the region {name} favour {favours}, which biases that test.")
        self.publish(write_table(self.path("choices.tsv"), choices), "choices", desc="regions")
        self.show("Functional regions", table=choices, text=_TABLE_TEXT)
        return {}
