"""The BIDS command on a real head with a raw slab simulated inside it."""

import numpy as np
import pytest
from support.heads import Case, load_head

from laminarflow.io.tables import read_table
from laminarflow.registration.chains import Chain
from laminarflow.simulate.head_slab import PROFILES, Protocol, true_profile, write_head_slab

pytestmark = pytest.mark.slow
