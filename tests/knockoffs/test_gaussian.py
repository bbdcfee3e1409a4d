import numpy as np
import pytest
import torch
from scipy import optimize, stats

from knoop_torch import sample_knockoffs
from knoop_torch.knockoffs import entropy
from knoop_torch.knockoffs.covariance import estimated_model, factor_model, shrinkage
from knoop_torch.knockoffs.entropy import maximum_entropy
from knoop_torch.knockoffs.gaussian import DenseModel, FactorModel, gaussian_copies
from tests.helpers import autoregressive, normal

ROWS = 60_000
# Five standard errors of a covariance between unit normals, for the largest of some hundreds.
TOLERANCE = 5 * (2 / ROWS) ** 0.5


def joint(covariance, s, copies):
    ones, identity = torch.ones(copies, copies).double(), torch.eye(copies).double()
    return torch.kron(ones, covariance - s.diag()) + torch.kron(identity, s.double().diag())


def draw(covariance, rows=ROWS, seed=0):
    return normal(rows, len(covariance), seed=seed).double() @ torch.linalg.cholesky(covariance).T


@pytest.mark.parametrize("copies", [2, 8])
def test_s_matches_a_general_optimiser(copies):
    covariance = autoregressive(6, 0.7)
    k = copies - 1

    def loss(log_s):
        values = np.linalg.eigvalsh(copies / k * covariance.numpy() - np.diag(np.exp(log_s)))
        return -k * log_s.sum() - np.log(values).sum() if values[0] > 0 else 1e9

    best = optimize.minimize(loss, np.full(6, -3.0), method="Powell", options={"ftol": 1e-12})
    s = maximum_entropy(covariance.inverse(), copies)[0]
    assert loss(s.double().log().numpy()) <= best.fun + 0.02


def test_s_for_many_collinear_columns_is_near_the_full_search(monkeypatch):
    X = normal(400, 8) @ normal(8, 120, seed=1) + normal(400, 120, seed=2).cumsum(dim=1) / 5
    precision = X.T.corrcoef().double().inverse()
    s = maximum_entropy(precision, 8)[0]
    monkeypatch.setattr(entropy, "_LAST_GAIN", 0)
    monkeypatch.setattr(entropy, "_TOLERANCE", 1e-6)
    best = maximum_entropy(precision, 8)[0].double()
    # At the optimum, each k / s is the diagonal entry of ((m/k) Σ - S)⁻¹.
    balance = best * (8 / 7 * precision.inverse() - best.diag()).inverse().diagonal() / 7
    assert (balance - 1).abs().mean() < 0.05
    assert (s / best).log().square().mean().sqrt() < 0.08


@pytest.mark.parametrize("release", [False, True])
def test_the_estimated_precision_matches_the_dense_inverse(release):
    X = draw(autoregressive(30, 0.8), rows=300)
    X = X - X.mean(dim=1, keepdim=True)
    X = (X - X.mean(0)) / X.std(0, correction=0)
    values, vectors = np.linalg.eigh((X.T @ X / 300).numpy())
    values[0] = 1 if release else 0
    weight = float(shrinkage(torch.tensor(values), 300, 30))
    expected = np.linalg.inv((1 - weight) * vectors * values @ vectors.T + weight * np.eye(30))
    found = estimated_model(X.float(), 300, release).precision
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())


def test_iterated_components_give_the_factor_model_of_the_exact_ones(monkeypatch):
    X = normal(300, 3) @ normal(3, 200, seed=1).sign() + 2 * normal(300, 200, seed=2)
    X = (X - X.mean(0)) / X.std(0, correction=0)
    exact = factor_model(X)
    monkeypatch.setattr("knoop_torch.knockoffs.covariance._MOST_EXACT_ROWS", 100)
    monkeypatch.setattr("knoop_torch.knockoffs.covariance._LEADING", 20)
    found = factor_model(X)
    assert found.loadings.shape == exact.loadings.shape == (200, 3)
    products = [model.loadings @ model.loadings.T for model in (found, exact)]
    torch.testing.assert_close(*products, rtol=0, atol=0.01)
    assert isinstance(estimated_model(X, 300), DenseModel)


def test_near_duplicates_leave_the_other_columns_their_s():
    covariance = torch.eye(10).double()
    covariance[0, 1] = covariance[1, 0] = 0.999
    s = maximum_entropy(covariance.inverse(), 8)[0]
    assert s[:2].max() < 0.01 and s[2:].min() > 0.9


@pytest.mark.parametrize("layers", [1, 2, 3])
def test_closed_form_and_recursion_have_the_same_joint_law(layers):
    covariance = autoregressive(4, 0.6)
    s = maximum_entropy(covariance.inverse(), 2**layers)[0].double()

    def one_copy(Z):
        known = joint(covariance, s, Z.shape[1] // 4)
        cross = joint(covariance, s, Z.shape[1] // 2)[: len(known), len(known) :]
        weights = torch.linalg.solve(known, cross)
        root = torch.linalg.cholesky(known - cross.T @ weights)
        return Z @ weights + torch.randn_like(Z) @ root.T

    X, expected = draw(covariance), joint(covariance, s, 2**layers)
    for source in ({"covariance": covariance}, {"sampler": one_copy}):
        copies = sample_knockoffs(X, layers=layers, **source)
        assert copies[:, 0].equal(X)
        assert (copies.flatten(1).T.cov() - expected).abs().max() < TOLERANCE


def test_factor_model_has_the_dense_joint_law():
    loadings, residual = 0.4 * normal(6, 2), torch.linspace(0.3, 0.8, 6)
    covariance = (loadings @ loadings.T + residual.diag()).double()
    copies = gaussian_copies(draw(covariance).float(), FactorModel(loadings, residual), 4, 0)
    error = copies.flatten(1).T.cov() - joint(covariance, residual, 4)
    assert error.abs().max() < TOLERANCE * covariance.max()


def test_wide_data_gets_its_factors_and_no_square_matrix():
    X = normal(60, 3) @ normal(3, 2000, seed=1) + normal(60, 2000, seed=2)
    model = estimated_model((X - X.mean(0)) / X.std(0, correction=0), 60)
    assert model.loadings.shape == (2000, 3)


def test_shrinkage_is_near_the_exact_leave_one_out_optimum():
    X = draw(autoregressive(30, 0.7), rows=80)
    X = (X - X.mean(0)) / X.std(0, correction=0)

    def loss(weight):
        others = (X.T @ X - X[:, :, None] * X[:, None]) / 79
        shrunk = (1 - weight) * others + weight * torch.eye(30)
        return (shrunk.logdet() + (X * torch.linalg.solve(shrunk, X)).sum(1)).mean()

    chosen = shrinkage(torch.linalg.eigvalsh(X.T @ X / 80), 80, 30)
    assert loss(chosen) < min(map(loss, torch.linspace(0.01, 0.99, 50))) + 0.2


def test_the_tall_reduction_has_the_law_of_the_rows():
    X = normal(40, 3)
    y = X[:, 0] + normal(40, seed=1)
    factor, model = torch.linalg.qr(torch.column_stack([X, y])).R, DenseModel(torch.eye(3).double())

    def coefficients(columns, target, seed, unseen):
        design = gaussian_copies(columns, model, 2, seed, unseen).flatten(1)
        target = torch.nn.functional.pad(target, (0, len(design) - len(target)))
        return torch.linalg.solve(design.T @ design, design.T @ target)

    full = torch.stack([coefficients(X, y, seed, 0) for seed in range(400)])
    reduced = torch.stack(
        [coefficients(factor[:, :3], factor[:, 3], 999 + s, 36) for s in range(400)]
    )
    assert stats.ks_2samp(full, reduced).pvalue.min() > 0.001


def test_knockoffs_are_in_the_units_of_x():
    X = normal(5000, 3).double() * torch.tensor([1e-3, 1e4, 0]) + torch.tensor([5, -1e6, 7])
    copies = sample_knockoffs(X, layers=2)
    assert copies.dtype == X.dtype and (copies[..., 2] == 7).all()
    scaled = (copies[..., :2] - X.mean(0)[:2]) / X.std(0)[:2]
    assert scaled.mean(0).abs().max() < 0.07 and (scaled.std(0) - 1).abs().max() < 0.07


def test_the_noise_is_not_the_stream_that_made_x():
    copies = sample_knockoffs(normal(2000, 1, seed=0), layers=1, seed=0)
    assert copies[:, :, 0].T.corrcoef()[0, 1].abs() < 0.1


@pytest.mark.parametrize(
    ("sampler", "cause"), [(lambda Z: Z[:, :1], "shape"), (lambda Z: Z / 0, "infinite")]
)
def test_a_samplers_output_is_checked(sampler, cause):
    with pytest.raises(ValueError, match=cause):
        sample_knockoffs(normal(20, 3), sampler=sampler)
