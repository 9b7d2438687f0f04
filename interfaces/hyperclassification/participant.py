"""The hyperclassification study's steps for one participant."""

import zlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from laminarflow.analyses.hyperclassification.samples import (
    TrialSamples,
    sample_run,
    samples_per_trial,
    trial_volumes,
)
from laminarflow.depth.extraction.model import DepthModel
from laminarflow.errors import warn
from laminarflow.functional.confounds.nuisance import Nuisance
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.io.bids.spaces import MNI_SPACE
from laminarflow.io.events import read_events, warn_of_ignored_modulation
from laminarflow.io.grids import Grid, Image, resample
from laminarflow.io.images import read_image, read_mask, write_image
from laminarflow.io.series import iter_volumes
from laminarflow.io.tables import depth_column
from laminarflow.regions.resolve import RegionBuilder
from laminarflow.registration.mni import MniResampler
from laminarflow.registration.transforms.chains import TransformChain
from laminarflow.report.references import SMIRNOV_2017
from laminarflow.stats.design import build_design
from laminarflow.stats.glm_maps import EffectMaps, fit_series
from laminarflow.study.studies.hyperclassification import OVERLAP, WHOLE_BRAIN
from laminarflow.typing import Array, BoolArray


class _RunInputs(StepInputs):
    series = InputMultiObject(File(exists=True), mandatory=True, desc="the realigned runs")
    nuisance = InputMultiObject(File(exists=True), mandatory=True, desc="each run's noise model")
    events = InputMultiObject(File(exists=True), mandatory=True, desc="each run's events")
    brain_mask = File(exists=True, mandatory=True, desc="on the functional grid")
    mni_to_func = File(exists=True, mandatory=True, desc="maps MNI points to the functional grid")
    voxel_mm = traits.Float(4.0, usedefault=True, desc="voxel size in MNI space")


class _GlmStep(Step):
    @cached_property
    def _to_mni(self) -> MniResampler:
        inputs = self.inputs
        mask, chain = read_mask(inputs.brain_mask), TransformChain.load(inputs.mni_to_func)
        return MniResampler(mask, chain, inputs.voxel_mm, inputs.fwhm_mm)

    def _fit(
        self, runs: list[int], contrasts: dict[str, Any], percent: bool = False
    ) -> dict[str, EffectMaps]:
        """Fit the runs at these positions, smoothed and in MNI space."""
        inputs = self.inputs
        events = [read_events(inputs.events[run]) for run in runs]
        nuisances = [Nuisance.load(inputs.nuisance[run]) for run in runs]
        is_baseline = not any("rest" in contrast for contrast in contrasts.values())
        return fit_series(
            [inputs.series[run] for run in runs],
            build_design(events, nuisances, baseline=["rest"] * is_baseline),
            contrasts,
            percent=percent,
            prepare=self._to_mni,
            prepared_grid=self._to_mni.grid,
        )


class _LocalizerInputs(_RunInputs):
    localizers = traits.Dict(
        mandatory=True, desc="by name: the positions of its runs, and its contrast"
    )
    fwhm_mm = traits.Float(8.0, usedefault=True, desc="smoothing before the GLM")


class _LocalizerOutputs(StepOutputs):
    maps = traits.Dict(desc="each localizer's t map in MNI space, by name")


class LocalizerMaps(_GlmStep):
    """Fit each localizer's GLM to its smoothed runs in MNI space."""

    input_spec = _LocalizerInputs
    output_spec = _LocalizerOutputs

    def compute(self) -> dict[str, Any]:
        inputs, maps = self.inputs, {}
        for number, (name, (runs, contrast)) in enumerate(inputs.localizers.items()):
            fitted = self._fit(runs, {name: contrast})
            path = write_image(self.path(f"localizer-{number}.nii.gz"), fitted[name].t)
            entities = {"space": MNI_SPACE, "contrast": name, "stat": "t", "desc": "hyperLocalizer"}
            maps[name] = str(self.publish(path, "statmap", **entities))
        self.describe(
            f"Localizer runs were smoothed by {inputs.fwhm_mm:g} mm FWHM and fitted with a GLM."
        )
        return {"maps": maps}


class _ActivationInputs(_RunInputs):
    runs = traits.List(traits.Int, mandatory=True, desc="the positions of the runs to fit")
    conditions = traits.List(traits.Str, mandatory=True, desc="the trial types to map")
    fwhm_mm = traits.Float(8.0, usedefault=True, desc="smoothing before the GLM")


class _ActivationOutputs(StepOutputs):
    maps = traits.List(File(exists=True), desc="each condition's percent change in MNI space")


class ActivationMaps(_GlmStep):
    """Map each condition's response, for the group's GLM."""

    input_spec = _ActivationInputs
    output_spec = _ActivationOutputs

    def compute(self) -> dict[str, Any]:
        contrasts = {name: {name: 1.0} for name in self.inputs.conditions}
        fitted, maps = self._fit(self.inputs.runs, contrasts, percent=True), []
        for number, (name, found) in enumerate(fitted.items()):
            path = write_image(self.path(f"effect-{number}.nii.gz"), found.effect)
            entities: dict[str, Any] = {"space": MNI_SPACE, "contrast": name, "stat": "effect"}
            maps.append(
                self.publish(path, "statmap", activation_role(name), desc="hyperGlm", **entities)
            )
        self.describe(
            f"For the activation maps, the runs were smoothed by {self.inputs.fwhm_mm:g} mm FWHM "
            "and fitted with a GLM that has one regressor for each condition."
        )
        return {"maps": maps}


def activation_role(condition: str) -> str:
    return f"activation:{condition}"


class _SampleInputs(_RunInputs):
    runs = traits.Dict(mandatory=True, desc="the position of each run to sample, by its label")
    conditions = traits.List(traits.Str, mandatory=True, desc="the trial types to sample")
    lag = traits.Float(6.0, usedefault=True, desc="seconds by which a trial's volumes are shifted")
    trial_seconds = traits.Either(None, traits.Float, usedefault=True, desc="how much of a trial")
    definitions = traits.Dict(usedefault=True, desc="the study's region definitions")
    region_files = traits.List(File(exists=True), desc="the files that those definitions name")
    regions = traits.List(traits.Str, mandatory=True, desc="the regions to classify in")
    control_region = traits.Either(
        None, traits.Str, usedefault=True, desc="sampled in MNI space only"
    )
    exclude = traits.List(traits.Str, usedefault=True, desc="regions to remove from the others")
    localizers = traits.Dict(usedefault=True, desc="each localizer's t map, by name")
    localizer_t = traits.Float(2.0, usedefault=True, desc="threshold of the localizers")
    func_to_mni = File(exists=True, mandatory=True, desc="maps functional points to MNI space")
    func_to_head = File(exists=True, desc="maps functional points to the anatomical image")
    depth_model = File(exists=True, desc="if given, each layer is sampled too, in native space")
    n_layers = traits.Int(3, usedefault=True, desc="how many layers")
    seed = traits.Int(0, usedefault=True, desc="seeds the surrogate noise")


class _SampleOutputs(StepOutputs):
    samples = File(exists=True, desc="TrialSamples in MNI space")
    depth_samples = File(exists=True, desc="TrialSamples of each layer, in native space")


class SampleTrials(Step):
    """Clean each run and take its trials' volumes, with the voxels of each region."""

    input_spec = _SampleInputs
    output_spec = _SampleOutputs

    def compute(self) -> dict[str, Any]:
        inputs = self.inputs
        to_func = TransformChain.load(inputs.mni_to_func)
        to_mni = MniResampler(read_mask(inputs.brain_mask), to_func, inputs.voxel_mm)
        masks = _masks(self, to_mni.grid, to_func, TransformChain.identity(), inputs.control_region)
        spaces: dict[str, Any] = {"samples": (to_mni, to_mni.coverage, masks)}
        if self.given("depth_model"):
            layers = dict(_layer_masks(self))
            if layers:
                spaces["depth_samples"] = (
                    np.asarray,
                    np.any(list(layers.values()), axis=0),
                    layers,
                )
        outputs = {}
        for role, (prepare, sampled, regions) in spaces.items():
            path = _sample(self.inputs, prepare, sampled, regions).save(self.path(f"{role}.npz"))
            space, desc = (MNI_SPACE, "hyper") if role == "samples" else (None, "hyperDepth")
            outputs[role] = self.publish(path, "samples", role, space=space, desc=desc)
        self.describe(
            f"Runs were resampled to MNI space at {inputs.voxel_mm:g} mm, cleaned, and scaled to "
            "percent of their own mean. Each trial's "
            f"volumes, shifted by {inputs.lag:g} s, served as samples."
            + f" Localizer regions were thresholded at t > {inputs.localizer_t:g}."
            * bool(inputs.localizers),
            SMIRNOV_2017,
        )
        return outputs


def _masks(
    step: Step, grid: Grid, to_func: TransformChain, to_mni: TransformChain, control: str | None
) -> dict[str, BoolArray]:
    """The named regions and the participant's localizers on a grid, less the exclusions."""
    inputs = step.inputs
    chains = {"func": to_func, "mni": to_mni}
    if head := step.given("func_to_head"):
        chains["anat"] = to_func.then(TransformChain.load(head))
    named = [*inputs.regions, *filter(None, [control]), *inputs.exclude]
    names = [name for name in dict.fromkeys(named) if name in inputs.definitions]
    builder = RegionBuilder(inputs.definitions, chains, inputs.entities.get("sub"))
    masks = {
        WHOLE_BRAIN: np.ones(grid.shape, bool),
        **(builder.on_grid(grid, names) if names else {}),
    }
    for name, path in inputs.localizers.items():
        t = read_image(path)
        active = Image((t.data > inputs.localizer_t).astype(np.uint8), t.affine)
        masks[name] = resample(active, grid, order=0, map_points=to_mni.map_points).data > 0
    excluded = np.any([masks[name] for name in inputs.exclude], axis=0)
    return {n: mask if n in inputs.exclude else mask & ~excluded for n, mask in masks.items()}


def _layer_masks(step: Step) -> Iterator[tuple[str, BoolArray]]:
    """Each region's voxels by the layer of their centres, with the participant's localizers."""
    inputs, model = step.inputs, DepthModel.load(step.inputs.depth_model)
    masks = _masks(
        step, model.grid, TransformChain.identity(), TransformChain.load(inputs.func_to_mni), None
    )
    if inputs.localizers:
        masks[OVERLAP] = np.all([masks[name] for name in inputs.localizers], axis=0)
    layer = np.ceil(model.depth_image().data * inputs.n_layers)
    layer[read_mask(inputs.brain_mask).data == 0] = 0
    for name in filter(masks.__contains__, inputs.regions):
        for k in range(1, inputs.n_layers + 1):
            yield depth_column(name, k), masks[name] & (layer == k)


def _sample(
    inputs: Any, prepare: Any, sampled: BoolArray, regions: dict[str, BoolArray]
) -> TrialSamples:
    events = [read_events(inputs.events[position]) for position in inputs.runs.values()]
    trials = [run[run["trial_type"].isin(inputs.conditions)] for run in events]
    nuisances = [Nuisance.load(inputs.nuisance[position]) for position in inputs.runs.values()]
    warn_of_ignored_modulation(trials, "classification")
    count = samples_per_trial(trials, nuisances[0].tr, inputs.trial_seconds)
    rng = np.random.default_rng([inputs.seed, zlib.crc32(inputs.entities.get("sub", "").encode())])
    where, parts = np.nonzero(sampled), []
    for (run, position), own, nuisance in zip(inputs.runs.items(), trials, nuisances, strict=True):
        volumes, usable = trial_volumes(own["onset"].to_numpy(), nuisance, inputs.lag, count)
        courses = np.array(
            [prepare(volume)[where] for volume in iter_volumes(inputs.series[position])]
        )
        labels = own["trial_type"].to_numpy(str)
        parts.append(
            (
                *sample_run(courses, nuisance, volumes, rng),
                labels,
                np.full(len(own), run),
                usable,
            )
        )
        if not usable.all():
            warn(
                f"Run {run}: {(~usable).sum()} trials are censored or reach past the run and "
                "are left out."
            )
    columns: list[Array] = [np.concatenate(column) for column in zip(*parts, strict=True)]
    values, surrogate, labels, runs, usable = columns
    names, masks = np.array(list(regions)), np.array([mask[where] for mask in regions.values()])
    return TrialSamples(
        values,
        surrogate,
        labels,
        runs,
        usable,
        nuisances[0].tr,
        np.flatnonzero(sampled),
        names,
        masks,
    )
