"""Series in MNI space, for studies that make voxelwise maps."""

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from laminarflow.interfaces.mni import SeriesToMni
from laminarflow.registration.mni import mni_grid


def init_mni_series_wf(
    run_entities: list[dict[str, str]],
    voxel_mm: float,
    fwhm_mm: float,
    name: str = "mni_series",
    desc: str | None = None,
) -> pe.Workflow:
    """Build the stage that resamples one participant's runs to ``mni_grid(voxel_mm)``.

    Inputs: ``series`` (a list), ``brain_mask`` and ``mni_to_func``. Output: ``series``, NaN outside
    the scan. With `desc`, they are also published, under the role ``mni_series``.
    """
    fields = ["series", "brain_mask", "mni_to_func"]
    inputnode = pe.Node(IdentityInterface(fields), name="inputnode")
    outputnode = pe.Node(IdentityInterface(["series"]), name="outputnode")
    step = SeriesToMni(
        entities={key: value for key, value in run_entities[0].items() if key == "sub"},
        run_entities=run_entities,
        voxel_mm=voxel_mm,
        fwhm_mm=fwhm_mm,
        **({"desc": desc} if desc else {}),
    )
    to_mni = pe.Node(step, name="series_to_mni", mem_gb=0.3 + 300e-9 * mni_grid(voxel_mm).n_voxels)
    workflow = pe.Workflow(name=name)
    workflow.connect(
        [
            (inputnode, to_mni, [(field, field) for field in fields]),
            (to_mni, outputnode, [("series", "series")]),
        ]
    )
    return workflow
