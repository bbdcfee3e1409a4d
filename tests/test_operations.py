import numpy as np
import torch

from benchmarks.common import problems
from benchmarks.common.counting import counting, holding
from knoop_torch import screen
from tests.helpers import normal


def test_the_counts_of_a_known_computation():
    left, right = normal(3, 4), normal(4, 5, dtype=torch.float64)
    with counting() as counts:
        product = left.exp().double() @ right
        product.tolist()
        float(product.sum())
    assert counts == {"operations": 5, "reads": 2, "arithmetic": 12 + 120 + 15, "float64": 135}


def test_the_memory_of_a_known_computation():
    given = torch.ones(100)
    with holding() as sizes:
        kept = (given[:50].double() + 1).sum(dim=0, keepdim=True).add_(1)
    assert sizes == {"held": kept.nbytes, "most": 800}


def test_a_wide_table_takes_less_memory_than_is_asked_for(monkeypatch):
    X, y, _ = problems.mixed(np.random.default_rng(0), 400, 30_000, 4)
    asked = []
    monkeypatch.setattr("knoop_torch.models.problem.require_memory", lambda n, *_: asked.append(n))
    with holding() as sizes:
        screen(X, y)
    assert sizes["most"] <= asked[0] <= 5.5 * X.nbytes


def test_the_operations_hardly_grow_with_the_signals():
    found = []
    for signals in (8, 100):
        X, y, relevant = problems.mixed(np.random.default_rng(0), signals=signals)
        with counting() as counts:
            assert screen(X, y).mask[relevant].all()
        found.append(counts)
    assert found[1]["operations"] <= min(15_000, 1.5 * found[0]["operations"])
    assert found[1]["reads"] <= 300
