"""Voxelwise maps of a task, which show where the depth profiles are worth taking."""

import json
from functools import partial
from typing import Any

import pandas as pd
from nipype.interfaces.base import File, traits

from laminarflow.analyses.arguments import stacked
from laminarflow.analyses.profile.activation import (
    is_diluted,
    mapped_contrasts,
    responding_voxels,
    summarise_activation,
    widest_response,
)
from laminarflow.errors import warn
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.interfaces.task_model import (
    TaskInputs,
    TaskModel,
    distinct_labels,
    load_task,
    named_files,
)
from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, read_mask, write_image
from laminarflow.io.tables import write_table
from laminarflow.report.studies.activation import activation_figure, contrasts_figure, design_figure
from laminarflow.stats.glm_maps import TaskMaps, fit_task_maps

_ALL_CORTEX = "whether the profiles average all cortex, since no region is named"
_COLUMNS = (
    "The table counts the cortical voxels above and below zero at a false discovery rate of 5%. "
    "percent_change_above is the mean of those above, and is inflated by their selection; "
    "percent_change_cortex is the mean of all cortex."
)


class _Inputs(TaskInputs):
    series = traits.List(File(exists=True), mandatory=True, desc="the realigned runs")
    reference = File(exists=True, mandatory=True, desc="the functional reference image")
    brain_mask = File(exists=True, mandatory=True, desc="the functional brain mask")
    depth = File(exists=True, mandatory=True, desc="cortical depth on the functional grid")
    all_cortex = traits.Bool(False, usedefault=True, desc=_ALL_CORTEX)


class _Outputs(StepOutputs):
    summary = File(exists=True, desc="each map's peak, and how much of the cortex responds")


class MapActivation(Step):
    """Fit the task to every voxel, and write and show its t and percent-change maps."""

    input_spec = _Inputs
    output_spec = _Outputs
    threaded = True

    def compute(self) -> dict[str, Any]:
        inputs, task = self.inputs, load_task(self.inputs)
        if task is None:
            return {"summary": None}
        brain, cortex = read_mask(inputs.brain_mask), read_image(inputs.depth).data > 0
        contrasts = mapped_contrasts(task.design.conditions, task.contrasts())
        maps = fit_task_maps(
            task.select(inputs.series),
            task.design,
            contrasts,
            Image(brain.data | cortex, brain.affine),
            task.model.noise,
        )
        self._publish_maps(maps, contrasts)
        summary = summarise_activation(maps, cortex)
        _show_maps(self, maps, summary, task, brain)
        self.describe("The task model was also fitted to every voxel, without smoothing.")
        design = pd.DataFrame(task.design.matrix, columns=list(task.design.columns))
        self.publish(write_table(self.path("design.tsv"), design), "design", desc=inputs.study)
        path = write_table(self.path("activation.tsv"), summary)
        return {"summary": self.publish(path, "activation", "activation", desc=inputs.study)}

    def _publish_maps(self, maps: TaskMaps, contrasts: dict[str, Any]) -> None:
        for name, label in distinct_labels(contrasts).items():
            about = {"Contrast": name, "Weights": contrasts[name], "DegreesOfFreedom": maps.dof}
            for stat, values in (("t", maps.t), ("effect", maps.percent)):
                image = Image(values[name], values.grid.affine)
                path = write_image(self.path(f"{stat}-{label}.nii.gz"), image)
                metadata = about | ({"Units": "percent signal change"} if stat == "effect" else {})
                named = {"contrast": label, "stat": stat, "desc": self.inputs.study}
                self.publish(path, "statmap", metadata=metadata, **named)


def _show_maps(
    step: Step, maps: TaskMaps, summary: pd.DataFrame, task: TaskModel, brain: Image
) -> None:
    reference, widest = read_image(step.inputs.reference), widest_response(summary)
    show = partial(step.show, leads=step.inputs.all_cortex)
    if widest is None:
        text = (
            "Hardly any cortical voxel responds on its own, though a region's mean still may. If "
            "you expected a strong response, check the events and the repetition time."
        )
        show("Activation", table=summary, text=f"{text} {_COLUMNS}")
    else:
        found = (
            f"The map of {widest['contrast']} is above zero in {widest['share_above']:.1%} of the "
            f"scanned cortex, with t up to {widest['peak_t']:.1f}, and below zero in "
            f"{widest['share_below']:.1%}."
        )
        figure = activation_figure(maps, summary, widest["contrast"], reference, brain.data)
        show("Activation", figure, summary, f"{found} The maps are not smoothed. {_COLUMNS}")
        if len(summary) > 1:
            others = summary[summary["contrast"] != widest["contrast"]]
            text = "Each t map in its strongest slice, at the threshold given in the table above."
            figure = contrasts_figure(maps, others, reference, brain.data)
            show("Activation by condition and contrast", figure, text=text)
        if step.inputs.all_cortex:
            show("From activation to a region", text=_recipe(task, summary))
            if is_diluted(summary):
                warn(
                    f"{found} The depth profiles average all cortex, so they are far smaller than "
                    "that response, and are no null result. Name a region in a study file; the "
                    "report shows how, under 'From activation to a region'."
                )
    text = "Time runs down, and each column is one term of the model. Censored volumes are red."
    show("Design matrix", design_figure(task.design), text=text)


def _recipe(task: TaskModel, summary: pd.DataFrame) -> str:
    conditions = summary[summary["contrast"].isin(task.design.conditions)]
    strongest = conditions.sort_values("peak_t")["contrast"].tolist()[-1:] or task.design.conditions
    rule = json.dumps(f"{strongest[0]} > threshold", ensure_ascii=False)
    return (
        "The depth profiles below average all cortex, whether it responds or not. To take them "
        "where the task is active, write two lines into a file study.toml, first "
        "format_version = 2 and then [profile.functional_regions.active], and run the same command "
        "with --study study.toml. That picks the strongest patch in which every condition "
        f"responds, through the whole depth. A third line such as rules = [{rule}] sets the "
        "rule yourself. With two runs or more, each run is measured in a patch chosen on the "
        "others. See 'Functional regions' in the manual."
    )


class _GroupInputs(StepInputs):
    participants = traits.List(traits.Str, mandatory=True, desc="the participants' names")
    summaries = traits.List(File(exists=True), mandatory=True, desc="each one's activation table")
    all_cortex = traits.Bool(False, usedefault=True, desc=_ALL_CORTEX)


class ListActivation(Step):
    """Show in the group's report how much of each participant's cortex responds."""

    input_spec = _GroupInputs
    trivial = True

    def compute(self) -> dict[str, Any]:
        table = stacked(named_files(self.inputs.participants, self.inputs.summaries))
        self.publish(write_table(self.path("activation.tsv"), table), "activation", desc="voxels")
        by_participant = table.groupby("participant", sort=False)
        widest = table.loc[responding_voxels(table).groupby(table["participant"]).idxmax()]
        text = f"Each participant's most widespread response. {_COLUMNS}"
        self.show("Activation", table=widest.drop(columns=["x", "y", "z"]), text=text)
        diluted = [name for name, own in by_participant if is_diluted(own)]
        if self.inputs.all_cortex and len(diluted) > len(widest) / 2:
            warn(
                f"The task typically activates {widest['share_above'].median():.1%} of the cortex "
                f"(t up to {widest['peak_t'].max():.1f}), but the depth profiles average all of "
                "it, so they are far smaller than that response. Name a region in a study file; "
                "the participants' reports show how."
            )
        return {}
