import pytest
import torch

from tests.helpers import run_python
from tests.programs.on_device import check


def test_on_the_simulated_device():
    assert "checked" in run_python("-m", "tests.programs.on_device")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_cuda():
    check(torch.device("cuda"))
