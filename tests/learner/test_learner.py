import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LogisticRegression

from knoop_torch.learner.candidates import product_gains
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.focus import Focus
from knoop_torch.learner.importance import losses
from knoop_torch.learner.outcome import Outcome
from knoop_torch.learner.roughness import smoothed_residual
from knoop_torch.learner.scores import chi_square_surprise, joint_surprise, surprise
from knoop_torch.learner.search import learn
from knoop_torch.learner.shapes import COUNT, FIRST_STEP, RANK, VALUE, other_side, ranks
from knoop_torch.learner.sums import Shapes
from knoop_torch.learner.terms import Columns
from tests.helpers import assert_mean_at_most, curved, normal

TERMS = [(), ((0, VALUE),), ((1, RANK),), ((0, RANK), (2, FIRST_STEP + 11))]


def standard(values):
    return (values - values.mean(dim=0)) / values.std(dim=0, correction=0)


def left_over(basis, values):
    basis, values = basis.double().numpy().T, values.double().numpy().T
    return values - basis @ np.linalg.lstsq(basis, values)[0]


@pytest.fixture
def fit():
    X, y = curved(400, 6)
    return Fit(Columns(standard(X)), Outcome(standard(y)[None]), TERMS)


@given(st.lists(st.integers(-3, 3) | st.integers(-999, 999), min_size=1, max_size=40))
def test_ranks_match_scipy_with_ties(values):
    expected = (stats.rankdata(values) - 0.5) / len(values)
    np.testing.assert_allclose(ranks(torch.tensor([values]).float())[0], expected, atol=1e-6)


@pytest.mark.parametrize("squared", [False, True])
def test_running_totals_match_the_dense_shapes_with_ties(squared):
    X = normal(200, 4)
    X[:, 1], X[:, 3] = X[:, 1].round(), X[:, 3] > X[:, 3].quantile(0.5)
    columns, weights = Columns(standard(X)), normal(2, 3, 200, seed=1)
    dense = columns.shapes([0, 1, 3], COUNT) ** (1 + squared)
    found = Focus(columns, [0, 1, 3]).sums(weights, squared)
    torch.testing.assert_close(
        found, torch.einsum("abn,csn->abcs", weights, dense), atol=1e-3, rtol=1e-4
    )


def test_a_term_is_the_product_of_its_shapes():
    columns = Columns(standard(normal(400, 3)))
    shapes = columns.shapes([0, 1, 2], COUNT)
    for shape in range(COUNT):
        expected = shapes[0, shape] * (1 - shapes[2, FIRST_STEP + 5])
        (found,) = columns.terms([((0, shape), (2, other_side(FIRST_STEP + 5)))])
        torch.testing.assert_close(found * expected.square().mean().sqrt(), expected)


def test_least_squares_matches_numpy(fit):
    expected = left_over(fit.values, fit.outcome.values)[:, 0]
    np.testing.assert_allclose((fit.residual * fit.spread)[0], expected, atol=1e-3)


def test_the_logistic_fit_matches_scikit_learn(fit):
    labels = (fit.outcome.values > 0).float()
    found = Fit(fit.columns, Outcome(labels, logistic=True), TERMS)
    reference = LogisticRegression(C=0.5, fit_intercept=False).fit(fit.values.T, labels[0])
    np.testing.assert_allclose(found.coefficients, reference.coef_, atol=0.01)


def test_the_score_test_matches_a_dense_reference(fit):
    vectors = fit.columns.values[3:]
    left, r = left_over(fit.values, vectors), fit.residual[0].numpy()
    basis = fit.values.double().numpy().T
    leverage = np.diag(basis @ np.linalg.pinv(basis))
    squares = (r / (1 - leverage)) ** 2 * (400 - 2 * len(TERMS)) / 400
    z = r @ left / np.maximum((left**2).sum(axis=0), squares @ left**2) ** 0.5
    np.testing.assert_allclose(surprise(fit, vectors), -stats.chi2.logsf(z**2, 1), rtol=5e-3)


def test_the_quick_gains_match_a_regression_on_the_parent():
    columns = Columns(standard(normal(300, 4)))
    fit = Fit(columns, Outcome(standard(normal(300, seed=1))[None], wary=False), [()])
    parent, shapes = columns.terms(TERMS[3:]), columns.shapes([1, 3], 3)
    left = left_over(parent, parent * shapes.flatten(0, 1))
    expected = (fit.residual[0].numpy() @ left) ** 2 / (left**2).sum(axis=0)
    found = product_gains(fit, parent, Shapes(shapes)).flatten()
    np.testing.assert_allclose(found, expected, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("classes", [False, True])
def test_the_deviance_differs_as_twice_the_log_likelihood(fit, classes):
    y = (fit.outcome.values > 0).float() if classes else fit.outcome.values
    fits = [Fit(fit.columns, Outcome(y, classes), terms) for terms in (TERMS[:1], TERMS)]
    laws = [
        stats.bernoulli(f.predictor.sigmoid()).logpmf if classes
        else stats.norm(f.predictor, f.spread).logpdf
        for f in fits
    ]  # fmt: skip
    # The spread allows for the degrees of freedom, of which each term takes two.
    expected = 2 * (laws[1](y) - laws[0](y)).sum() - (0 if classes else 2 * (len(TERMS) - 1))
    assert fits[0].deviance() - fits[1].deviance() == pytest.approx(expected, abs=0.05)


def test_the_losses_add_up_to_what_the_model_explains(fit):
    explained = (fit.predictor / fit.spread).square().sum()
    assert sum(losses(fit, range(6)).values()) == pytest.approx(float(explained), rel=1e-3)


@pytest.mark.parametrize("degrees", [1, 7])
def test_the_chi_square_tail_goes_on_beyond_float64(degrees):
    values = torch.tensor([0.1, 30, 1000, 1400, 1e5], dtype=torch.float64)
    found = chi_square_surprise(values, degrees)
    np.testing.assert_allclose(found[:4], -stats.chi2.logsf(values[:4], degrees), rtol=1e-4)
    assert float(found[4]) == pytest.approx(5e4, rel=1e-3)


@pytest.mark.parametrize("kind", ["rare class", "log-normal", "uneven noise"])
def test_p_values_hold_for_rare_columns_and_awkward_targets(kind):
    single, joint = [], []
    for seed in range(20):
        X, y = normal(1000, 200, seed=seed), normal(1000, seed=-seed - 1)
        scale = normal(1000, 1, seed=seed + 99).exp()
        X = X * scale if kind == "uneven noise" else (X > 2.4).float()
        y = {"rare class": y > 2, "log-normal": (1.5 * y).exp(), "uneven noise": y * scale[:, 0]}
        target = standard(y[kind].float())[:, None]
        outcome = (Outcome.classes if kind == "rare class" else Outcome.numbers)(target)
        fit = Fit(Columns(standard(X).nan_to_num()), outcome, [()])
        single.append((surprise(fit, fit.columns.values) > np.log(200)).float().mean())
        joint += [joint_surprise(fit, part) > np.log(20) for part in fit.columns.values.split(20)]
    assert_mean_at_most(single, 1 / 200)
    assert_mean_at_most(joint, 1 / 20)


def test_smoothing_takes_most_from_a_relative_that_traces_fine_detail_and_little_from_a_signal():
    X, table = normal(1500, 3), normal(80, seed=1)
    level = X[:, 0].argsort().argsort() * 80 // 1500
    X[:, 0], X[:, 1] = level, table[level] + 0.5 * X[:, 1]
    y = X[:, 0] / 20 + 0.13 * (table[level] + X[:, 2]) + 0.5 * normal(1500, seed=2)
    fit = Fit(Columns(standard(X)), Outcome(standard(y)[None]), TERMS[:2])
    before = surprise(fit, fit.columns.values[1:])
    fit.residual = smoothed_residual(fit)
    relative, signal = surprise(fit, fit.columns.values[1:]) / before
    assert before.min() > 20 and relative < 0.3 and signal > 0.8


def test_the_search_fits_down_to_the_noise_and_rests_on_the_signals():
    X, y = curved(1500, 30)
    fit = learn(Columns(standard(X)), standard(y)[:, None])
    # The noise is 5% of the variance, and a line leaves 80%.
    assert float(fit.spread.square()) < 0.08
    assert sorted(list(losses(fit, range(30)))[-4:]) == [0, 1, 2, 3]
