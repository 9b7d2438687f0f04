"""The vaso-trials study of one participant: response maps, regions, and trial averages."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from laminarflow.analyses.trials.analysis import (
    TRIAL_KEYS,
    average_vaso_trials,
    trial_clock,
    trial_questions,
    trials_among,
)
from laminarflow.analyses.trials.averages import (
    SIGNALS,
    TrialClock,
)
from laminarflow.analyses.trials.maps import ResponseMaps, SeriesRun, response_maps
from laminarflow.analyses.trials.regions import THICKEST_CORTEX_MM, choose_patch, describe_regions
from laminarflow.analyses.trials.summary import TrialQuestions, layer_bins
from laminarflow.depth.extraction.model import DepthModel
from laminarflow.depth.smoothing import smooth_within_layers
from laminarflow.functional.confounds.nuisance import Nuisance
from laminarflow.functional.vaso.layout import VasoLayout
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.interfaces.stages.doubtful_cortex import report_doubts
from laminarflow.interfaces.stages.functional_regions import publish_regions
from laminarflow.interfaces.stages.localizer import LocalizerInputs, load_localizer
from laminarflow.io.bids.names import as_label
from laminarflow.io.events import read_events
from laminarflow.io.grids import Image, resample
from laminarflow.io.images import read_image, write_image
from laminarflow.io.tables import write_table
from laminarflow.regions.functional.choice import overlap_between_runs
from laminarflow.regions.functional.plan import CIRCULAR
from laminarflow.regions.masks import Regions
from laminarflow.report.references import FINN_2019
from laminarflow.report.studies.trials import UNITS, course_figure, map_figure, trial_profile_figure
from laminarflow.report.style import save_figure
from laminarflow.stats.glm_maps import fit_task_maps
from laminarflow.study.studies.profile import TaskModelSettings
from laminarflow.study.studies.trials import VasoTrialsSettings
from laminarflow.typing import NDArray

_FINE_DEPTH = 2
_CHOSEN_BY = {
    "other-runs": "BOLD response of all trials together in the other runs, for each run in turn",
    "localizer": "t value of a separate localizer",
    "same-runs": "BOLD response of all trials together. That is independent of the differences "
    "between trial types, but circular for their responses",
}


class _TrialInputs(StepInputs):
    layouts = traits.List(File(exists=True), mandatory=True, desc="each run's pairs and times")
    nuisance = traits.List(File(exists=True), mandatory=True, desc="each run's noise model")
    events = traits.List(File(exists=True), mandatory=True, desc="each run's events")
    settings = traits.Dict(usedefault=True, desc="the settings of `average_vaso_trials`")


def _on_screen(step: Step, figure: Any) -> Path:
    """Save a participant's figure without the PDF that the group's figures get."""
    number = len(list(step.path("").glob("figure-*.png")))
    return save_figure(figure, step.path(f"figure-{number}.png"), for_print=False)


def _model(inputs: Any) -> tuple[VasoTrialsSettings, TrialClock, TrialQuestions]:
    model = TRIAL_KEYS.check(inputs.settings)
    clock = trial_clock(model, VasoLayout.load(inputs.layouts[0]).pair_tr)
    return model, clock, trial_questions(model)


def _series_runs(inputs: Any, trial_types: list[str]) -> list[SeriesRun]:
    files = inputs.nulled, inputs.series, inputs.layouts, inputs.nuisance, inputs.events
    return [
        SeriesRun(
            nulled,
            other,
            VasoLayout.load(layout),
            Nuisance.load(noise),
            trials_among(read_events(events), trial_types),
        )
        for nulled, other, layout, noise, events in zip(*files, strict=True)
    ]


class _MapInputs(_TrialInputs, LocalizerInputs):
    run_entities = traits.List(traits.Dict, mandatory=True, desc="each run's BIDS entities")
    series = traits.List(File(exists=True), mandatory=True, desc="each run's not-nulled series")
    nulled = traits.List(File(exists=True), mandatory=True, desc="each run's nulled series")
    depth_model = File(exists=True, mandatory=True, desc="cortical depth in each voxel")
    regions = File(exists=True, mandatory=True, desc="the regions as given")
    t1epi = File(exists=True, mandatory=True, desc="background of the figures")
    reference = File(exists=True, desc="the mean functional image; with `doubts`")
    doubts = File(exists=True, desc="the map of doubtful cortex")
    select_radius_mm = traits.Float(desc="narrow each region to a patch of this radius")
    chosen_on = traits.Enum(*_CHOSEN_BY, usedefault=True, desc="the data that choose the patch")
    localizer_contrast = traits.Str(desc="the localizer's map; by default its conditions' mean")
    fwhm_mm = traits.Float(0.0, usedefault=True, desc="smoothing of the maps within layers")
    upsample = traits.Int(1, usedefault=True, desc="how many times finer the maps' grid is")
    n_layers = traits.Int(mandatory=True, desc="the layers to smooth within")


class _MapOutputs(StepOutputs):
    regions = File(exists=True, desc="the regions to analyse, in any run")
    run_regions = traits.List(File(exists=True), desc="the same, as each run is measured in them")


class MapTrials(Step):
    """Map each contrast by period, and settle the regions to analyse."""

    input_spec = _MapInputs
    output_spec = _MapOutputs

    def compute(self) -> dict[str, Any]:
        inputs = self.inputs
        settings, clock, questions = _model(inputs)
        runs = _series_runs(inputs, settings.trial_types)
        maps = response_maps(
            runs, clock, questions.periods, settings.interpolation, settings.equalise_runs
        )
        model = DepthModel.load(inputs.depth_model)
        regions, patches = Regions.load(inputs.regions), _patches(self, maps, model)
        if patches:
            union = {name: np.any([own[name] for own in patches], axis=0) for name in regions}
            regions = Regions(union, regions.grid)
            report_doubts(self, regions, "vasoTrials")
        cortex = model.depth_image().data > 0
        table = describe_regions(regions, cortex, maps.covered)
        table["chosen_on"] = inputs.chosen_on if patches else "anatomy"
        table["circular"] = table["chosen_on"] == "same-runs"
        table["overlap"] = [overlap_between_runs(x, [own[x] for own in patches]) for x in regions]
        path = write_table(self.path("regions.tsv"), table)
        self.publish(path, "regions", role="trial_regions", desc="vasoTrials")
        self.show("Regions and the slab's edge", table=table, quality=True)
        effects = maps.effects(questions)
        shown = {signal: _publish_maps(self, signal, effects[signal], model) for signal in SIGNALS}
        for name in table.loc[table["n_voxels"] > 0, "roi"]:
            figure = map_figure(shown, read_image(inputs.t1epi), regions[name], cortex)
            text = "One slice of the slab over T1-EPI, unthresholded, with the region in green."
            self.show(f"{name}: response maps", _on_screen(self, figure), text=text)
        # Both contrasts must average the very same voxels, and so must runs that share a region.
        shared, *own = ({k: x & maps.covered for k, x in m.items()} for m in (regions, *patches))
        with_trials = [number for number, run in enumerate(runs) if len(run.events)]
        by_run = dict(zip(with_trials, own, strict=True)) if len(own) > 1 else {}
        return publish_regions(self, Regions(shared, regions.grid), by_run, "vasoTrials", None)


def _publish_maps(
    step: Step, signal: str, effects: dict[tuple[str, str], Any], model: DepthModel
) -> dict[str, Any]:
    """Write the maps smoothed within layers; return them on the functional grid, by title."""
    shown: dict[str, Any] = {}
    depth = model.depth_image(step.inputs.upsample)
    # A layer much thinner than a voxel has no neighbours to be smoothed with.
    resolved = int(np.ceil(THICKEST_CORTEX_MM / depth.grid.voxel_size.min()))
    n_layers = model.drawn_layers or min(step.inputs.n_layers, resolved)
    for (name, period), values in effects.items():
        image = Image(values, model.grid.affine)
        if np.isfinite(values).any():
            image = smooth_within_layers(image, depth, n_layers, step.inputs.fwhm_mm)
        path = write_image(step.path(f"{signal}-{len(shown)}.nii.gz"), image)
        metadata = {"Contrast": name, "Period": period, "Units": UNITS[signal]}
        entities = {"contrast": as_label(f"{name} {period}"), "stat": "effect", "desc": signal}
        step.publish(path, "statmap", metadata=metadata, **entities)
        shown[f"{name}, {period}"] = resample(image, model.grid, order=0).data
    if step.inputs.fwhm_mm:
        step.describe(
            f"Maps, for display only, were smoothed within {n_layers} layers "
            f"({step.inputs.fwhm_mm:g} mm FWHM)."
        )
    return shown


def _patches(step: Step, maps: ResponseMaps, model: DepthModel) -> list[dict[str, NDArray]]:
    """The narrowed regions: for each run with trials, or once for all, or not at all."""
    inputs, radius = step.inputs, step.given("select_radius_mm")
    if radius is None:
        return []
    step.describe(
        f"Each region was narrowed to the cortical columns within {radius:g} mm of the peak "
        f"{_CHOSEN_BY[inputs.chosen_on]}."
    )
    regions, depth = Regions.load(inputs.regions), model.depth_image()
    if inputs.chosen_on == "other-runs":
        scores = [maps.pooled_bold_without(run) for run in range(len(maps.run_bold))]
    elif inputs.chosen_on == "localizer":
        task, series = load_localizer(inputs, TaskModelSettings.model_validate({}))
        contrast = step.given("localizer_contrast") or dict.fromkeys(task.design.conditions, 1.0)
        fit = fit_task_maps(series, task.design, {"": contrast}, depth)
        scores = [np.where(maps.covered, fit.t[""], np.nan)]
    else:
        scores = [maps.pooled_bold()]
    fine = model.depth_image(_FINE_DEPTH)
    return [
        {
            name: choose_patch(Image(score, depth.affine), within, depth, fine, radius)
            for name, within in regions.items()
        }
        for score in scores
    ]


class _AverageInputs(_TrialInputs):
    tables = traits.List(File(exists=True), mandatory=True, desc="not-nulled depth tables")
    nulled_tables = traits.List(File(exists=True), mandatory=True, desc="nulled depth tables")
    run_names = traits.List(traits.Str, mandatory=True, desc="the runs' names, for messages")
    circular = traits.Bool(False, usedefault=True, desc="whether these runs chose the regions")


class _AverageOutputs(StepOutputs):
    averages = File(exists=True, desc="VASO and BOLD by region, depth, trial type and time")


def describe_bins(n_layers: int, gap: float) -> str:
    """Which layers the two bins hold, as a sentence."""
    deep, superficial = (
        f"layer {layers[0]}" if len(layers) == 1 else f"layers {layers[0]} to {layers[-1]}"
        for layers in layer_bins(n_layers, gap).values()
    )
    return f"The deep bin is {deep} and the superficial bin {superficial} of {n_layers}."


class AverageTrials(Step):
    """Average a participant's trials by depth, and correct VASO for BOLD."""

    input_spec = _AverageInputs
    output_spec = _AverageOutputs

    def compute(self) -> dict[str, Any]:
        inputs = self.inputs
        settings, clock, questions = _model(inputs)
        tables = average_vaso_trials(
            inputs.nulled_tables,
            inputs.tables,
            inputs.events,
            layouts=inputs.layouts,
            confounds=[Nuisance.load(path) for path in inputs.nuisance],
            run_names=inputs.run_names,
            **inputs.settings,
        )
        paths = {
            name: write_table(self.path(f"{name}.tsv"), table.assign(circular=inputs.circular))
            for name, table in tables.items()
        }
        for name, path in paths.items():
            self.publish(
                path, "stats", role=f"trial_{name}", desc=f"vaso {name}", metadata={"Units": UNITS}
            )
        bins = describe_bins(tables["trials"]["depth"].max(), questions.gap)
        self._describe_method(clock, settings.division, bins)
        for roi, courses in tables["courses"].groupby("roi"):
            text = "Means with 95% intervals over trials."
            text += f" The region {CIRCULAR}." * inputs.circular
            figure = self._marked(course_figure(courses, questions.periods))
            self.show(f"{roi}: time courses", figure, text=f"{text} {bins}")
            profiles = tables["profiles"][tables["profiles"]["roi"] == roi]
            figure = self._marked(trial_profile_figure(profiles))
            self.show(f"{roi}: depth profiles", figure, text=text)
        return {"averages": paths["averages"]}

    def _marked(self, figure: Any) -> Path:
        if self.inputs.circular:
            figure.text(0.005, 0.01, "(circular)", weight="bold")
        return _on_screen(self, figure)

    def _describe_method(self, clock: TrialClock, division: str, bins: str) -> None:
        resting = ", ".join(f"{time:g}" for time in clock.times[clock.at_baseline])
        self.describe(
            f"Trials were averaged without a haemodynamic model, at time points {clock.step:g} s "
            "apart to which both contrasts were interpolated (Finn et al., 2019). Each layer's "
            f"nulled signal was divided by its not-nulled signal {division} averaging. "
            "BOLD is given as percent change, and VASO as -100 times the change of that ratio, "
            f"against the time points {resting} s pooled over trial types. {bins}",
            FINN_2019,
        )
