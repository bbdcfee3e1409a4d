"""Whitening, Cox's model and the adjustment, each against a dense reference."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.signal import lfilter

from knoop_torch.data.dataset import from_rows
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.intake import Declared, keeping, read_table
from knoop_torch.data.scaling import standardise
from knoop_torch.data.whitening import Innovations, Past, Reflection, Whitening
from knoop_torch.knockoffs.adjustment import adjusted
from knoop_torch.models.dependence import fit_whitening
from knoop_torch.models.families import LeastSquares
from knoop_torch.models.model import Model
from knoop_torch.models.problem import hazard
from knoop_torch.models.rows import Rows
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.algebra import running_sums
from tests.helpers import autoregressive, normal, planted


def dense(transform, rows):
    return transform(torch.eye(rows)).T.double()


@given(st.integers(1, 200))
def test_running_sums(count):
    values = normal(count, dtype=torch.float64)
    torch.testing.assert_close(running_sums(values), values.cumsum(0))


@given(st.lists(st.integers(1, 6), min_size=1, max_size=6), st.floats(0, 20))
def test_the_reflection_whitens_a_shared_noise_in_clusters_of_any_sizes(sizes, ratio):
    numbers = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    reflection = Reflection(numbers, torch.ones(len(numbers)))
    scale = (1 + ratio * reflection.masses * reflection.firsts).rsqrt()
    T = dense(Whitening(scale, reflection=reflection), len(numbers))
    identity = torch.eye(len(numbers), dtype=torch.float64)
    covariance = identity + ratio * (numbers[:, None] == numbers)
    torch.testing.assert_close(T @ covariance @ T.T, identity, atol=1e-4, rtol=0)


def test_innovations_and_the_transpose_of_all_three_steps():
    pasts = [Past(1, True), Past(3, False), Past(4, True)]
    slopes, scale, rows = normal(3, 12), normal(12, seed=1).exp(), torch.arange(12)
    back = rows[:, None] - rows
    parts = [back == 1, back == 3, ((back >= 1) & (back <= 4)) / 4]
    expected = torch.eye(12) - sum(s[:, None] * part for s, part in zip(slopes, parts, strict=True))
    innovations = Innovations(pasts, slopes, scale)
    torch.testing.assert_close(dense(innovations, 12).float(), scale[:, None] * expected)
    whitening = Whitening(scale.flip(0), None, innovations, Reflection(rows // 5, scale))
    torch.testing.assert_close(
        dense(whitening.transposed, 12), dense(whitening, 12).T, atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("shared", [0, 2])
def test_a_fitted_whitening_undoes_the_true_covariance_of_short_series(shared):
    covariance = autoregressive(6, 0.7) + shared
    noise = normal(1500, 6, dtype=torch.float64) @ torch.linalg.cholesky(covariance).T
    rows = torch.arange(9000)
    facts = RowFacts(clusters=rows // 6, times=rows.double())
    T = fit_whitening(facts, noise.float().view(1, -1), None)(torch.eye(12, 9000)).T.double()
    assert not T[6:, :6].any() and not T[:6, 6:].any()
    white = T[:6, :6] @ covariance @ T[:6, :6].T
    # Each slope has a standard error of about 0.02, and late rows use only their last four.
    torch.testing.assert_close(
        white / white.diagonal().mean(), torch.eye(6).double(), atol=0.12, rtol=0
    )


def test_a_season_is_whitened_and_independent_noise_is_not():
    noise, facts = normal(1, 3000), RowFacts(times=torch.arange(3000.0))
    seasonal = torch.tensor(lfilter([1], [1, *[0] * 6, -0.8], noise)).float()
    white = fit_whitening(facts, seasonal, None)(seasonal)
    assert torch.corrcoef(torch.cat([white, noise]))[0, 1] > 0.99
    needless = [fit_whitening(facts, normal(1, 3000, seed=seed), None) for seed in range(20)]
    assert sum(whitening is not None for whitening in needless) <= 8


def test_a_whitened_fit_is_generalised_least_squares():
    X, y = planted(60, 2, 2)
    X, y, rows = standardise(X)[0], standardise(y[:, None])[0], torch.arange(60)
    reflection = Reflection(rows // 4, torch.ones(60))
    whitening = Whitening((1 + 3 * 4 * reflection.firsts).rsqrt(), reflection=reflection)
    fit = Model.empty(Rows(Columns(X.T), LeastSquares(y.T), whitening), [0, 1]).fitted
    A = torch.cat([torch.ones(60, 1), X], dim=1)
    precision = (torch.eye(60) + 3 * (rows[:, None] // 4 == rows // 4)).inverse()
    slopes = torch.linalg.solve(A.T @ precision @ A, A.T @ precision @ y)
    torch.testing.assert_close(fit.predictor.T, A @ slopes, atol=1e-3, rtol=0)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_hazard_fit_maximises_the_partial_likelihood_with_ties(weighted):
    g, X = np.random.default_rng(0), standardise(normal(400, 2))[0]
    x = X.double().numpy()
    time = np.ceil(5 * g.exponential(size=400) * np.exp(-0.7 * x[:, 0]))
    event, w = g.random(400) < 0.7, g.lognormal(0, 0.5 * weighted, 400)

    def loss(slopes):
        at_risk = (time >= time[:, None]) @ (w * np.exp(x @ slopes))
        return (w * event) @ (np.log(at_risk) - x @ slopes)

    both = torch.tensor(np.stack([event, time], axis=1))
    family = hazard(both, RowFacts(torch.tensor(w)), X.device)
    fit = Model.empty(Rows(Columns(X.T), family), [0, 1])
    # The fit stops within a fraction of its standard error, which is 0.06.
    np.testing.assert_allclose(fit.coefficients[0, 1:], minimize(loss, [0, 0]).x, atol=0.03)
    score = [(loss(-step) - loss(step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(x.T @ (w * family.sets.martingale().numpy()), score, atol=1e-4)


def test_an_output_with_gaps_is_fitted_on_its_own_rows():
    X, Y, seen = standardise(normal(80, 2))[0], normal(80, 3, seed=1), normal(80, 3, seed=2) > 0
    family = LeastSquares(Y.T, (seen / seen.float().mean(dim=0)).T)
    fit = Model.empty(Rows(Columns(X.T), family), [0, 1]).fitted
    A = torch.cat([torch.ones(80, 1), X], dim=1)
    for output, rows in enumerate(seen.T):
        slopes = torch.linalg.lstsq(A[rows], Y[rows, output, None], driver="gelsd").solution
        # The fit stops within a fraction of its standard error, which is 0.27.
        assert (fit.predictor[output] - (A @ slopes)[:, 0]).square().mean().sqrt() < 0.05
        assert not fit.residual[output, ~rows].any()


def test_adjusted_columns_have_the_weighted_partial_correlations():
    X, y = planted(90, 5)
    X, weights = X + X[:, :1], normal(90, seed=3).exp()
    table = read_table(X, y, "auto", Declared(weights))
    table = type(table)(table.values, table.target, keeping(table.schema, [0]), 0, table.facts)
    data = from_rows(table, "regression")
    left, _ = adjusted(data, fit_whitening(data.facts, data.target.T, None))
    covariance = np.cov(X.T, aweights=weights)
    given = covariance - np.outer(covariance[0], covariance[0]) / covariance[0, 0]
    given = given[np.ix_(left.kept, left.kept)]
    spread = np.sqrt(np.diag(given))
    np.testing.assert_allclose(
        left.columns.T @ left.columns / 90, given / spread / spread[:, None], atol=1e-4
    )
