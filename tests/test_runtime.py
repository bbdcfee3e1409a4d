import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from threading import Event

import numpy as np
import pytest
import torch
import torch.distributed as dist

from knoop_torch import sample_knockoffs, screen
from knoop_torch.metrics import Power
from knoop_torch.runtime.algebra import eigh
from knoop_torch.runtime.factorisations import checked_at_the_end, cholesky, inverse_factor, solve
from knoop_torch.runtime.precision import full_precision
from knoop_torch.streams import ranks
from knoop_torch.training import TableDataModule
from tests.helpers import batches, curved, normal, planted

CPU, CUDA = torch.device("cpu"), torch.device("cuda")
LEVELS = (
    torch.backends, torch.backends.cudnn, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
)  # fmt: skip


@pytest.mark.parametrize("statistic", ["auto", "reweighted"])
def test_a_result_can_take_part_in_autograd(statistic):
    result = screen(*curved(200, 8), statistic=statistic, top_k="auto")
    for name in ("scores", "p_values", "q_values", "mask", "ranking", "groups"):
        assert not getattr(result, name).is_inference()


def shown():
    return [level.fp32_precision for level in LEVELS]


def older():
    """What torch's older interface shows. It raises where the two disagree."""
    found = {}
    for name, read in (
        ("matmul", lambda: torch.backends.cuda.matmul.allow_tf32),
        ("cudnn", lambda: torch.backends.cudnn.allow_tf32),
        ("precision", torch.get_float32_matmul_precision),
    ):
        with suppress(RuntimeError):
            found[name] = read()
    return found


def after_each_parent_changes():
    found = [older(), *shown()]
    for parent, value in product(LEVELS[:2], ("ieee", "tf32", "none")):
        parent.fp32_precision = value
        found += shown()
    return found


@pytest.fixture
def set_levels():
    def assign(values, precision="highest"):
        torch.set_float32_matmul_precision(precision)
        for level, value in zip(LEVELS, values, strict=True):
            level.fp32_precision = value

    yield assign
    assign(["none"] * 4)


@pytest.mark.parametrize("precision", ["highest", "high"])
def test_tf32_is_off_inside_and_inherited_as_before_afterwards(set_levels, precision):
    for values in product(("none", "ieee", "tf32"), repeat=4):
        set_levels(values, precision)
        untouched = after_each_parent_changes()
        set_levels(values, precision)
        with full_precision(CPU):
            assert "tf32" not in shown()[2:] and older().keys() >= untouched[0].keys()
        assert after_each_parent_changes() == untouched


def test_threads_that_overlap_leave_the_process_as_it_was(set_levels, data):
    """The first to begin is also the first to end, so its restoring would hit the other."""
    first_in, second_in, first_out, seen = Event(), Event(), Event(), []

    def run(arrived, awaited):
        def statistic(design, target):
            arrived.set()
            assert awaited.wait(60)
            seen.append(torch.backends.cuda.matmul.allow_tf32)
            return torch.rand(design.shape[1:]) + random.random() + np.random.rand()

        screen(*data, statistic=statistic, top_k=1)

    def states():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    torch.set_float32_matmul_precision("medium")
    before = older(), shown(), states()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(run, first_in, second_in)
        assert first_in.wait(60)
        second = pool.submit(run, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
    assert seen == [False, False] and (older(), shown(), states()) == before


@pytest.mark.parametrize("run", [lambda work: work(), checked_at_the_end])
def test_a_failed_factor_is_repaired_or_refused(run):
    rounded = torch.tensor([[1, 1 + 5e-5], [1 + 5e-5, 1]], dtype=torch.float64)
    matrices = torch.stack([torch.eye(2, dtype=torch.float64), rounded])
    factors = run(lambda: cholesky(matrices))
    assert factors[0].equal(matrices[0])
    torch.testing.assert_close(factors @ factors.mT, matrices, atol=2e-4, rtol=0)
    ones = torch.ones_like(rounded)
    torch.testing.assert_close(run(lambda: solve(ones, ones)), ones / 2, atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="could not be factorised"):
        run(lambda: inverse_factor(torch.tensor([[1.0, 2], [2, 1]])))


@pytest.mark.filterwarnings("ignore:X seems to hold a copy")
def test_a_wild_first_row_does_not_stop_a_tall_table():
    X = normal(150_000, 30)
    X[0] *= 1e6
    assert screen(X, X[:, 0] + X[:, 1], groups=None, top_k=2).scores.isfinite().all()


def test_a_cards_large_blocks_change_no_result(monkeypatch):
    cases = [curved(500, 1500), planted(60_000, 40), planted(60, 13_000)]
    expected = [screen(*case, top_k=4) for case in cases]
    monkeypatch.setattr("knoop_torch.runtime.memory.WITH_CACHED_BLOCKS", set())
    for case, wanted in zip(cases, expected, strict=True):
        torch.testing.assert_close(
            screen(*case, top_k=4).p_values, wanted.p_values, atol=1e-3, rtol=0
        )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_16_bit_default_dtype_changes_no_result(dtype):
    (X, y), (Z, bent), tall = planted(), curved(300, 8), planted(31_000, 6)

    def results():
        found = [
            screen(X, y),
            screen(X, y > 0, top_k="cv"),
            screen(Z, bent, top_k="auto"),
            screen(batches(*tall, 5000)),
        ]
        return [
            *(part for result in found for part in (result.scores, result.mask)),
            sample_knockoffs(X),
            TableDataModule(tall[0], tall[1] > 0).rows["test"],
            Power()(torch.tensor([1, 0, 0]), torch.tensor([1, 1, 1])),
        ]

    expected = results()
    torch.set_default_dtype(dtype)
    try:
        found = results()
        assert torch.get_default_dtype() == dtype
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_huge_batch_is_decomposed_in_parts():
    roots = normal(3, 4000, 2, 2, dtype=torch.float64)
    matrices = roots @ roots.mT
    torch.testing.assert_close(eigh(matrices), tuple(torch.linalg.eigh(matrices)))


@pytest.mark.parametrize(
    ("config", "wanted", "used"),
    [
        ("cuda:nccl", CPU, CUDA),
        ("cpu:gloo", CUDA, CPU),
        ("cpu:gloo,cuda:nccl", CPU, CPU),
        ("cpu:gloo,cuda:nccl", CUDA, CUDA),
    ],
)
def test_sums_go_to_a_device_that_the_group_serves(monkeypatch, config, wanted, used):
    monkeypatch.setattr(dist, "get_backend_config", lambda: config)
    assert ranks.served_device(wanted) == used
