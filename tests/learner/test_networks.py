import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from torch.nn.functional import cross_entropy

from knoop_torch.learner.networks import Fold, _Networks, _stopped, held_out_losses
from knoop_torch.selection.leftover import loo_error
from tests.helpers import assert_mean_at_least, curved, normal

ROWS = torch.arange(600)


def seeded():
    return torch.Generator().manual_seed(0)


def test_the_batch_matches_each_network_on_its_own():
    X, y = normal(600, 24), ROWS % 3
    orders = torch.arange(24), torch.arange(24).flip(0)
    folds = [Fold(ROWS[100:], ROWS[:100], order, [2, 5, 24]) for order in orders]
    networks, rows = _Networks(X, y, folds, seeded()), ROWS[:20].view(2, 10)
    weights = 0.3 * normal(len(networks.start), seed=1)
    pieces = weights.split([shape.numel() for shape in networks.shapes])
    narrow, wide, *later = map(torch.Tensor.view, pieces, networks.shapes)
    found = networks.losses(weights, rows)
    for fold, order in enumerate(orders):
        firsts = narrow[fold, 0, :, :2], narrow[fold, 1], wide[fold, 0] * (16 / 24) ** 0.5
        for size, first in enumerate(firsts):
            bias, second, second_bias, last, last_bias = (part[3 * fold + size] for part in later)
            hidden = (first @ X[rows[fold]][:, order[: first.shape[1]]].T + bias).relu()
            logits = last @ (second @ hidden + second_bias).relu() + last_bias
            expected = cross_entropy(logits.T, y[rows[fold]], reduction="none")
            torch.testing.assert_close(found[fold, size], expected)


def test_the_networks_learn_a_product_only_from_both_of_its_factors():
    X, _ = curved(600, 6)
    fold = Fold(ROWS[200:], ROWS[:200], torch.arange(6), [1, 2])
    one, both = held_out_losses(X, X[:, :1] * X[:, 1:2], [fold], seeded()).mean(dim=1)
    assert one > 0.7 and both < 0.1


def test_stopping_early_gains_nothing_from_the_rows_that_it_is_scored_on():
    assert_mean_at_least(_stopped(normal(10, 200, 40)).mean(dim=1), 0)


def test_the_leave_one_out_error_matches_refitting():
    X, y = normal(30, 50, dtype=torch.float64), normal(30, 2, seed=1, dtype=torch.float64)
    guesses = cross_val_predict(Ridge(fit_intercept=False), X.numpy(), y.numpy(), cv=LeaveOneOut())
    expected = np.mean((guesses - y.numpy()) ** 2)
    assert loo_error(X @ X.T + torch.eye(30), y) == pytest.approx(expected)
