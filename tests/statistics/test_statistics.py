import pytest
import torch

from knoop_torch import Neural, Reweighted, Ridgeless, sample_knockoffs, screen
from knoop_torch.knockoffs.design import Design
from knoop_torch.statistics.auto import Auto
from knoop_torch.statistics.cavities import Regression
from knoop_torch.statistics.neural import Network, forward, gradients, shrink
from tests.helpers import (
    assert_finds,
    average,
    curved,
    every_statistic,
    normal,
    planted,
)


@pytest.mark.parametrize("statistic", [*every_statistic(), Ridgeless(0.5, "pinv")], ids=repr)
@pytest.mark.parametrize(("rows", "columns", "outputs"), [(60, 40, 1), (200, 8, 3)])
def test_swapping_copies_swaps_their_values_and_nothing_else(statistic, rows, columns, outputs):
    X, y = planted(rows, columns)
    y = torch.column_stack([y, normal(rows, outputs - 1, seed=3)])
    design = sample_knockoffs(X)
    order = normal(8, columns, seed=4).argsort(dim=0)
    values, swapped = statistic(design, y), statistic(design.gather(1, order.expand_as(design)), y)
    assert values.shape == (8, columns) and values.std() > 0
    torch.testing.assert_close(swapped, values.gather(0, order), rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("cut", [False, True], ids=["numbers", "classes"])
def test_the_model_on_all_copies_is_symmetric_too(cut):
    X, y = curved(400, 8)
    design, order = sample_knockoffs(X), normal(8, 8, seed=4).argsort(dim=0)
    straight, swapped = (
        Auto().evidence(Design.from_tensors(copies, y > 0 if cut else y), 0, True)
        for copies in (design, design.gather(1, order.expand_as(design)))
    )
    assert straight.route == swapped.route == "nonlinear"
    torch.testing.assert_close(
        swapped.strength, straight.strength.gather(0, order), rtol=2e-3, atol=1e-4
    )


def test_thinning_is_decided_without_knowing_the_original():
    X, y = planted(100, 100, signals=40, noise=1)
    design = sample_knockoffs(X)
    kept = [
        len(Reweighted().evidence(Design.from_tensors(copies, y), 0, True).strength)
        for copies in (design, design.flip(1))
    ]
    assert kept[0] == kept[1] < 8


def test_a_few_weak_signals_among_ample_rows_keep_all_copies():
    found = [screen(*planted(480, 40, 6, seed, noise=5), seed=seed) for seed in range(20)]
    assert average([result.mask[:6].float().mean() for result in found]) >= 0.93


def test_many_strong_signals_keep_all_copies_and_so_a_strict_level():
    result = screen(*planted(1000, 60, signals=30), fdr=0.01)
    assert result.mask[:30].all()


@pytest.mark.parametrize("count", [5, 25, 40])
def test_cavities_match_leaving_each_column_out(count):
    A, y = normal(30, 40).double(), normal(30, 1, seed=1).double()
    A /= A.norm(dim=0)
    variance, mean = normal(40, seed=2).double().exp(), 0.05 * normal(40, 1, seed=3).double()
    variance[count:], mean[count:] = 0, 0
    found = Regression(A, y, 29, torch.arange(count)).cavities(
        variance, mean, torch.tensor(0.4).double()
    )
    for at in range(40):
        others = torch.arange(40) != at
        kernel = 0.4 * torch.eye(30) + A[:, others] * variance[others] @ A[:, others].T
        solved = torch.linalg.solve(kernel, A[:, at])
        assert float(found.precision[at]) == pytest.approx(float(solved @ A[:, at]), rel=1e-5)
        assert float(found.score[at]) == pytest.approx(
            float(solved @ (y - A[:, others] @ mean[others])), rel=1e-4
        )


@pytest.mark.parametrize("first", [[0, 3, 9, 39], [20, 21], [*range(30)]])
def test_a_regression_may_start_from_the_products_of_another(first, monkeypatch):
    monkeypatch.setattr("knoop_torch.statistics.cavities._ROWS_TO_REUSE", 0)
    A, y, variance = normal(30, 40), normal(30, 2, seed=1), normal(40, seed=2).double().exp()
    A, active = A / A.norm(dim=0), torch.tensor([1, 3, 9, 12, 38])
    fresh, reusing = (
        Regression(A, y, 29, active, before).cavities(variance, None, torch.tensor(0.4).double())
        for before in (None, Regression(A, y, 29, torch.tensor(first)))
    )
    torch.testing.assert_close(reusing, fresh, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("count", [200, 320])
def test_large_cavities_match_the_dense_inverse_with_duplicates_and_little_noise(count):
    A = normal(400, 500) + normal(400, 1, seed=1)
    A[:, 1] = A[:, 0]
    A /= A.norm(dim=0)
    y, variance = 20 * A[:, 2:3] + 0.01 * normal(400, 1, seed=2), normal(500, seed=3).double().exp()
    variance[count:], noise = 0, torch.tensor(1e-4).double()
    found = Regression(A, y, 399, torch.arange(count)).cavities(variance, None, noise)
    A = A.double()
    solved = torch.linalg.solve(noise * torch.eye(400) + A * variance @ A.T, A)
    own = (solved * A).sum(dim=0)
    remaining = 1 - variance * own
    torch.testing.assert_close(found.precision, own / remaining, rtol=1e-3, atol=0)
    errors = (found.score[:, 0] - solved.T @ y[:, 0].double() / remaining) / found.precision.sqrt()
    assert errors.abs().max() < 0.01


def test_the_networks_gradients_match_autograd():
    network = Network(normal(5, 7), 2, torch.Generator().manual_seed(0))
    x, y = normal(20, 5, seed=1), normal(20, 2, seed=2)
    weights = [weight.requires_grad_() for weight in network.weights]
    loss = forward(weights, x, y)[0].square().sum() / 40
    torch.testing.assert_close(gradients(weights, x, y), torch.autograd.grad(loss, weights))


def test_shrinking_minimises_the_distance_plus_the_penalty():
    weights, amounts = normal(6, 3).double(), torch.linspace(0, 3, 6).double()
    found = shrink(weights.clone(), amounts)
    tries = torch.cat([found[None], found + 0.01 * normal(500, 18, seed=1).view(500, 6, 3)])
    costs = (tries - weights).square().sum(dim=2) / 2 + amounts * tries.norm(dim=2)
    assert not costs.argmin(dim=0).any()
    assert found[0].equal(weights[0]) and not found[-1].any()


@pytest.mark.parametrize(
    "target", [lambda f: 1e6 * f + 1e9, lambda f: f > 0.5], ids=["units", "classes"]
)
def test_neural_finds_interactions_that_linear_statistics_miss(target):
    X = normal(1000, 15)
    y = target((X[:, 0] * X[:, 1] + X[:, 2].abs() + X[:, 3] ** 2 - 1.5).double())
    with torch.inference_mode():
        assert_finds(screen(X, y, statistic=Neural(steps=40)))
    assert not screen(X, y, statistic="reweighted", top_k=4).mask[:4].all()


def test_neural_ranks_redundant_features_behind_the_signals():
    X = normal(800, 30)
    X[:, 20] = X[:, 0] + X[:, 1] + 0.3 * X[:, 20]
    result = screen(X, X[:, 0] * X[:, 1], statistic=Neural(steps=40), top_k=3)
    assert result.indices.tolist() == [0, 1, 20]


@pytest.mark.parametrize("statistic", ["ridgeless", "reweighted"])
@pytest.mark.parametrize("rows", [90, 600])
def test_every_kind_of_target(statistic, rows):
    X, y = planted(rows, 12 if rows > 200 else 30)
    noise = 0.3 * normal(rows, 4, seed=7)
    targets = [(y, "regression"), (y > 0, "classification"), (X[:, :4] + noise, "regression")]
    for target, task in [*targets, ((X[:, :4] + noise).argmax(dim=1), "classification")]:
        result = screen(X, target, statistic=statistic, top_k=4)
        assert result.task == task and result.indices.tolist() == [0, 1, 2, 3]


def test_a_users_statistic_gets_every_column_and_decides_the_result(data):
    X, y = data
    X[:, 9], X[:, 10] = 1, X[:, 0]

    def correlation(design, target):
        assert design.shape == (150, 8, 20) and not design[..., 9].any()
        standard = (X[:, 0] - X[:, 0].mean()) / X[:, 0].std(correction=0)
        assert (design[:, 0, 10] - standard).abs().max() < 1e-3
        return torch.einsum("ncp,n->cp", design, target).abs().numpy()

    assert_finds(screen(X, y, statistic=correlation), [0, 1, 2, 3, 10])


@pytest.mark.parametrize(
    ("output", "cause"), [(torch.ones(20), "shape"), (torch.full((8, 20), torch.nan), "NaN")]
)
def test_a_users_statistic_is_checked(data, output, cause):
    with pytest.raises(ValueError, match=cause):
        screen(*data, statistic=lambda design, target: output)


def test_a_tie_is_never_a_win(data):
    with pytest.warns(UserWarning, match="No feature was selected"):
        assert not screen(*data, fdr=0.9, statistic=lambda design, y: torch.ones(8, 20)).mask.any()
