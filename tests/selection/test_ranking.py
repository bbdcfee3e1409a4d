import pytest
import torch

from knoop_torch import screen
from tests.helpers import curved, leaders, normal, route


def uniform(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed))


def test_curves_and_interactions_lead_and_the_scores_fall():
    result = screen(*curved(600, 60), top_k=4)
    assert result.indices.tolist() == [0, 1, 2, 3]
    assert (result.scores[result.ranking].diff() <= 0).all()


@pytest.mark.parametrize("shape", ["ring", "xor", "both"])
def test_rings_and_xor_among_noise(shape):
    X = uniform(1000, 64)
    a, b, c, d = (X[:, :4] - 0.5).T
    off_ring = (a.hypot(b) - 0.35).abs()
    y, count = {
        "ring": (off_ring <= 0.1151, 2),
        "xor": (a * b <= 0, 2),
        "both": ((off_ring <= 0.0704) | (-c * d >= 0.0337), 4),
    }[shape]
    assert screen(X, y, top_k=count).indices.tolist() == list(range(count))


@pytest.mark.parametrize("way", ["linear", "nonlinear"])
def test_correlated_columns_rank_for_what_each_adds(way):
    X = normal(1500, 20)
    X[:, 1] = X[:, 0] + 0.25 * X[:, 1]
    gap = 4 * (X[:, 1] - X[:, 0])
    y = X[:, 0] + (gap if way == "linear" else 2 * gap.tanh()) + 0.3 * X[:, 2:6].sum(dim=1)
    y += X[:, 0].abs() * (way == "nonlinear") + 0.5 * normal(1500, seed=1)
    result = screen(X, y, top_k=2)
    assert route(result) == way and result.groups[0] == result.groups[1]
    assert result.indices.tolist() == [0, 1]


def test_a_weak_signal_leads_the_noisy_copies_of_a_strong_one():
    X = normal(1000, 30)
    X[:, 10:] = X[:, :1] + 0.7 * X[:, 10:]
    y = 3 * X[:, 0].tanh() + X[:, 0].abs() + 0.15 * X[:, 1] + 0.5 * normal(1000, seed=1)
    assert leaders(screen(X, y, top_k=2), 2) == [0, 1]


def test_further_readings_of_a_strong_cause_lead_those_of_a_weak_one():
    X, (strong, weak) = normal(1000, 60), normal(2, 1000, 1, seed=1)
    X[:, :10], X[:, 10:20] = strong + 0.1 * X[:, :10], weak + 0.05 * X[:, 10:20]
    y = (strong + 0.5 * weak.abs())[:, 0] + 0.5 * normal(1000, seed=2)
    kept = screen(X, y, top_k=12).indices
    assert kept[:10].tolist() == list(range(10)) and kept[10] < 20


def test_the_order_of_the_columns_does_not_matter():
    (X, y), order = curved(500, 15), uniform(15).argsort()
    assert order[screen(X[:, order], y).ranking].equal(screen(X, y).ranking)
