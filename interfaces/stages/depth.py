"""Cortical depth on the functional grid, and depth tables."""

from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from nipype.interfaces.base import File, InputMultiObject, traits

from laminarflow.depth.extraction.deveining import devein
from laminarflow.depth.extraction.model import DepthModel
from laminarflow.depth.extraction.projection import (
    model_from_depth_map,
    model_from_layers,
    model_from_rim,
)
from laminarflow.depth.extraction.resolution import describe_resolution
from laminarflow.depth.extraction.rois import regions_on_grid
from laminarflow.depth.extraction.tables import METHODS, DepthSampler, settle_method
from laminarflow.functional.series.frames import map_volumes
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.io.grids import Image
from laminarflow.io.headers import read_header
from laminarflow.io.images import read_image, write_image
from laminarflow.io.tables import read_timeseries, write_table
from laminarflow.registration.transforms.files import read_transforms

WAEHNERT_2014 = (
    "Waehnert MD, Dinse J, Weiss M, Streicher MN, Waehnert P, Geyer S, Turner R, Bazin PL (2014). "
    "Anatomically motivated modeling of cortical laminae. NeuroImage 93, 210–220."
)
VAN_MOURIK_2019 = (
    "van Mourik T, van der Eerden JPJM, Bazin PL, Norris DG (2019). Laminar signal extraction over "
    "extended cortical areas by means of a spatial GLM. PLoS ONE 14(3), e0212493."
)
MARKUERKIAGA_2016 = (
    "Markuerkiaga I, Barth M, Norris DG (2016). A cortical vascular model for examining the "
    "specificity of the laminar BOLD signal. NeuroImage 132, 491–498."
)
_DEPTH_SCALE = "0 at white matter to 1 at the pial surface; 0 outside the cortex"
_PICTURE_UPSAMPLING = 3
_PICTURE_VOXELS = 2**26


class _ModelInputs(StepInputs):
    rim = File(exists=True, mandatory=True, desc="a rim or, with drawn, layer masks")
    drawn = traits.Bool(False, usedefault=True, desc="whether the image holds drawn layers")
    reference = File(exists=True, mandatory=True, desc="an image on the functional grid")
    func_to_anat = InputMultiObject(
        File(exists=True), desc="transforms with which ANTs would move the rim to the reference"
    )
    method = traits.Enum("equivolume", "equidistant", usedefault=True, desc="the depth measure")
    border_error_mm = traits.Either(None, traits.Float, usedefault=True, desc="for the GLM, an SD")


class _ModelOutputs(StepOutputs):
    depth_model = File(exists=True, desc="the depths inside each functional voxel")
    depth = File(exists=True, desc="depth at the functional voxels' centres")
    tissues = File(exists=True, desc="rim labels as whole tissues, on the functional grid")


class ModelDepth(Step):
    """Solve depth on the rim's grid, and find how it runs through each functional voxel."""

    input_spec = _ModelInputs
    output_spec = _ModelOutputs
    threaded = True

    def compute(self) -> dict[str, Any]:
        grid, transform = read_header(self.inputs.reference).grid, self.given("func_to_anat")
        to_rim = read_transforms(transform).map_points if transform else None
        if self.inputs.drawn:
            model = model_from_layers(self.inputs.rim, grid, to_rim)
            self.describe(f"{model.drawn_layers} layers were taken from supplied masks.")
        else:
            error_mm = self.inputs.border_error_mm
            model = model_from_rim(self.inputs.rim, grid, self.inputs.method, to_rim, error_mm)
            self._describe_depth()
        saved = model.save(self.path("model.npz"))
        depth = write_image(self.path("depth.nii.gz"), model.depth_image())
        tissues = write_image(self.path("tissues.nii.gz"), Image(model.tissues, grid.affine))
        kind = "drawn" if self.inputs.drawn else self.inputs.method
        labels = {"Labels": {"1": "CSF", "2": "white matter", "3": "grey matter"}}
        return {
            "depth_model": self.publish(saved, "depthmodel", "depth_model", desc=kind),
            "depth": self.publish(
                depth, "depth", "depth", metadata={"Depth": _DEPTH_SCALE}, desc=kind
            ),
            "tissues": self.publish(tissues, "dseg", "tissues", metadata=labels, desc="tissues"),
        }

    def _describe_depth(self) -> None:
        equivolume = self.inputs.method == "equivolume"
        measure = (
            "Equivolume cortical depth (Waehnert et al., 2014) was computed on the segmentation's "
            "grid, by summing volume along the flux tubes of a Laplace field between"
            if equivolume
            else "Equidistant cortical depth was computed on the segmentation's grid, from the "
            "distances to"
        )
        self.describe(
            f"{measure} white and pial surfaces fitted with sub-voxel precision. Depth was brought "
            "to the functional grid, so that sampling by depth did not interpolate the series.",
            *[WAEHNERT_2014] * equivolume,
        )


class _LayersInputs(StepInputs):
    depth_model = File(exists=True, mandatory=True, desc="the depths inside each functional voxel")
    reference = File(exists=True, mandatory=True, desc="the functional image to draw borders on")
    n_layers = traits.Int(3, usedefault=True, desc="the number of layers")


class _LayersOutputs(StepOutputs):
    layers = File(exists=True, desc="the layer at each functional voxel's centre")
    fractions = File(exists=True, desc="each voxel's share of white matter, each layer, and CSF")


class MapLayers(Step):
    """Write the layers and their volume fractions, and draw their borders over the scan."""

    input_spec = _LayersInputs
    output_spec = _LayersOutputs

    def compute(self) -> dict[str, Any]:
        from laminarflow.report.stages.depth import plot_layer_borders

        model = DepthModel.load(self.inputs.depth_model)
        n_layers = model.drawn_layers or self.inputs.n_layers
        layers = write_image(self.path("layers.nii.gz"), model.layers_image(n_layers))
        # The fourth axis is no time, but BIDS wants a step along it.
        fractions = write_image(self.path("fractions.nii.gz"), model.fractions_image(n_layers), 1.0)
        fits = model.grid.n_voxels * _PICTURE_UPSAMPLING**3 <= _PICTURE_VOXELS
        depth = model.depth_image(_PICTURE_UPSAMPLING if fits else 2)
        self.show(
            "Layer borders",
            plot_layer_borders(read_image(self.inputs.reference), depth, n_layers),
            text="The borders should follow the grey matter of the functional image. Where they "
            "do not, the segmentation or the registration is off, and so are the layers.",
            quality=True,
        )
        volumes = {"Volumes": ["wm", *(f"depth{k + 1}" for k in range(n_layers)), "csf"]}
        name = f"{n_layers}layers"
        return {
            "layers": self.publish(layers, "dseg", "layers", desc=name),
            "fractions": self.publish(
                fractions, "probseg", "fractions", metadata=volumes, desc=name
            ),
        }


class _TablesInputs(StepInputs):
    series = InputMultiObject(File(exists=True), mandatory=True, desc="runs on the model's grid")
    run_entities = traits.List(traits.Dict, desc="each run's BIDS entities")
    depth_model = File(exists=True, mandatory=True, desc="from ModelDepth, or a depth image")
    regions = File(exists=True, desc="a mask, or a study's regions file; by default all cortex")
    run_regions = traits.List(File(exists=True), desc="each run's own masks, in place of regions")
    run_models = traits.List(File(exists=True), desc="each run's own, if their grids differ")
    label = traits.Str("depth", usedefault=True, desc="the tables' desc entity")
    role = traits.Str("tables", usedefault=True, desc="the role by which the group finds them")
    n_layers = traits.Int(3, usedefault=True, desc="the number of layers")
    method = traits.Enum(*METHODS, usedefault=True, desc="how layers are sampled")
    noise_fwhm_mm = traits.Float(
        0.0, usedefault=True, desc="above 0, the GLM uses generalised least squares with this width"
    )


class _TablesOutputs(StepOutputs):
    tables = traits.List(File(exists=True), desc="a depth table for each run")


class ExtractDepthTables(Step):
    """Sample each run by layer in each region."""

    input_spec = _TablesInputs
    output_spec = _TablesOutputs
    threaded = True

    def compute(self) -> dict[str, Any]:
        inputs, model = self.inputs, self._model()
        runs = self.given("run_entities") or [{"run": n + 1} for n in range(len(inputs.series))]
        masks = self.given("run_regions") or [self.given("regions")] * len(inputs.series)
        models = self.given("run_models") or [inputs.depth_model] * len(inputs.series)
        sampler_for = lru_cache(maxsize=1)(partial(self._sampler, model))
        tables: list[Path] = []
        counts = []
        names = ["_".join(f"{key}-{value}" for key, value in run.items()) for run in runs]
        jobs = zip(map(sampler_for, models, masks), inputs.series, names, strict=True)
        found = map_volumes(lambda job: (job[0], DepthSampler.sample(*job)), jobs, model.grid)
        for series, entities, name, (sampler, result) in zip(
            inputs.series, runs, names, found, strict=True
        ):
            sampler.with_warnings(result, name)
            ending = f"depth-{len(tables) + 1}" if len(runs) > 1 else "depth"
            path = write_table(self.named_after(series, ending, ".tsv"), result.table)
            about = {
                "RepetitionTime": read_header(series).tr,
                "Extraction": sampler.method,
                "VoxelCounts": result.counts.to_dict("records"),
            }
            named = {**entities, "desc": inputs.label}
            tables.append(self.publish(path, "timeseries", inputs.role, metadata=about, **named))
            counts.append(result.counts)
        worst = pd.concat(counts).sort_values("used", kind="stable").drop_duplicates("region")
        self.show(
            "Voxels behind the depth time courses",
            table=worst.sort_index().drop(columns=["voxels", "outside_cortex"]),
            text="For each region, in the run that keeps the fewest: the voxels used, those left "
            "out as missing or constant, and the voxels' worth of volume in each layer. "
            + describe_resolution(sampler.model, sampler.n_layers),
            quality=True,
        )
        self.describe(*_describe_sampling(sampler, inputs.noise_fwhm_mm))
        return {"tables": tables}

    def _model(self) -> DepthModel:
        if (path := self.inputs.depth_model).endswith(".npz"):
            return DepthModel.load(path)
        return model_from_depth_map(path, read_header(self.inputs.series[0]).grid)

    def _sampler(self, common: DepthModel, own: str, regions: str | None) -> DepthSampler:
        inputs = self.inputs
        model = common if own == inputs.depth_model else DepthModel.load(own)
        masks = regions_on_grid(regions, model.grid) if regions else None
        method = settle_method(inputs.method, common, inputs.n_layers)
        return DepthSampler(model, masks, inputs.n_layers, method, 0.0, inputs.noise_fwhm_mm)


def _describe_sampling(sampler: DepthSampler, noise_fwhm_mm: float) -> tuple[str, ...]:
    """The methods' sentence, followed by the works that it cites."""
    start = f"The time courses of {sampler.n_layers} layers in each region were"
    if sampler.method == "mean":
        return (f"{start} the means of the voxels centred in them.",)
    if sampler.method == "weighted":
        return (f"{start} means weighted by each voxel's volume in the layer.",)
    error = sampler.model.border_error_mm
    allowance = f" The volumes allowed for an error of {error:g} mm (SD) in the borders."
    fit = "ordinary least squares"
    if noise_fwhm_mm:
        fit = f"generalised least squares (Gaussian noise correlation, FWHM {noise_fwhm_mm:g} mm)"
    return (
        f"{start} estimated by a spatial GLM (van Mourik et al., 2019) on each voxel's volume in "
        f"the layers, white matter and CSF, fitted by {fit}.{allowance * bool(error)}",
        VAN_MOURIK_2019,
    )


class _DeveinInputs(StepInputs):
    tables = traits.List(File(exists=True), mandatory=True, desc="a depth table for each run")
    run_entities = traits.List(traits.Dict, mandatory=True, desc="each run's BIDS entities")
    label = traits.Str("depth", usedefault=True, desc="the tables' desc entity")
    peak_to_tail = traits.Float(6.2, usedefault=True, desc="the leakage ratio, at 10 layers")


class DeveinDepthTables(Step):
    """Remove the leakage of deeper layers into those above, and show the profiles it changes."""

    input_spec = _DeveinInputs
    output_spec = _TablesOutputs

    def compute(self) -> dict[str, Any]:
        from laminarflow.report.stages.depth import plot_deveining

        before = [read_timeseries(path) for path in self.inputs.tables]
        after = [devein(table, self.inputs.peak_to_tail) for table in before]
        tables: list[Path] = []
        for table, entities in zip(after, self.inputs.run_entities, strict=True):
            path = write_table(self.path(f"table-{len(tables)}.tsv"), table)
            named = {**entities, "desc": self.inputs.label}
            tables.append(self.publish(path, "timeseries", "tables", **named))
        self.show(
            "Profiles before and after deveining",
            plot_deveining(before, after),
            text="The size of each layer's fluctuations. The deepest layer is never changed.",
        )
        self.describe(
            "Signal carried upwards by ascending veins was removed by inverting a leakage model "
            f"(Markuerkiaga et al., 2016) with a peak-to-tail ratio of "
            f"{self.inputs.peak_to_tail:g} at ten layers.",
            MARKUERKIAGA_2016,
        )
        return {"tables": tables}
