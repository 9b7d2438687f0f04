"""The stages from a rim to depth on the functional grid, and from series to depth tables."""

from collections.abc import Mapping, Sequence

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from laminarflow.interfaces.depth import (
    DeveinDepthTables,
    ExtractDepthTables,
    MapLayers,
    ModelDepth,
)
from laminarflow.io.headers import read_header
from laminarflow.io.participants import Participant
from laminarflow.study.depth import DepthSettings
from laminarflow.study.schema import StudyFile

_BYTES_PER_RIM_VOXEL = 30  # where a sixth of the voxels are grey matter, as in a cropped cerebrum
_BYTES_PER_FUNCTIONAL_VOXEL = 250
_LARGEST_RIM_VOXELS = 5e7  # the cerebrum at 0.4 mm; assumed while the rim is still to be made


def init_depth_wf(participant: Participant, study: StudyFile, name: str = "depth") -> pe.Workflow:
    """Depth in the functional scan's own space.

    Inputs are ``rim`` (layer masks, if the participant has drawn ones), ``reference`` and
    ``func_to_anat``; outputs are ``depth_model``, ``depth`` and ``tissues``.
    """
    inputnode = pe.Node(IdentityInterface(["rim", "reference", "func_to_anat"]), "inputnode")
    outputnode = pe.Node(IdentityInterface(["depth_model", "depth", "tissues"]), "outputnode")
    supplied = participant.supplied.layers or participant.supplied.rim
    rim_voxels = read_header(supplied).grid.n_voxels if supplied else _LARGEST_RIM_VOXELS
    rim_gb = min(rim_voxels, _LARGEST_RIM_VOXELS) * _BYTES_PER_RIM_VOXEL / 2**30
    grid = read_header(participant.runs[0].path).grid
    slab_gb = grid.n_voxels * _BYTES_PER_FUNCTIONAL_VOXEL / 2**30
    drawn = participant.supplied.layers is not None
    model = pe.Node(
        ModelDepth(entities=participant.entities, drawn=drawn, method=study.depth.method),
        "model_depth",
        mem_gb=rim_gb + slab_gb,
    )
    layers = pe.Node(
        MapLayers(entities=participant.entities, n_layers=study.depth.n_layers),
        "map_layers",
        mem_gb=2 * slab_gb,
    )
    workflow = pe.Workflow(name)
    workflow.connect([
        (inputnode, model, [("rim", "rim"), ("reference", "reference"),
                            ("func_to_anat", "func_to_anat")]),
        (inputnode, layers, [("reference", "reference")]),
        (model, layers, [("depth_model", "depth_model")]),
        (model, outputnode, [("depth_model", "depth_model"), ("depth", "depth"),
                             ("tissues", "tissues")]),
    ])  # fmt: skip
    return workflow


def init_depth_tables_wf(
    run_entities: Sequence[Mapping[str, str]],
    settings: DepthSettings,
    desc: str,
    name: str = "depth_tables",
) -> pe.Workflow:
    """A depth table for each run, published as ``desc-<desc>_timeseries.tsv``.

    Inputs are ``series`` (a list), ``depth_model`` and ``regions``; the output is ``tables``.
    With deveining, ``tables_before`` holds the tables as extracted.
    """
    inputnode = pe.Node(IdentityInterface(["series", "depth_model", "regions"]), "inputnode")
    outputnode = pe.Node(IdentityInterface(["tables", "tables_before"]), "outputnode")
    runs = [dict(entities) for entities in run_entities]
    subject = {"sub": runs[0]["sub"]} if "sub" in runs[0] else {}
    generalised = settings.extraction == "glm" and settings.least_squares == "generalised"
    extract = pe.Node(
        ExtractDepthTables(
            entities=subject,
            run_entities=runs,
            label=f"{desc}WithVeins" if settings.devein else desc,
            role="tables_before" if settings.devein else "tables",
            n_layers=settings.n_layers,
            method=settings.extraction,
            noise_fwhm_mm=settings.noise_fwhm_mm if generalised else 0.0,
        ),
        "extract",
        mem_gb=0.3,
    )
    workflow = pe.Workflow(name)
    workflow.connect([
        (inputnode, extract, [("series", "series"), ("depth_model", "depth_model"),
                              ("regions", "regions")]),
    ])  # fmt: skip
    if not settings.devein:
        workflow.connect(extract, "tables", outputnode, "tables")
        return workflow
    devein = pe.Node(
        DeveinDepthTables(
            entities=subject, run_entities=runs, label=desc, peak_to_tail=settings.peak_to_tail
        ),
        "devein",
    )
    workflow.connect([
        (extract, devein, [("tables", "tables")]),
        (extract, outputnode, [("tables", "tables_before")]),
        (devein, outputnode, [("tables", "tables")]),
    ])  # fmt: skip
    return workflow
