from itertools import product

import pytest
import torch
import torch.distributed as dist

from knoop_torch import sample_knockoffs, screen
from knoop_torch.metrics import Power
from knoop_torch.runtime.algebra import eigh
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


def after_each_parent_changes():
    found = shown()
    for parent, value in product(LEVELS[:2], ("ieee", "tf32", "none")):
        parent.fp32_precision = value
        found += shown()
    return found


@pytest.fixture
def set_levels():
    def assign(values):
        for level, value in zip(LEVELS, values, strict=True):
            level.fp32_precision = value

    yield assign
    assign(["none"] * 4)


def test_tf32_is_off_inside_and_inherited_as_before_afterwards(set_levels):
    for values in product(("none", "ieee", "tf32"), repeat=4):
        set_levels(values)
        untouched = after_each_parent_changes()
        set_levels(values)
        with full_precision(CPU):
            assert "tf32" not in shown()
        assert after_each_parent_changes() == untouched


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
