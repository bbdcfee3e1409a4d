"""The package on a device like Apple's MPS. Run as a program, that is the simulated one."""

import pickle
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy

from knoop_torch import KnoopGate, Reweighted, sample_knockoffs, screen, solve_ridgeless
from knoop_torch.sklearn import KnoopSelector
from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from tests.helpers import batches, curved, normal
from tests.programs import trainer_on_device
from tests.training.setups import trainer


def check(device, folder):
    on_host = curved(300, 8)
    X, y = (part.to(device) for part in on_host)
    expected, weights = screen(*on_host), torch.ones(300, device=device)
    for result in (
        screen(X, y),
        screen(X, y, sample_weight=weights, groups=torch.arange(8, device=device)),
        screen(on_host[0].double(), y, device=device),
        screen(batches(X, y)),
        pickle.loads(pickle.dumps(screen(X, y).select(fdr=0.1))),
        KnoopSelector().fit(X, y).screening_,
    ):
        assert result.mask.device == result.q_values.device == result.indices.device == X.device
        assert result.mask.cpu().equal(expected.mask) and result.scores.dtype == torch.float32
        assert KnoopGate.from_screening(result, compact=True)(X).equal(X[:, result.indices])
    assert screen(X, y).to_frame().equals(expected.to_frame())
    known = screen(X, y, covariance=torch.eye(8, device=device), top_k="auto")
    assert known.mask.device == X.device and known.mask[:4].all()

    copies = sample_knockoffs(X)
    for found, wanted in (
        (copies, sample_knockoffs(on_host[0])),
        (Reweighted()(copies, y), Reweighted()(copies.cpu(), on_host[1])),
        (solve_ridgeless(X, y, solver="pinv"), solve_ridgeless(*on_host, solver="pinv")),
    ):
        assert found.device == X.device and found.cpu().equal(wanted)

    data = TableDataModule(X, y + normal(300).to(device), sample_weight=1.0 + np.arange(300) % 2)
    model, callback = GatedModel.for_data(data, hidden=[8]), KnoopCallback(top_k=4)
    strategy = SingleDeviceStrategy(device, trainer_on_device.AnyDevice())
    options = {"strategy": strategy, "accelerator": "auto", "enable_checkpointing": False}
    trainer(folder, callback, inference_mode=False, **options).fit(model, data)
    assert model.gate.mask.tolist() == [True] * 4 + [False] * 4
    assert model.to(device).predict(X).shape == (300,)
    trainer_on_device.check(device, folder)


if __name__ == "__main__":
    from knoop_torch.runtime import devices
    from tests.programs.simulated_device import DEVICE, WithoutFloat64, simulating

    devices.WITHOUT_FLOAT64.add(DEVICE.type)
    with simulating(WithoutFloat64()):
        with pytest.raises(TypeError, match="float64"):
            torch.ones(1, device=DEVICE).double()
        check(DEVICE, sys.argv[1])
    print("checked")
