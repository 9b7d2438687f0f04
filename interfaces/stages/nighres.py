"""nighres as Nipype interfaces, in the order of Cerliani et al. (2022, section 2.5)."""

from typing import Any

from nipype.interfaces.base import File, traits

from laminarflow.anatomy.mp2rage.protocol import Mp2rageProtocol
from laminarflow.anatomy.nighres import pipeline, steps
from laminarflow.anatomy.nighres.bridge import Nighres, find_interpreter, read_volumes
from laminarflow.anatomy.nighres.inputs import Brain, prepare_brain
from laminarflow.interfaces.base import StepInputs, StepOutputs
from laminarflow.interfaces.stages.anatomy import MARQUES, AnatomyStep, MaskOutputs, RimOutputs
from laminarflow.interfaces.stages.depth import WAEHNERT_2014
from laminarflow.io.grids import Grid, Image
from laminarflow.io.images import read_image, read_mask, write_image

HUNTENBURG = (
    "Huntenburg JM, Steele CJ, Bazin P-L (2018). Nighres: processing tools for high-resolution "
    "neuroimaging. GigaScience 7, giy082."
)
BAZIN = (
    "Bazin P-L, et al. (2014). A computational framework for ultra-high resolution cortical "
    "segmentation at 7 Tesla. NeuroImage 93, 201-209."
)
BOGOVIC = (
    "Bogovic JA, Prince JL, Bazin P-L (2013). A multiple object geometric deformable model for "
    "image segmentation. Computer Vision and Image Understanding 117, 145-157."
)
HAN = (
    "Han X, et al. (2004). CRUISE: cortical reconstruction using implicit surface evolution. "
    "NeuroImage 23, 997-1012."
)
_BRAIN_BOX_MM3 = 165 * 205 * 175
_RUNTIMES_GB = 0.2


class _NighresInputs(StepInputs):
    python = traits.Str(nohash=True, desc="the interpreter that has nighres; see find_interpreter")
    heap_gb = traits.Float(6.0, usedefault=True, nohash=True, desc="limit of Java's heap")


class _NighresStep(AnatomyStep):
    """A step that runs nighres in a subprocess, which writes only in the step's folder."""

    bytes_per_voxel = 60
    """What the subprocess holds outside Java's heap: nighres passes arrays as Python lists."""
    crops = True
    """Whether nighres gets only the box around the brain."""

    @classmethod
    def subprocess_gb(cls, grid: Grid, heap_gb: float) -> float:
        """The most memory that the subprocess takes for an anatomy on `grid`."""
        in_box = _BRAIN_BOX_MM3 / float(grid.voxel_size.min()) ** 3
        voxels = in_box if cls.crops else grid.n_voxels
        return heap_gb + _RUNTIMES_GB + cls.bytes_per_voxel * voxels / 2**30

    def nighres(self) -> Nighres:
        return Nighres(find_interpreter(self.given("python")), self.inputs.heap_gb, self.path(""))

    def brain(self) -> Brain:
        anatomy, mask = read_image(self.inputs.anatomy), read_mask(self.inputs.mask)
        return prepare_brain(anatomy, mask, self.image("t1map"))

    def write(self, **images: Image) -> dict[str, Any]:
        return {
            key: write_image(self.path(f"{key}.nii.gz"), image) for key, image in images.items()
        }


class _T1Inputs(_NighresInputs):
    magnitudes = traits.List(File(exists=True), mandatory=True, desc="of both inversions")
    phases = traits.List(File(exists=True), mandatory=True, desc="of both inversions")
    protocol = traits.Dict(mandatory=True, desc="the fields of Mp2rageProtocol")


class _T1Outputs(StepOutputs):
    t1map = File(exists=True, desc="T1 in seconds")
    uni = File(exists=True, desc="the UNI image, from -0.5 to 0.5")


class NighresT1Map(_NighresStep):
    """Compute UNI and T1 as nighres does. Its T1 is biased; `EstimateT1`'s is not."""

    input_spec = _T1Inputs
    output_spec = _T1Outputs
    crops = False

    def compute(self) -> dict[str, Any]:
        magnitudes = [read_image(path) for path in self.inputs.magnitudes]
        phases = [read_image(path) for path in self.inputs.phases]
        protocol = Mp2rageProtocol(**self.inputs.protocol)
        t1map, uni = steps.map_t1(magnitudes, phases, protocol, self.nighres())
        self.describe("UNI and T1 were computed from MP2RAGE with nighres.", MARQUES, HUNTENBURG)
        return self.write(t1map=t1map, uni=uni)


class _AnatomyInputs(_NighresInputs):
    anatomy = File(exists=True, mandatory=True, desc="a T1-like image with a dark background")


class _StripInputs(_AnatomyInputs):
    inv2 = File(exists=True, mandatory=True, desc="the second inversion of MP2RAGE")
    t1map = File(exists=True, desc="keeps the CSF around the cortex inside the mask")


class NighresSkullStrip(_NighresStep):
    """Find the brain in the second inversion of MP2RAGE."""

    input_spec = _StripInputs
    output_spec = MaskOutputs
    crops = False
    bytes_per_voxel = 80

    def compute(self) -> dict[str, Any]:
        anatomy, inv2 = read_image(self.inputs.anatomy), read_image(self.inputs.inv2)
        mask = pipeline.strip_with_nighres(anatomy, inv2, self.nighres(), self.image("t1map"))
        text = "The skull was removed by morphology and by nighres's intensity-based stripping."
        self.describe(text, HUNTENBURG, BAZIN)
        return {"mask": self.save_mask(anatomy, mask)}


class _MaskedInputs(_AnatomyInputs):
    mask = File(exists=True, mandatory=True, desc="the brain mask, on any grid")


class _DuraInputs(_MaskedInputs):
    inv2 = File(exists=True, mandatory=True, desc="the second inversion of MP2RAGE")


class _DuraOutputs(StepOutputs):
    dura = File(exists=True, desc="the probability of dura")


class NighresDura(_NighresStep):
    """Estimate where dura remains inside the brain mask."""

    input_spec = _DuraInputs
    output_spec = _DuraOutputs

    def compute(self) -> dict[str, Any]:
        inv2, anatomy = read_image(self.inputs.inv2), read_image(self.inputs.anatomy)
        dura = steps.find_dura(inv2, anatomy, read_mask(self.inputs.mask), self.nighres())
        self.describe("A prior for the dura was estimated from the second inversion.", BAZIN)
        return self.write(dura=dura)


class _BrainInputs(_MaskedInputs):
    t1map = File(exists=True, desc="used in place of the anatomy wherever it is known")


class _RidgeOutputs(StepOutputs):
    ridges = File(exists=True, desc="the probability of a thin sheet of CSF")


class NighresRidges(_NighresStep):
    """Find the thin sheets of CSF in tight sulci."""

    input_spec = _BrainInputs
    output_spec = _RidgeOutputs

    def compute(self) -> dict[str, Any]:
        self.describe("A prior for sulcal CSF was estimated with a ridge filter.", BAZIN)
        return self.write(ridges=steps.find_ridges(self.brain(), self.nighres()))


class _MgdmInputs(_BrainInputs):
    ridges = File(exists=True, desc="from NighresRidges")
    dura = File(exists=True, desc="from NighresDura")
    iterations = traits.Range(low=1, value=steps.ITERATIONS, usedefault=True, desc="per scale")


class _MgdmOutputs(StepOutputs):
    tissues = traits.List(File(exists=True), desc="the images of nighres_steps.Tissues, in order")


class NighresMgdm(_NighresStep):
    """Segment a whole brain into the structures of nighres's atlas."""

    input_spec = _MgdmInputs
    output_spec = _MgdmOutputs
    bytes_per_voxel = 320

    def compute(self) -> dict[str, Any]:
        priors = self.image("ridges"), self.image("dura")
        tissues = steps.segment_tissues(
            self.brain(), self.nighres(), *priors, self.inputs.iterations
        )
        source = "T1 map" if self.given("t1map") else "anatomical image"
        text = f"The {source} was segmented with MGDM, as implemented in nighres."
        self.describe(text, BOGOVIC, HUNTENBURG)
        return {"tissues": list(self.write(**tissues._asdict()).values())}


class _CruiseInputs(_NighresInputs):
    tissues = traits.List(File(exists=True), minlen=4, maxlen=4, mandatory=True, desc="from MGDM")
    anatomy = File(exists=True, desc="the image to draw the rim on")
    voxel_mm = traits.Float(0.5, usedefault=True, desc="voxel size of the rim")


class _CruiseOutputs(RimOutputs):
    inner = File(exists=True, desc="mm to the white-matter surface, negative inside it")
    outer = File(exists=True, desc="mm to the pial surface, negative inside it")


class NighresCruise(_NighresStep):
    """Reconstruct both borders of the cortex, and make a rim from them."""

    input_spec = _CruiseInputs
    output_spec = _CruiseOutputs
    bytes_per_voxel = 160

    def compute(self) -> dict[str, Any]:
        tissues = steps.Tissues(*map(read_volumes, self.inputs.tissues))
        surfaces = steps.find_surfaces(tissues, self.nighres())
        rim = pipeline.rim_from_level_sets(surfaces, tissues.segmentation, self.inputs.voxel_mm)
        self.describe("The cortex of each hemisphere was reconstructed with CRUISE.", HAN)
        return {
            "rim": self.save_rim(self.image("anatomy"), rim),
            **self.write(**surfaces._asdict()),
        }


class _LayeringInputs(_NighresInputs):
    inner = File(exists=True, mandatory=True, desc="from NighresCruise")
    outer = File(exists=True, mandatory=True, desc="from NighresCruise")
    n_layers = traits.Range(1, 255, 4, usedefault=True, desc="layers; 1 is the deepest")


class _LayeringOutputs(StepOutputs):
    depth = File(exists=True, desc="0 at white matter, 1 at the pial surface, 0 outside the cortex")
    layers = File(exists=True, desc="from 1, the deepest; 0 outside the cortex")


class NighresLayering(_NighresStep):
    """Compute equivolume depth between two level sets."""

    input_spec = _LayeringInputs
    output_spec = _LayeringOutputs

    def compute(self) -> dict[str, Any]:
        surfaces = steps.Surfaces(read_image(self.inputs.inner), read_image(self.inputs.outer))
        depth, layers = steps.layer_cortex(surfaces, self.nighres(), self.inputs.n_layers)
        self.describe("Equivolume depth was computed with nighres.", WAEHNERT_2014, HUNTENBURG)
        return self.write(depth=depth, layers=layers)
