"""The ``[slurm]`` section."""

from typing import Annotated

from pydantic import Field

from laminarflow.study.settings import OneOrMore, Settings


class SlurmSettings(Settings):
    """How jobs are submitted with --plugin SLURM or SLURMGraph. Nothing here changes a result."""

    partition: str | None = Field(None, description="The partition to submit to.")
    account: str | None = Field(None, description="The account to charge.")
    flags: Annotated[list[str], OneOrMore] = Field(
        [], description='More arguments for sbatch: ["--qos=short"]. They overrule the estimates.'
    )
    memory_factor: float = Field(1.0, gt=0, description="Multiplies each job's memory estimate.")
    time_factor: float = Field(1.0, gt=0, description="Multiplies each job's time estimate.")
