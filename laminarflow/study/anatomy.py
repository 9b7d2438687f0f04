"""The [anatomy] section: from the anatomical scan to a rim."""

from typing import Any, Literal

from pydantic import Field, PositiveFloat

from laminarflow.study.settings import Settings


class Mp2rageSettings(Settings):
    """Values for T1 mapping that the sidecars lack or have wrong."""

    repetition_time_preparation: PositiveFloat | None = Field(
        None, description="Seconds from one inversion pulse to the next."
    )
    repetition_time_excitation: PositiveFloat | None = Field(
        None, description="Seconds between excitations; the scanner calls it echo spacing."
    )
    inversion_time: tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="Both inversion times, in seconds."
    )
    flip_angle: tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="Both flip angles, in degrees."
    )
    number_shots: PositiveFloat | tuple[PositiveFloat, PositiveFloat] | None = Field(
        None,
        description="Excitations in each readout, or those [before, after] the centre of k-space.",
    )
    inversion_efficiency: float | None = Field(
        None, gt=0, le=1, description="Of the inversion pulse; 0.96 unless a sidecar gives it."
    )

    def as_metadata(self) -> dict[str, Any]:
        """The values that are set, under their BIDS names."""
        given = self.model_dump(exclude_none=True, mode="json")
        return {name.title().replace("_", ""): value for name, value in given.items()}


class AnatomySettings(Settings):
    """How the rim is made when neither a rim nor a FreeSurfer subject is supplied."""

    source: Literal["auto", "whole-head", "slab", "t1-epi"] = Field(
        "auto",
        description="The image to segment. auto takes the first there is of a whole head, "
        "an anatomical slab and the T1-EPI of a VASO series.",
    )
    contrast: Literal["auto", "t1w", "uni", "t1map", "ir-epi"] = Field(
        "auto",
        description="That image's contrast; auto tells it from the file's name and values. "
        "An ir-epi is divided by the smoothed mean EPI, as Sharoh (2019) does.",
    )
    backend: Literal["native", "nighres"] = Field(
        "native", description="What segments the cortex. nighres needs an install of its own."
    )
    rim_voxel_mm: float = Field(
        0.5, ge=0.2, le=1.0, description="Voxel size of the rim, unless the image's is smaller."
    )
    t1_map: Literal["auto"] | bool = Field(
        "auto", description="Whether to map T1 from MP2RAGE; auto does if the protocol is complete."
    )
    b1_correction: bool = Field(
        True, description="Whether to correct T1 with the participant's TB1map, if there is one."
    )
    mp2rage: Mp2rageSettings = Field(
        Mp2rageSettings.model_validate({}),
        description="Protocol values that take precedence over the sidecars.",
    )
    nighres_python: str | None = Field(
        None,
        description="Absolute path of the Python interpreter that has nighres. By default it is "
        "$LAMINARFLOW_NIGHRES_PYTHON, or the one that `make nighres` made.",
    )
    nighres_heap_gb: float = Field(6.0, ge=0.5, description="Limit of nighres's Java heap, in GB.")
    nighres_iterations: int = Field(
        500, ge=1, description="Most steps of MGDM at each scale; fewer are faster and cruder."
    )
