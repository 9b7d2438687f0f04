"""Cortical-depth fMRI from BIDS datasets. The public functions are in `laminarflow.api`."""

import os

__version__ = "0.1.0"

# Nipype looks for a newer release on the network unless this is set before it is imported.
os.environ["NIPYPE_NO_ET"] = "1"
os.environ["NO_ET"] = "1"
