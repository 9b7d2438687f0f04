"""Regions chosen by rule from a participant's first-level t maps."""

from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits
from scipy import ndimage

from laminarflow.analyses.functional_region import RegionChoice, choose_region, parse_rule
from laminarflow.errors import InputError, warn
from laminarflow.functional.smoothing import Smoother
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.interfaces.glm import Task, TaskInputs, distinct_labels, load_task, read_estimates
from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, read_mask, write_image
from laminarflow.io.tables import write_table
from laminarflow.regions.masks import Regions
from laminarflow.report.overlays import plot_contours
from laminarflow.report.references import SHAROH_2019
from laminarflow.stats.glm_maps import fit_series
from laminarflow.study.functional_regions import FunctionalRegionSettings
from laminarflow.typing import NDArray


class _Inputs(TaskInputs):
    series = traits.List(File(exists=True), mandatory=True, desc="the realigned runs")
    reference = File(exists=True, mandatory=True, desc="the functional reference image")
    brain_mask = File(exists=True, mandatory=True, desc="the functional brain mask")
    depth = File(exists=True, mandatory=True, desc="cortical depth on the functional grid")
    regions = File(exists=True, mandatory=True, desc="the anatomical regions")
    definitions = traits.Dict(
        traits.Str, traits.Instance(FunctionalRegionSettings), mandatory=True, desc="rules, by name"
    )
    replaced = traits.List(traits.Str, usedefault=True, desc="anatomical regions to leave out")


class _Outputs(StepOutputs):
    regions = File(exists=True, desc="the functional regions, then the remaining anatomical ones")
    choices = File(exists=True, desc="each functional region's threshold, size and composition")


class ChooseFunctionalRegions(Step):
    """Fit the task in every voxel of the scan's own space, and choose regions from the t maps."""

    input_spec = _Inputs
    output_spec = _Outputs

    def compute(self) -> dict[str, Any]:
        task = load_task(self.inputs)
        if task is None:
            cause = "there are no task events to choose a region by"
            raise InputError("functional_regions", cause, "Add events, or use anatomical regions")
        anatomical = Regions.load(self.inputs.regions)
        brain = read_mask(self.inputs.brain_mask)
        # One voxel beyond the ribbon still holds grey matter, and bridges a narrow sulcus.
        cortex = ndimage.binary_dilation(read_image(self.inputs.depth).data > 0) & brain.data
        definitions = self.inputs.definitions
        widths = sorted({rule.fwhm_mm for rule in definitions.values()})
        t_maps = {fwhm_mm: self._t_maps(task, brain, fwhm_mm) for fwhm_mm in widths}
        masks, rows = {}, []
        for name, rule in definitions.items():
            bound = cortex & anatomical[rule.within] if rule.within else cortex
            choice = _choose(name, rule, t_maps[rule.fwhm_mm], task, bound)
            masks[name] = choice.mask
            rows.append(_summary(name, choice, t_maps[rule.fwhm_mm], brain))
            self.describe(_methods(name, rule), SHAROH_2019)
        choices = pd.DataFrame(rows)
        self._show(masks, choices)
        masks |= {name: anatomical[name] for name in anatomical if name not in self.inputs.replaced}
        regions = Regions(masks, anatomical.grid).save(self.path("regions.nii.gz"))
        table = write_table(self.path("choices.tsv"), choices)
        desc = f"{self.inputs.study} regions"
        self.publish(regions, "mask", "regions", metadata={"Regions": list(masks)}, desc=desc)
        self.publish(table, "choices", "region_choices", desc=desc)
        return {"regions": regions, "choices": table}

    def _t_maps(self, task: Task, brain: Image, fwhm_mm: float) -> dict[str, NDArray]:
        contrasts = {name: {name: 1.0} for name in task.design.conditions} | task.contrasts()
        smoother = Smoother(brain.data, brain.grid.voxel_size, fwhm_mm) if fwhm_mm else None
        maps = fit_series(
            task.select(self.inputs.series),
            task.design,
            contrasts,
            brain,
            task.model.noise,
            prepare=smoother,
            scratch=self.path(""),
        )
        desc = f"{self.inputs.study} fwhm {fwhm_mm:g}".replace(".", "p")
        for name, label in distinct_labels(maps).items():
            path = write_image(self.path(f"t-{label}-{fwhm_mm:g}.nii.gz"), maps[name].t)
            metadata = {"Contrast": name, "DegreesOfFreedom": maps[name].dof, "FWHM": fwhm_mm}
            self.publish(path, "statmap", metadata=metadata, contrast=label, stat="t", desc=desc)
        return {name: found.t.data for name, found in maps.items()}

    def _show(self, masks: dict[str, NDArray], choices: pd.DataFrame) -> None:
        reference = read_image(self.inputs.reference)
        outlines = {name: Image(m, reference.affine) for name, m in masks.items() if m.any()}
        figure = plot_contours(reference, outlines, self.path("regions.png")) if outlines else None
        self.show(
            "Functional regions",
            figure,
            table=choices,
            text="The threshold at which each region was taken, its size, and its mean t values. "
            "The same data give the profiles, so effects that the rules select for are inflated.",
        )


def _choose(
    name: str,
    rule: FunctionalRegionSettings,
    t_maps: dict[str, NDArray],
    task: Task,
    bound: NDArray,
) -> RegionChoice:
    rules = rule.rules or [f"{condition} > threshold" for condition in task.design.conditions]
    try:
        for text in (*rules, *rule.composition):
            parse_rule(text, t_maps)
    except InputError:
        warn(f"The region {name} is empty: these runs lack a t map for {text!r}.", severe=True)
        return RegionChoice(np.zeros_like(bound), np.nan, {}, satisfied=False)
    limits = rule.threshold, rule.threshold_limits, rule.voxels
    choice = choose_region(t_maps, rules, bound, *limits, rule.composition, rule.contiguous)
    size = int(choice.mask.sum())
    if not choice.satisfied:
        wrong_size = not rule.voxels[0] <= size <= rule.voxels[1]
        warn(
            f"No threshold from {rule.threshold_limits[0]:g} to {rule.threshold_limits[1]:g} gives "
            f"the region {name} the wanted {'size' if wrong_size else 'composition'}. The nearest, "
            f"{choice.threshold:g}, gives {size} voxels; decide whether to keep this participant.",
            severe=wrong_size,
        )
    return choice


def _summary(
    name: str, choice: RegionChoice, t_maps: dict[str, NDArray], brain: Image
) -> dict[str, Any]:
    size = int(choice.mask.sum())
    row = {
        "roi": name,
        "threshold": choice.threshold,
        "voxels": size,
        "volume_mm3": size * abs(np.linalg.det(brain.affine[:3, :3])),
        "as_wanted": "yes" if choice.satisfied else "no",
    }
    row |= {f"share {text}": share for text, share in choice.shares.items()}
    return row | {f"mean t {key}": t[choice.mask].mean() for key, t in t_maps.items() if size}


def _methods(name: str, rule: FunctionalRegionSettings) -> str:
    return (
        f"The region {name} was {'the largest cluster of' if rule.contiguous else 'all'} cortical "
        f"voxels{f' within {rule.within}' if rule.within else ''} whose t values "
        f"({rule.fwhm_mm:g} mm smoothing) met "
        f"{' and '.join(rule.rules) or 'the threshold in every condition'}; the threshold started "
        f"at {rule.threshold:g} and moved between {rule.threshold_limits[0]:g} and "
        f"{rule.threshold_limits[1]:g} to give {rule.voxels[0]} to {rule.voxels[1]} voxels."
    )


class _ListInputs(StepInputs):
    participants = traits.List(traits.Str, mandatory=True, desc="the participants' names")
    choices = traits.List(File(exists=True), mandatory=True, desc="each participant's choices")


class ListRegionChoices(Step):
    """Put what was chosen for every participant into one table of the group's report."""

    input_spec = _ListInputs
    trivial = True

    def compute(self) -> dict[str, Any]:
        choices = read_estimates(self.inputs.participants, self.inputs.choices)
        self.publish(write_table(self.path("choices.tsv"), choices), "choices", desc="regions")
        self.show("Functional regions", table=choices, text="What was chosen for each participant.")
        return {}
