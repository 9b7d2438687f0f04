"""The public Python API. These names keep working in later releases; all others are private."""

from laminarflow.errors import InputError, LaminarflowError, LaminarflowWarning
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.interfaces.depth import ExtractDepthTables, ModelDepth
from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, write_image
from laminarflow.io.tables import read_timeseries, write_table
from laminarflow.workflows.execution import Execution, run_workflow
from laminarflow.workflows.run import Summary, run_study

__all__ = [
    "Execution",
    "ExtractDepthTables",
    "Image",
    "InputError",
    "LaminarflowError",
    "LaminarflowWarning",
    "ModelDepth",
    "Step",
    "StepInputs",
    "StepOutputs",
    "Summary",
    "read_image",
    "read_timeseries",
    "run_study",
    "run_workflow",
    "write_image",
    "write_table",
]
