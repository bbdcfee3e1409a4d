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


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="let the tests see a GPU, and require one")


def pytest_configure(config):
    """Without the flag, trainers and child processes stay on the CPU, as the tests expect."""
    if not config.getoption("--gpu", False):
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    elif not torch.cuda.is_available():
        raise pytest.UsageError(f"torch {torch.__version__} finds no GPU. Check its CUDA build.")


@pytest.fixture
def data():
    """Clear signals in the first four of 20 columns."""
    return planted()
