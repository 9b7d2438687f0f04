"""Registration of the functional reference to the anatomy."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.io.grids import Grid, Image, resample
from laminarflow.io.images import write_image
from laminarflow.io.tables import write_table
from laminarflow.registration.coregistration import Coregistration, coregister, read_start
from laminarflow.registration.normalisation import brain_without_anatomy
from laminarflow.registration.scans import Scans, read_scans
from laminarflow.registration.transforms.chains import TransformChain
from laminarflow.registration.transforms.files import TransformFile
from laminarflow.registration.transforms.itk_export import write_composite
from laminarflow.registration.transforms.itk_files import write_affine
from laminarflow.report.stages.registration import (
    RESIDUAL_LEGEND,
    SCORE_LEGEND,
    plot_links,
    plot_misregistration,
    score_table,
)
from laminarflow.report.stages.registration_methods import describe_coregistration
from laminarflow.study.registration import RegistrationSettings

_TO_FUNCTIONAL: dict[str, Any] = {"from": "T1w", "to": "boldref", "mode": "image"}


class _Inputs(StepInputs):
    reference = File(exists=True, mandatory=True, desc="the functional reference")
    brain_mask = File(exists=True, desc="the reference's brain mask")
    t1epi = File(exists=True, desc="a T1-like image on the functional grid")
    rim = File(exists=True, mandatory=True, desc="the rim, or drawn layers")
    rim_is_functional = traits.Bool(False, usedefault=True, desc="it lies in functional space")
    rim_is_layers = traits.Bool(False, usedefault=True, desc="it holds drawn layers")
    anatomy = File(exists=True, desc="the T1-like image that the rim belongs to")
    acquired = File(exists=True, desc="an anatomical slab as it came, with its vessels")
    anatomy_mask = File(exists=True, desc="the anatomy's brain mask")
    slab_anatomy = File(exists=True, desc="a T1-like slab from the functional session")
    whole_brain_epi = File(exists=True, desc="an EPI that covers more than the slab, 3D or 4D")
    supplied = traits.Instance(TransformFile, desc="resamples the anatomy to the reference")
    start = traits.Instance(TransformFile, desc="a linear transform like `supplied`, to start from")
    is_placed = traits.Bool(False, usedefault=True, desc="`start` comes from another session")
    expects_distortion = traits.Bool(False, usedefault=True, desc="fit a field on less evidence")
    phase_direction = traits.List(traits.Float, desc="phase encoding, as a world vector")
    settings = traits.Instance(RegistrationSettings, mandatory=True, desc="the study's settings")
    seed = traits.Int(0, usedefault=True, desc="seed of the sampling")
    pass_on_head = traits.Bool(False, usedefault=True, desc="whether `head` is wanted")


class _Outputs(StepOutputs):
    func_to_rim = File(exists=True, desc="chain from functional points to the rim's")
    func_to_head = File(exists=True, desc="chain from functional points to anatomical ones")
    misregistration = File(exists=True, desc="the shift that is left at each voxel, in mm")
    head = File(exists=True, desc="the image in anatomical space that best shows the brain")
    head_mask = File(exists=True, desc="its brain mask, if there is one")


class RegisterFunctional(Step):
    """Register the functional reference to the anatomy, score it, and draw the contours."""

    input_spec = _Inputs
    output_spec = _Outputs
    threaded = True

    def compute(self) -> dict[str, Any]:
        inputs, supplied = self.inputs, self.given("supplied")
        scans = read_scans(inputs.get_traitsfree(), inputs.rim_is_functional, inputs.rim_is_layers)
        start, direction = self.given("start"), self.given("phase_direction")
        result = coregister(
            scans,
            inputs.settings,
            supplied.read() if supplied else None,
            read_start(start) if start else None,
            np.array(direction) if direction else None,
            inputs.seed,
            inputs.is_placed,
            inputs.expects_distortion,
        )
        to_head = to_rim = result.chain.save(self.path("func_to_head.npz"))
        if scans.rim_is_functional:
            to_rim = TransformChain.identity().save(self.path("func_to_rim.npz"))
        if result.links:
            _report(self, scans, result)
        # A transform that was only taken on trust must not come back as a supplied one.
        if result.links and inputs.settings.method != "header":
            self.publish(to_head, "xfm", role="func_to_anat", **_TO_FUNCTIONAL)
            linear = write_affine(self.path("linear.txt"), result.chain.matrix)
            self.publish(linear, "xfm", desc="initial", **_TO_FUNCTIONAL)
            publish_for_ants(self, result.chain, scans.reference.grid, "boldref", "func")
        head = self._head(scans, result.chain) if inputs.pass_on_head else {}
        sizes = _publish_misregistration(self, scans, result)
        return {"func_to_rim": to_rim, "func_to_head": to_head, "misregistration": sizes, **head}

    def _head(self, scans: Scans, func_to_head: TransformChain) -> dict[str, Any]:
        if scans.anatomy is not None:
            return {"head": self.inputs.anatomy, "head_mask": self.given("anatomy_mask")}
        brain = brain_without_anatomy(scans, func_to_head)
        mask = Image(np.isfinite(brain.data), brain.affine)
        return {
            "head": write_image(self.path("head.nii.gz"), brain),
            "head_mask": write_image(self.path("head_mask.nii.gz"), mask),
        }


def publish_for_ants(
    step: Step, to_anatomy: TransformChain, grid: Grid, space: str, datatype: str
) -> None:
    """Publish the ITK files that move images from the anatomy to `grid` in `space`, and back."""
    for invert, (source, target) in ((False, ("T1w", space)), (True, (space, "T1w"))):
        path = step.path("inverse.h5" if invert else "forward.h5")
        names: dict[str, Any] = {"from": source, "to": target, "mode": "image", "desc": "forAnts"}
        step.publish(
            write_composite(path, to_anatomy, grid, invert), "xfm", None, datatype, **names
        )


def _report(step: Step, scans: Scans, result: Coregistration) -> None:
    settings, final = step.inputs.settings, result.links[-1].alignment
    for sentence in describe_coregistration(final.steps, settings):
        step.describe(*sentence)
    table = score_table({link.name: link.alignment for link in result.links}, result.residual)
    path = write_table(step.path("scores.tsv"), table)
    step.publish(path, "qc", role="registration_scores", desc="registration")
    legend = f"{SCORE_LEGEND} {RESIDUAL_LEGEND}" if result.residual else SCORE_LEGEND
    step.show("Registration scores", table=table, text=legend, quality=True)
    # Under trusted headers the picture of the layer borders shows the same contours.
    if settings.method == "header" and not (final.score.is_poor or step.given("supplied")):
        return
    moved = None
    if scans.anatomy is not None:  # for the user to flip between the two
        moved = resample(scans.anatomy, scans.reference.grid, 1, result.chain.map_points)
        path = write_image(step.path("anatomy.nii.gz"), moved)
        metadata = {"SkullStripped": False, "SpatialReference": "orig"}
        step.publish(path, "T1w", None, "anat", metadata, space="func", desc="registered")
    for name, figure, text in plot_links(scans, result, moved, step.path("")):
        step.show(f"Registration: {name}", figure, text=text, quality=True)


def _publish_misregistration(step: Step, scans: Scans, result: Coregistration) -> Any:
    if result.misregistration is None or result.residual is None:
        return None
    if result.residual.unjudged < 1 and not result.residual.suits_layers:
        cortex, path = scans.cortex(result.chain), step.path("misregistration.png")
        figure = plot_misregistration(result.misregistration, scans.reference, cortex, path)
        text = "Cortex without colour has too little contrast to be judged."
        step.show("Registration: what is left", figure, text=text, quality=True)
    path = write_image(step.path("misregistration.nii.gz"), result.misregistration)
    return step.publish(path, "boldmap", metadata={"Units": "mm"}, desc="misregistration")
