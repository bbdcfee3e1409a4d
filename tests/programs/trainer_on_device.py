"""The callback in a Trainer on one device. Run as a program, that is the simulated one."""

import sys

import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.strategies import SingleDeviceStrategy

from knoop_torch.training import KnoopCallback
from tests.training.setups import FIRST_FOUR, Own, loader, trainer


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


class Turning(Own):
    def on_after_batch_transfer(self, batch, _):
        return batch[0] @ self.turn, batch[1]


def check(device, folder):
    def fit(model, at_epoch=0):
        strategy = SingleDeviceStrategy(device, AnyDevice())
        callback = KnoopCallback(top_k=4, at_epoch=at_epoch)
        options = {"strategy": strategy, "accelerator": "auto", "enable_checkpointing": False}
        options["max_epochs"] = 1 + at_epoch
        trainer(folder, callback, WeightAveraging(), **options).fit(model, loader())
        assert callback.screening.mask.device.type == device.type
        return model.gate.mask.tolist()

    model = Turning(
        True, unpack=lambda batch: (batch[0] + torch.randn_like(batch[0]) / 2, batch[1])
    )
    model.register_buffer("turn", torch.eye(20).flip(0))
    assert fit(model) == FIRST_FOUR[::-1]
    assert fit(Own(unpack=lambda batch: (batch[0].flip(1), batch[1])), 1) == FIRST_FOUR[::-1]
    with pytest.raises(ValueError, match="void"):
        fit(Own(unpack=lambda batch: (batch[0].flip(1), batch[1])))


if __name__ == "__main__":
    from tests.programs.simulated_device import DEVICE, simulating

    with simulating():
        check(DEVICE, sys.argv[1])
    print("checked")
