import pytest
import torch

from tests.helpers import run_python
from tests.programs import on_device, trainer_on_device


def test_on_the_simulated_device():
    assert "checked" in run_python("-m", "tests.programs.on_device")


def test_a_trainer_on_the_simulated_device(tmp_path):
    assert "checked" in run_python("-m", "tests.programs.trainer_on_device", tmp_path)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_cuda(tmp_path):
    on_device.check(torch.device("cuda"))
    trainer_on_device.check(torch.device("cuda:0"), tmp_path)
