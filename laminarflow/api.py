"""The public Python API. These names keep working in later releases; all others are private."""

from laminarflow.analyses.bcca.estimator import BayesianCCA
from laminarflow.analyses.classifier.estimator import BayesianLogisticRegression
from laminarflow.analyses.granger.causality import granger_causality
from laminarflow.analyses.isc.by_depth import depth_isc
from laminarflow.analyses.isc.correlation import leave_one_out_isc, leave_one_out_isfc
from laminarflow.analyses.isc.courses import read_depth_courses
from laminarflow.depth.extraction import extract_depth_table
from laminarflow.depth.projection import model_from_rim
from laminarflow.depth.solver import solve_depth
from laminarflow.errors import InputError, LaminarflowError, LaminarflowWarning
from laminarflow.functional.realignment import realign
from laminarflow.interfaces.base import Step, StepInputs, StepOutputs
from laminarflow.interfaces.depth import ExtractDepthTables, ModelDepth
from laminarflow.interfaces.nighres import (
    NighresCruise,
    NighresDura,
    NighresLayering,
    NighresMgdm,
    NighresRidges,
    NighresSkullStrip,
    NighresT1Map,
)
from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, write_image
from laminarflow.io.tables import read_timeseries, write_table
from laminarflow.registration.apply import apply_transform
from laminarflow.report.isc import plot_connectivity, plot_isc_by_depth
from laminarflow.workflows.execution import Execution, run_workflow
from laminarflow.workflows.run import Summary, run_study

__all__ = [
    "BayesianCCA",
    "BayesianLogisticRegression",
    "Execution",
    "ExtractDepthTables",
    "Image",
    "InputError",
    "LaminarflowError",
    "LaminarflowWarning",
    "ModelDepth",
    "NighresCruise",
    "NighresDura",
    "NighresLayering",
    "NighresMgdm",
    "NighresRidges",
    "NighresSkullStrip",
    "NighresT1Map",
    "Step",
    "StepInputs",
    "StepOutputs",
    "Summary",
    "apply_transform",
    "depth_isc",
    "extract_depth_table",
    "granger_causality",
    "leave_one_out_isc",
    "leave_one_out_isfc",
    "model_from_rim",
    "plot_connectivity",
    "plot_isc_by_depth",
    "read_depth_courses",
    "read_image",
    "read_timeseries",
    "realign",
    "run_study",
    "run_workflow",
    "solve_depth",
    "write_image",
    "write_table",
]
