"""Regions that each participant's own t maps define, for any study with a task."""

from typing import Annotated, Self

from pydantic import Field, PositiveInt, model_validator

from laminarflow.study.settings import OneOrMore, Settings

Share = Annotated[float, Field(ge=0, le=1)]


class FunctionalRegionSettings(Settings):
    """A region chosen by rule. Defaults are those of Sharoh et al. (2019)."""

    within: str | None = Field(
        None,
        description="The region to search, whose place in the analysis this one takes. By default "
        "all cortex in the scan is searched.",
    )
    rules: Annotated[list[str], OneOrMore] = Field(
        [],
        description="Comparisons that a voxel must all meet, between numbers, 'threshold' and the "
        "t maps of conditions or named contrasts: 'word > threshold', 'noise <= word', "
        "'abs(word - pseudoword) <= word'. By default every condition must pass the threshold.",
    )
    threshold: float = Field(2.0, description="The value that 'threshold' starts from.")
    threshold_limits: tuple[float, float] = Field(
        (1.0, 3.0), description="The lowest and highest value to which the threshold may adapt."
    )
    voxels: tuple[PositiveInt, PositiveInt] = Field(
        (100, 400), description="The smallest and largest wanted size, in functional voxels."
    )
    composition: dict[str, tuple[Share, Share]] = Field(
        {},
        description="For a further rule, the lowest and highest share of the region that should "
        'meet it: { "word > pseudoword" = [0.3, 0.5] }.',
    )
    contiguous: bool = Field(
        True, description="Keep only the largest cluster; false keeps all voxels that pass."
    )
    fwhm_mm: float = Field(
        1.0, ge=0, description="Smoothing for the t maps. Depth time courses are not smoothed."
    )

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        lowest, highest = self.threshold_limits
        if not lowest <= self.threshold <= highest:
            raise ValueError(f"threshold must lie within threshold_limits, {lowest} to {highest}")
        if highest - lowest > 50:
            raise ValueError("threshold_limits are t values, and may be at most 50 apart")
        if any(low > high for low, high in (self.voxels, *self.composition.values())):
            raise ValueError("write each range of voxels and composition as [lowest, highest]")
        return self
