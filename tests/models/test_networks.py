import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from torch.nn.functional import cross_entropy

from knoop_torch.models.held_out import _errors, _row_losses, _stopped, held_out_losses
from knoop_torch.models.perceptrons import Fold, Perceptrons
from knoop_torch.selection.scoring import loo_error
from tests.helpers import average, curved, normal

ROWS = torch.arange(600)


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("classes", [True, False])
def test_the_batch_has_the_losses_and_gradients_of_each_network_on_its_own(classes):
    X, y = normal(600, 24), ROWS % 3 if classes else normal(600, 3, seed=2)
    orders = torch.arange(24), torch.arange(24).flip(0)
    folds = [Fold(ROWS[100:], ROWS[:100], order, [2, 5, 24]) for order in orders]
    networks, rows = Perceptrons(X, folds, torch.zeros(2, 3), seeded()), ROWS[:20].view(2, 10)
    flat = 0.3 * normal(len(networks.start), seed=1) * networks.reach
    weights, slope = networks.layers(flat), networks.layers(torch.empty_like(flat))
    passed = networks.forward(weights, rows)
    found = _row_losses(networks.by_fold(passed[-1]), y[rows][:, None])
    networks.backward(weights, passed, _errors(passed[-1], y[rows[networks.fold_of]]), slope)

    own, total = networks.layers(flat.clone().requires_grad_()), 0
    narrow, wide = own.firsts
    for fold, order in enumerate(orders):
        firsts = narrow[fold, :48, :3], narrow[fold, 48:], wide[fold]
        for size, first in enumerate(firsts):
            at = 2 * fold + size if size < 2 else 4 + fold
            hidden = first[:, 1:] @ X[rows[fold]][:, order[: first.shape[1] - 1]].T + first[:, :1]
            hidden = (own.second[at] @ hidden.relu() + own.second_bias[at]).relu()
            outputs, goal = (own.last[at] @ hidden + own.last_bias[at]).T, y[rows[fold]]
            if classes:
                expected = cross_entropy(outputs, goal, reduction="none")
            else:
                expected = (outputs - goal).square().mean(dim=1)
            torch.testing.assert_close(found[fold, size], expected)
            total = total + expected.sum()
    (gradient,) = torch.autograd.grad(total, own.flat)
    torch.testing.assert_close(slope.flat * (networks.reach > 0), gradient, rtol=1e-4, atol=1e-4)


def test_the_networks_learn_a_product_only_from_both_of_its_factors():
    X, _ = curved(600, 6)
    fold = Fold(ROWS[200:], ROWS[:200], torch.arange(6), [1, 2])
    one, both = held_out_losses(X, X[:, :1] * X[:, 1:2], [fold], seeded()).mean(dim=1)
    assert one > 0.7 and both < 0.1


def test_stopping_early_gains_nothing_from_the_rows_that_it_is_scored_on():
    assert average(_stopped(normal(10, 200, 40)).mean(dim=1)) >= 0


def test_the_leave_one_out_error_matches_refitting():
    X, y = normal(30, 50, dtype=torch.float64), normal(30, 2, seed=1, dtype=torch.float64)
    guesses = cross_val_predict(Ridge(fit_intercept=False), X.numpy(), y.numpy(), cv=LeaveOneOut())
    expected = np.mean((guesses - y.numpy()) ** 2)
    precision = (X[:, 10:] @ X[:, 10:].T + torch.eye(30)).inverse()
    for found in (loo_error(X, y), loo_error(X[:, :10], y, precision)):
        assert float(found) == pytest.approx(expected)
