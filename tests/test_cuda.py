"""What only a real card can show. `make test-gpu` runs these."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import torch

from benchmarks.common import problems
from knoop_torch import KnoopGate, Neural, screen
from knoop_torch.runtime import graphs
from knoop_torch.sklearn import KnoopSelector
from tests.helpers import Foreign, average, curved, false_share, normal, planted
from tests.programs import beside_a_device, on_device, trainer_on_device

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU, and --gpu")
CUDA = torch.device("cuda:0")


@contextmanager
def without_waits():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize(
    "check",
    [
        on_device.check,
        beside_a_device.check_as_default,
        beside_a_device.check_adapters,
        beside_a_device.check_pickles,
    ],
)
def test_the_checks_of_the_simulated_device(check):
    check(CUDA)


def test_a_trainer(tmp_path):
    trainer_on_device.check(CUDA, tmp_path)


def test_a_gate_makes_the_host_wait_only_after_a_change():
    beside_a_device.check_the_gate(CUDA, without_waits)


def test_a_compact_gate_in_a_cuda_graph():
    gate, x = KnoopGate.from_mask([True, False, True], compact=True).to(CUDA), normal(4, 3).to(CUDA)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        found = gate(x)
    x += 1
    graph.replay()
    assert found.equal(x[:, ::2])


def test_a_dlpack_array_stays_on_its_device():
    X, y = (part.to(CUDA) for part in planted())
    assert screen(Foreign(X), Foreign(y)).scores.equal(screen(X, y).scores)


def test_cupy():
    cupy = pytest.importorskip("cupy")
    X, y = (cupy.asarray(part.numpy()) for part in planted())
    kept = KnoopSelector(top_k=4).fit_transform(X[:, ::-1], y)
    assert isinstance(kept, cupy.ndarray) and (kept == X[:, 3::-1]).all()


def test_replayed_steps_give_the_result_of_plain_ones():
    X, y = (part.to(CUDA) for part in curved())
    state, found = torch.cuda.get_rng_state(), screen(X, y, statistic=Neural(steps=10), top_k=4)
    with patch.object(graphs, "can_record", lambda _: False):
        expected = screen(X, y, statistic=Neural(steps=10), top_k=4)
    torch.testing.assert_close(found.scores, expected.scores, atol=1e-3, rtol=0)
    assert torch.cuda.get_rng_state().equal(state)


def test_the_share_of_the_card_that_a_process_may_take(monkeypatch):
    X, y = (part.to(CUDA) for part in planted(500, 100_000))
    torch.cuda.empty_cache()
    room = torch.cuda.memory_reserved() + 2**28
    torch.cuda.set_per_process_memory_fraction(room / torch.cuda.mem_get_info()[1])
    try:
        with pytest.raises(ValueError, match="needs about"):
            screen(X, y)
        monkeypatch.setenv("KNOOP_MEMORY_CHECK", "0")
        with pytest.raises(torch.OutOfMemoryError, match=r"Tried to allocate.*device='cpu'"):
            screen(X, y)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


@pytest.mark.parametrize(
    ("regime", "least"), [("weak lines, one curve", 0.72), ("relatives", 0.95)]
)
def test_the_fdr_and_the_power(regime, least):
    false, found = [], []
    for seed in range(30):
        X, y, relevant = problems.REGIMES[regime](np.random.default_rng(seed))
        result, relevant = screen(X, y, device=CUDA), torch.tensor(relevant, device=CUDA)
        false.append(false_share(result, relevant))
        found.append(float(result.mask[relevant].float().mean()))
    assert average(false) <= 0.14 and average(found) >= least
