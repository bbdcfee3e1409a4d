"""What surrounds a screening on one device: defaults, adapters, pickles and the gate's waits.

Run as a program, that is the simulated device.
"""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from knoop_torch import KnoopGate, Screening, sample_knockoffs, screen
from knoop_torch.metrics import Power
from knoop_torch.sklearn import KnoopSelector
from knoop_torch.training import KnoopCallback, TableDataModule
from tests.helpers import SAMPLES, batches, curved, normal, planted

MASK = torch.tensor([True, False, True, False, True])


def check_as_default(device):
    (X, y), (Z, bent), rows = planted(), curved(300, 8), np.arange(150)
    frame = pd.DataFrame(X.numpy()).assign(kind=np.array(["a", "b", "c"])[rows % 3])
    there = X.to(device), y.to(device)

    def results():
        return [
            screen(X, y),
            screen(*there),
            screen(X, y, device=device, statistic="reweighted", top_k="cv"),
            screen(Z, bent > 0, top_k="auto"),
            screen(frame, y.numpy(), clusters=rows // 5, series=True, sample_weight=1 + rows % 2),
            screen(batches(*there)),
            Screening.load(SAMPLES / "screening-v3.json"),
        ]

    expected, copies = results(), sample_knockoffs(X)
    with torch.device(device):
        found, drawn = results(), sample_knockoffs(X)
        batch = next(iter(TableDataModule(frame, y.numpy()).train_dataloader()))
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.scores.device == theirs.scores.device and ours.scores.equal(theirs.scores)
    assert drawn.equal(copies) and batch[0].shape == (64, 23)


def check_adapters(device):
    X, y = (part.to(device) for part in planted())
    selector = KnoopSelector(top_k=4).fit(X, y, clusters=torch.arange(150, device=device) // 2)
    assert selector.screening_.mask.device == X.device and selector.n_features_in_ == 20
    assert selector.transform(X).device == X.device and selector.transform(X).equal(X[:, :4])
    with pytest.raises(ValueError, match="20 features"):
        selector.transform(X[:, :19])
    assert list(selector.set_output(transform="pandas").transform(X)) == ["x0", "x1", "x2", "x3"]
    assert Power()(selector.screening_.mask, np.arange(20.0) < 8) == 0.5


def stored(device):
    X, y = (part.to(device) for part in planted())
    covariance = torch.eye(20, device=device)
    selector = KnoopSelector(top_k=4, covariance=covariance).fit(X, y)
    callback = KnoopCallback(covariance=covariance)
    callback.screening = result = selector.screening_
    gate = KnoopGate.from_screening(result, compact=True)
    return {"result": result, "selector": selector, "callback": callback, "gate": gate}


def check_pickles(device):
    objects, file = stored(device), io.BytesIO()
    torch.save(objects, file)
    mapped = torch.load(io.BytesIO(file.getvalue()), map_location="cpu", weights_only=False)
    # The same bytes, from a device that no machine has.
    name = str(objects["gate"].mask.device).encode()
    elsewhere = pickle.dumps(objects).replace(name, b"xla:" + b"1" * (len(name) - 4))
    for found, kind in (
        (pickle.loads(pickle.dumps(objects)), device.type),
        (copy.deepcopy(objects), device.type),
        (mapped, "cpu"),
        (pickle.loads(elsewhere), "cpu"),
    ):
        holders = (found["result"], found["selector"].screening_, found["callback"].screening)
        for mask in (found["gate"].mask, *(holder.mask for holder in holders)):
            assert mask.device.type == kind and mask.tolist() == [True] * 4 + [False] * 16
        assert found["selector"].covariance.is_cpu
        assert found["callback"].screen_options["covariance"].is_cpu


def check_the_gate(device, without_waits):
    x = normal(3, 5).to(device)
    for compact in (False, True):
        gate = KnoopGate.from_mask(MASK, compact=compact).to(device)

        def agrees(found, mask, compact=compact):
            return found.cpu().equal(x.cpu()[:, mask] if compact else x.cpu() * mask)

        with without_waits():
            found = gate(x)
        assert agrees(found, MASK)
        # torch does not count this write, as it does not count a broadcast.
        gate.mask.data.copy_(MASK.roll(1))
        with without_waits():
            found = gate(x)
        assert agrees(found, MASK.roll(1))
        gate.mask.copy_(~MASK)
        assert agrees(gate(x), ~MASK)
        assert agrees(torch.func.functional_call(gate, {"mask": MASK.to(device)}, x), MASK)
        assert agrees(gate(x), ~MASK)
        gate.mask.zero_()
        with pytest.raises(ValueError, match="not fitted"):
            gate(x)


def check_uncounted_resizing(device):
    """On CUDA, this error would end the process's use of the card."""
    for compact, mask in ((False, MASK & ~MASK), (True, ~MASK), (True, MASK | ~MASK)):
        gate = KnoopGate.from_mask(MASK, compact=compact).to(device)
        gate.mask.data.copy_(mask)
        with pytest.raises(RuntimeError, match="changed in size"):
            gate(normal(3, 5).to(device))


if __name__ == "__main__":
    from tests.programs.simulated_device import DEVICE, WithoutWaits, simulating

    with simulating():
        check_as_default(DEVICE)
        check_adapters(DEVICE)
        check_pickles(DEVICE)
        check_the_gate(DEVICE, WithoutWaits)
        check_uncounted_resizing(DEVICE)
    print("checked")
