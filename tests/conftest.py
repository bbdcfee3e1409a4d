import os

import pytest
import torch
from hypothesis import settings

from tests.helpers import planted

os.environ.setdefault("MPLBACKEND", "agg")
# The problems are small, and the test processes already share out the cores.
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    """Clear signals in the first four of 20 columns."""
    return planted()
