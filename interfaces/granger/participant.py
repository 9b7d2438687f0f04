"""The Granger study's steps for one participant."""

from collections.abc import Iterator
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, InputMultiObject, traits

from laminarflow.analyses.granger.analysis import GRANGER_KEYS, depth_granger, granger_model
from laminarflow.analyses.granger.fluctuations import fluctuations
from laminarflow.analyses.granger.maps import block_volumes, causality_maps, voxels_to_read
from laminarflow.analyses.granger.networks import area_weights
from laminarflow.analyses.granger.tables import GrangerModel, contrast_name
from laminarflow.errors import InputError, warn
from laminarflow.functional.confounds.nuisance import Nuisance
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.io.bids.spaces import MNI_SPACE
from laminarflow.io.events import read_events
from laminarflow.io.files import atomic_path
from laminarflow.io.grids import Image
from laminarflow.io.images import read_mask, write_image
from laminarflow.io.series import iter_volumes
from laminarflow.io.tables import depth_columns, read_timeseries, write_table
from laminarflow.regions.masks import Regions
from laminarflow.registration.mni import MniResampler
from laminarflow.registration.transforms.chains import TransformChain
from laminarflow.report.matrices import plot_matrices
from laminarflow.report.references import KOKAL_2010
from laminarflow.report.studies.granger import condition_label
from laminarflow.stats.design import build_design
from laminarflow.stats.glm_maps import fit_series
from laminarflow.typing import FloatArray

HAUFE_2013 = (
    "Haufe S, Nikulin VV, Müller KR, Nolte G (2013). A critical assessment of connectivity "
    "measures for EEG data: a simulation study. NeuroImage 64, 120–133."
)
_BASELINE = "\0baseline"  # no condition can have this name


def area_role(condition: str) -> str:
    return f"area of {condition}"


def describe_model(model: GrangerModel) -> str:
    measure = {
        "ratio": "the ratio of their residual standard deviations",
        "geweke": "the log ratio of their residual variances",
    }[model.measure]
    removed = {
        "free": ", each block's own response size and each condition's mean response in a free "
        "shape (cubic splines)",
        "canonical": " and each condition's canonical response",
        "none": "",
    }[model.responses]
    reversal = " It was reported as half its difference from that of the time-reversed series."
    return (
        f"The noise terms{removed} were regressed out. "
        f"Restricted and full autoregressive models of order {model.order}, with a constant for "
        f"each block, were fitted per condition from {model.skip:g} s after each block's onset to "
        f"its end, with no lag across a block, run or censored volume, and compared by {measure}. "
        "Differential Granger causality (dGC) is source to target minus target to source."
    ) + reversal * model.time_reversal


def _describe_and_doubt(step: Step, model: GrangerModel) -> None:
    step.describe(describe_model(model), KOKAL_2010, *[HAUFE_2013] * model.time_reversal)
    if model.responses != "free":
        warn(
            "The task responses are not removed in a free shape, so one that adapts can fake a "
            'direction. Set responses = "free" under [granger].',
            severe=True,
        )
    if not model.time_reversal:
        warn(
            "Without time reversal, the less noisy of two correlated regions seems to drive the "
            "other. Set time_reversal = true under [granger].",
            severe=True,
        )


class _RunInputs(StepInputs):
    nuisance = InputMultiObject(File(exists=True), mandatory=True, desc="each run's noise model")
    events = InputMultiObject(File(exists=True), mandatory=True, desc="each run's events")
    conditions = traits.List(traits.Str, mandatory=True, desc="the block conditions")


def _events_and_noise(inputs: Any) -> tuple[list[pd.DataFrame], list[Nuisance]]:
    return list(map(read_events, inputs.events)), list(map(Nuisance.load, inputs.nuisance))


class _SeriesInputs(_RunInputs):
    series = InputMultiObject(File(exists=True), mandatory=True, desc="the realigned runs")
    brain_mask = File(exists=True, mandatory=True, desc="on the functional grid")
    mni_to_func = File(exists=True, mandatory=True, desc="maps MNI points to the functional grid")
    voxel_mm = traits.Float(2.0, usedefault=True, desc="voxel size in MNI space")
    fwhm_mm = traits.Float(8.0, usedefault=True, desc="smoothing of the maps")


class _AreaInputs(_SeriesInputs):
    predictors = traits.Dict(usedefault=True, desc="the trial types that make up a condition")
    baseline = traits.List(traits.Str, usedefault=True, desc="trial types to leave unmodelled")
    merge_gap = traits.Either(None, traits.Float, usedefault=True, desc="joins events into blocks")


class _AreaOutputs(StepOutputs):
    areas = traits.List(File(exists=True), desc="a map in MNI space for each condition")


class PredictorAreas(Step):
    """Map the area under each condition's fitted predictors, smoothed, in MNI space.

    Least squares, resampling and smoothing are all linear, so treating the few fitted maps gives
    what fitting the smoothed series would.
    """

    input_spec = _AreaInputs
    output_spec = _AreaOutputs

    def compute(self) -> dict[str, Any]:
        inputs = self.inputs
        events = [read_events(path) for path in inputs.events]
        parts = {c: inputs.predictors.get(c, [c]) for c in inputs.conditions}
        modelled = {name for names in parts.values() for name in names}
        unmodelled = {*inputs.baseline, *inputs.predictors} - modelled
        design = build_design(
            events, [Nuisance.load(p) for p in inputs.nuisance], baseline=unmodelled
        )
        weights = {c: area_weights(design, events, c, parts[c], inputs.merge_gap) for c in parts}
        contrasts: dict[str, Any] = {c: w for c, w in weights.items() if w}
        mask = read_mask(inputs.brain_mask)
        contrasts[_BASELINE] = design.baseline_weights()
        fitted = fit_series(inputs.series, design, contrasts, mask, "ols")
        percent = 100 / np.nanmean(fitted.pop(_BASELINE).effect.data[mask.data > 0])
        to_mni = MniResampler(
            mask, TransformChain.load(inputs.mni_to_func), inputs.voxel_mm, inputs.fwhm_mm
        )
        areas: list[Any] = []
        for condition, maps in fitted.items():
            image = Image(to_mni(percent * maps.effect.data), to_mni.grid.affine)
            areas.append(
                self.publish(
                    write_image(self.path(f"area-{len(areas)}.nii.gz"), image),
                    "statmap",
                    area_role(condition),
                    metadata={
                        "Units": "percent of the brain's mean signal times seconds, per block"
                    },
                    space=MNI_SPACE,
                    contrast=condition_label(condition),
                    stat="effect",
                    desc="grangerArea",
                )
            )
        self.describe(
            "Each condition's activation was summarised by the area under its fitted GLM "
            f"predictors per block, in MNI space and smoothed by {inputs.fwhm_mm:g} mm FWHM.",
            KOKAL_2010,
        )
        return {"areas": areas}


class _MapInputs(_SeriesInputs):
    sources = File(exists=True, desc="the source masks in MNI space; unset if there is none")
    targets = File(exists=True, mandatory=True, desc="the target masks in MNI space")
    contrasts = traits.List(usedefault=True, desc="the pairs of conditions that will be compared")
    model = traits.Instance(GrangerModel, mandatory=True, desc="how causality is measured")
    label = traits.Str(mandatory=True, desc="the participant's name in messages")


class _MapOutputs(StepOutputs):
    maps = File(exists=True, desc="arrays (source voxels, target voxels), named by `map_key`")


def map_key(source: int, condition: int) -> str:
    return f"source{source}_condition{condition}"


class CausalityMaps(Step):
    """Map one participant's dGC from every source voxel, on unsmoothed data in MNI space."""

    input_spec = _MapInputs
    output_spec = _MapOutputs

    def compute(self) -> dict[str, Any]:
        # Unlike np.savez, this holds one source's maps at a time.
        with atomic_path(self.path("maps.npz")) as partial, ZipFile(partial, "w") as archive:
            for key, maps in self._maps() if self.given("sources") else ():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as stream:
                    np.save(stream, maps)
        _describe_and_doubt(self, self.inputs.model)
        return {"maps": self.path("maps.npz")}

    def _maps(self) -> Iterator[tuple[str, FloatArray]]:
        inputs = self.inputs
        events, nuisances = _events_and_noise(inputs)
        try:
            blocks = inputs.model.blocks(events, nuisances, inputs.conditions, inputs.label)
        except InputError as error:
            warn(f"{error} This participant is left out of the maps.", severe=True)
            return
        inputs.model.warn_if_unequal(blocks, inputs.contrasts)
        sources = list(Regions.load(inputs.sources).values())
        target = np.any(list(Regions.load(inputs.targets).values()), axis=0)
        smoothing = inputs.voxel_mm, inputs.fwhm_mm
        to_mni = MniResampler(
            read_mask(inputs.brain_mask), TransformChain.load(inputs.mni_to_func), inputs.voxel_mm
        )
        voxels = voxels_to_read(sources, target, *smoothing) & to_mni.coverage
        indices = np.flatnonzero(voxels)
        runs = (
            np.array([to_mni(volume).take(indices) for volume in iter_volumes(path)])
            for path in inputs.series
        )
        kept, model = block_volumes(blocks), inputs.model
        courses = fluctuations(runs, events, nuisances, model.responses, model.merge_gap, kept)
        for index, source in enumerate(sources):
            for condition, numbers in blocks.items():
                maps = causality_maps(
                    courses, voxels, source, target, numbers[kept], model, *smoothing
                )
                yield map_key(index, inputs.conditions.index(condition)), maps


class _DepthInputs(_RunInputs):
    tables = InputMultiObject(File(exists=True), mandatory=True, desc="each run's depth table")
    contrasts = traits.List(usedefault=True, desc="the pairs of conditions to compare")
    settings = traits.Dict(usedefault=True, desc="the settings of `depth_granger`")


class _DepthOutputs(StepOutputs):
    table = File(exists=True, desc="condition, source, target, dgc, forward, backward")


class DepthCausality(Step):
    """Measure dGC between all depths of all regions, as ``laminarflow granger`` does."""

    input_spec = _DepthInputs
    output_spec = _DepthOutputs

    def compute(self) -> dict[str, Any]:
        inputs = self.inputs
        tables = [read_timeseries(path) for path in inputs.tables]
        names = [name for columns in depth_columns(tables[0]).values() for name in columns]
        if len(names) < 2:
            raise InputError("[granger] by_depth", "has one time course", "Add layers or regions")
        nuisances = [Nuisance.load(path) for path in inputs.nuisance]
        chosen = {"columns": names, "conditions": inputs.conditions, "contrasts": inputs.contrasts}
        result = depth_granger(
            tables, inputs.events, None, confounds=nuisances, **chosen, **inputs.settings
        )
        path = write_table(self.path("dgc.tsv"), result)
        values = result.set_index(["condition", "source", "target"])["dgc"]
        matrices = {
            name: values[name].unstack().loc[names, names].to_numpy()
            for name in [*map(contrast_name, inputs.contrasts)] or inputs.conditions
        }
        figure = plot_matrices(
            matrices, names, names, self.path("dgc.png"), "dGC", None, "Source", "Target"
        )
        self.show(
            "Differential Granger causality between depths", figure, text="Red: the source leads."
        )
        _describe_and_doubt(self, granger_model(GRANGER_KEYS.check(inputs.settings)))
        return {"table": self.publish(path, "relmat", "depth_dgc", desc="granger")}
