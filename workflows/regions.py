"""The regions stage."""

from collections.abc import Sequence

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from laminarflow.interfaces.regions import BuildMniRegions, BuildRegions
from laminarflow.io.participants import Participant
from laminarflow.regions.resolve import check_regions
from laminarflow.regions.shapes import region_files
from laminarflow.study.regions import regions_need_mni, with_parts
from laminarflow.study.schema import StudyFile


def init_regions_wf(participant: Participant, study: StudyFile) -> pe.Workflow:
    """Build the stage that puts the study's regions on a participant's functional grid.

    Inputs: ``reference``, ``func_to_head`` and ``func_to_mni``; a chain is used only if a region
    lies in its space. Output: ``regions``, a file for `Regions.load`.
    """
    definitions = study.regions
    used = ["reference"]
    used += ["func_to_head"] * any(region.space == "anat" for region in definitions.values())
    used += ["func_to_mni"] * regions_need_mni(definitions)

    fields = ["reference", "func_to_head", "func_to_mni"]
    inputnode = pe.Node(IdentityInterface(fields), name="inputnode")
    outputnode = pe.Node(IdentityInterface(["regions"]), name="outputnode")
    step = BuildRegions(
        entities=participant.entities,
        definitions=dict(definitions),
        files=[str(path) for path in region_files(definitions, participant.label)],
    )
    mem_gb = (250e-9 if definitions else 20e-9) * participant.runs[0].grid.n_voxels
    build = pe.Node(step, name="build_regions", mem_gb=mem_gb)
    workflow = pe.Workflow(name="regions")
    workflow.connect(
        [
            (inputnode, build, [(name, name) for name in used]),
            (build, outputnode, [("regions", "regions")]),
        ]
    )
    return workflow


def mni_regions_node(
    study: StudyFile, voxel_mm: float, names: Sequence[str] = (), name: str = "mni_regions"
) -> pe.Node:
    """A node whose output ``regions`` holds regions on ``mni_grid(voxel_mm)``.

    By default these are all the analysed regions, and so all must lie in MNI space.
    """
    definitions = with_parts(study.regions, names) if names else dict(study.regions)
    check_regions(definitions, None)
    files = [str(path) for path in region_files(definitions, None)]
    step = BuildMniRegions(definitions=definitions, files=files, voxel_mm=voxel_mm, names=[*names])
    return pe.Node(step, name=name, mem_gb=0.8 / voxel_mm**3 + 0.1)
