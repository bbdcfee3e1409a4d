"""The model's mathematics, against dense references."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import rankdata

from knoop_torch.data.scaling import standardise
from knoop_torch.models import scans
from knoop_torch.models.basis_functions import FIXED, RANK, VALUE, Distribution, ranks, sides
from knoop_torch.models.families import LeastSquares, Logistic, SingleIndex
from knoop_torch.models.model import Model, newton
from knoop_torch.models.posterior import Posterior, Regression
from knoop_torch.models.rows import Rows, Sums
from knoop_torch.models.search import fit_model
from knoop_torch.models.stepwise import excess_kurtosis, heaviness_of
from knoop_torch.models.terms import Columns, columns_in, curves, line
from tests.helpers import curved, normal


def learned(X, y):
    return fit_model(Columns(standardise(X)[0].T), standardise(y[:, None])[0])


def test_ranks_share_ties_and_a_table_ranks_further_rows_alike():
    values = torch.stack([normal(3000).round(), (3 * normal(3000)).exp(), 1.0 * (normal(3000) > 2)])
    expected = (rankdata(values, axis=1) - 0.5) / 3000
    np.testing.assert_allclose(ranks(values), expected, atol=1e-6)
    values = standardise(values[[0, 2]].T)[0].T
    np.testing.assert_allclose(Distribution.of(values)(values), expected[[0, 2]], atol=1e-6)
    smooth = normal(2, 20_000)
    assert (Distribution.of(smooth[:1])(smooth[1:]) - ranks(smooth[1:])).abs().max() < 0.02


def test_terms_are_products_and_a_steps_sides_add_up_to_one():
    X = normal(2, 500)
    columns, rank = Columns(X), 2 * ranks(X) - 1
    found = columns.terms([(), line(1), ((0, RANK), (0, VALUE), (1, RANK))])
    torch.testing.assert_close(found, torch.stack([X[0] ** 0, X[1], rank[0] * X[0] * rank[1]]))
    for step in (4, 5, 6, FIXED + 100, FIXED + 1801):
        both = columns.terms([((0, side),) for side in sides(step)])
        assert both.sum(dim=0).eq(1).all() and both.unique().tolist() == [0, 1]


def test_a_terms_score_and_information_are_those_of_a_fit_without_its_own_prior():
    X, y = normal(6, 40) + normal(40, seed=2), normal(1, 40, seed=1)
    rows, zeros = Rows(Columns(X), LeastSquares(y)), torch.zeros(1, 0).double()
    sums = Sums.of([rows.around([*map(line, range(6))], zeros)])
    regression = Regression.of(sums, zeros, rows)
    variance, mean = torch.tensor([5, 0, 0.3, 100, 0, 2]).double(), 0.1 * normal(6, 1).double()
    posterior = Posterior(regression, variance, mean)
    T, target = X.double() / regression.norms[:, None], (regression.mix @ y.double())[0]
    for term in range(6):
        others = variance.index_fill(0, torch.tensor(term), 0)
        inverse = (torch.eye(40) + T.T * others @ T).inverse()
        left = target - (mean[:, 0] * (others > 0)) @ T
        found = [posterior.score[term, 0], posterior.information[term]]
        expected = [T[term] @ inverse @ vector for vector in (left, T[term])]
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("start", [0, 6, -3])
def test_the_logistic_fit_converges_from_starts_where_whole_newton_steps_diverge(start):
    X = standardise((1.5 * normal(400, 2)).exp())[0].T
    y = 1.0 * (X[:1] + normal(1, 400, seed=1) > 0)
    rows = Rows(Columns(X), Logistic(y))
    model = Model.empty(rows, [0, 1])
    for _ in range(3):
        model = newton(replace(model, coefficients=model.coefficients + start))
        start = 0
    A = np.vstack([np.ones(400), X])
    best = minimize(lambda b: 2 * np.logaddexp(0, (1 - 2 * y[0].numpy()) * (b @ A)).sum(), [0] * 3)
    assert best.fun - 0.01 < rows.loss(model.fitted.predictor) < best.fun + 1.5


def test_the_scan_of_products_matches_least_squares():
    parents, factors, pull, weights = (
        normal(3, 90),
        normal(4, 90, seed=1),
        normal(90, seed=2),
        normal(90, seed=3).exp(),
    )
    found = scans.product_gains(parents, factors, (pull * weights)[None, None], weights)
    for a, b in np.ndindex(3, 4):
        A = torch.stack([parents[a], parents[a] * factors[b]], dim=1) * weights.sqrt()[:, None]
        expected = (torch.linalg.qr(A).Q[:, 1] @ (pull * weights.sqrt())) ** 2
        assert float(found[a, b]) == pytest.approx(float(expected), rel=0.01, abs=1e-4)


def test_the_scan_of_steps_finds_the_knot_of_a_product():
    X = normal(5, 1000)
    columns, wanted = Columns(X), X[0] * (X[3] > 1.234)
    working_set = scans.WorkingSet(columns, torch.zeros(5))
    found = working_set.products([line(0)], wanted[None, None], torch.ones(1000), torch.zeros(5), 1)
    assert any(values.equal(wanted) for values in columns.terms(found))


def test_the_model_holds_lines_curves_and_a_link_as_they_are_needed():
    X, y = curved(1500, 30)
    model = learned(X, y)
    assert set(columns_in(model.best_terms[:3])) == {0, 1, 2, 3}
    assert model.fitted.residual.var() * y.var() < 1.1 * 0.5**2
    index, noise = X[:, :12].sum(dim=1) / 12**0.5, 0.3 * normal(1500, seed=5)
    straight, bent = learned(X, index + noise), learned(X, index.relu() + noise)
    assert not straight.bends and set(range(12)) <= set(columns_in(straight.chosen))
    assert isinstance(bent.rows.family, SingleIndex) and len(curves(bent.terms)) <= 2


def test_the_heaviness_of_a_term_does_not_depend_on_its_size():
    design, residual = normal(3, 500) ** 3, normal(1, 500, seed=1) ** 3
    found = [heaviness_of(excess_kurtosis(s * design), residual) for s in (1, 1e10)]
    torch.testing.assert_close(*found, atol=0, rtol=1e-4)
    assert found[0].min() > 0
