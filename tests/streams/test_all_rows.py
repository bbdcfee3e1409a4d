"""Signals that are too weak for the sample of 1,000 rows, which only all rows can show."""

import numpy as np
import pytest
import torch

from benchmarks.common import problems
from knoop_torch import screen
from tests.helpers import average, batches, false_share, normal, route

ROWS = 24_000
SIGNALS = [0, 1, 2, 3]


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr("knoop_torch.streams.sampling._MOST_ROWS", 1000)
    monkeypatch.setattr("knoop_torch.models.blocks.cells_at_once", lambda _: 1)


def weak():
    """A strong V, two lines with a z of 8, and a V with about the same."""
    X = normal(ROWS, 12)
    return X, X[:, 0].abs() + 0.05 * (X[:, 1] - X[:, 2]) + 0.09 * X[:, 3].abs()


@pytest.mark.parametrize(
    "kind", ["numbers", "loader", "classes", "skewed", "weights", "clusters", "series", "survival"]
)
def test_every_row_counts(kind):
    (X, signal), noise, rows = weak(), normal(ROWS, seed=1), torch.arange(ROWS)
    y, options = signal + noise, {}
    if kind == "classes":
        y = 1.5 * signal + noise > 2
    elif kind == "skewed":
        y = (2 * y).exp()
    elif kind == "weights":
        options = {"sample_weight": 1 + rows % 3}
    elif kind in ("clusters", "series"):
        shared = normal(ROWS // 8, 9, seed=2)[rows // 8]
        X[:, 4:], y = X[:, 4:] + shared[:, 1:], y + shared[:, 0]
        options = {"clusters": rows // 8} if kind == "clusters" else {"series": True}
        y = y + signal * (kind == "series")
    elif kind == "survival":
        times = -torch.special.ndtr(noise).log() * (-signal).exp()
        y, options = torch.stack([1.0 * (times < 1), times.clamp_max(1)], dim=1), {"task": kind}
    result = screen(iter(batches(X, y, 500))) if kind == "loader" else screen(X, y, **options)
    assert sorted(result.ranking[:4].tolist()) == SIGNALS
    assert result.q_values[:4].max() < 0.01 and result.p_values[4:].min() > 0.001
    assert route(result) == "nonlinear" and not result.notes and f", {ROWS:,} " in repr(result)


def test_blocks_that_cannot_stay_on_the_device_give_the_same(monkeypatch):
    X, signal = weak()
    expected = screen(X, y := signal + normal(ROWS, seed=1))
    monkeypatch.setattr("knoop_torch.models.blocks.available_memory", lambda _: 0)
    assert screen(X, y).p_values.equal(expected.p_values)


@pytest.mark.parametrize("streamed", [False, True])
def test_relatives_of_curves_that_the_sample_cannot_show(streamed):
    shares, linear = [], []
    for seed in range(5):
        X, y, _ = problems.relatives(np.random.default_rng(seed), ROWS, 0.03)
        result = screen(batches(X, y, 4000)) if streamed else screen(X, y)
        assert result.mask[:10].all()
        shares.append(false_share(result, range(10)))
        linear.append(false_share(screen(X, y, statistic="reweighted"), range(10)))
    assert average(shares) <= 0.15 and average(linear) > 0.35


def test_a_stream_whose_first_rows_mislead_is_screened_on_its_sample():
    X = normal(ROWS, 12)
    y = X[:, 0] * X[:, 1] + 0.3 * normal(ROWS, seed=1) > 0
    order = y.float().argsort()
    with pytest.warns(UserWarning, match="sample of 1,000 of the stream's 24,000 rows"):
        assert screen(batches(X[order], y[order], 500)).mask[:2].all()
