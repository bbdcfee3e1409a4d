from itertools import combinations

import numpy as np
import pytest
import torch

from knoop_torch import screen
from knoop_torch.learner import interactions, omission
from knoop_torch.learner.candidates import parents_of, product_gains, wary_weights
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.focus import Focus
from knoop_torch.learner.interactions import best_pairs, best_triples
from knoop_torch.learner.omission import Omissions
from knoop_torch.learner.outcome import Outcome
from knoop_torch.learner.search import close_list, column_costs, focus_of, learn
from knoop_torch.learner.shapes import RANK
from knoop_torch.learner.sums import Shapes
from knoop_torch.learner.survey import Survey
from knoop_torch.learner.terms import Columns, columns_in
from knoop_torch.selection.confirmation import confirmed, decided, with_clear_signals
from tests.helpers import assert_mean_at_least, assert_mean_at_most, curved, false_share, normal


def standard(values):
    return (values - values.mean(dim=0)) / values.std(dim=0, correction=0)


def constant_fit(X, y):
    return Fit(Columns(standard(X)), Outcome(standard(y).view(len(y), -1).T.contiguous()), [()])


def pairs_of(fit, count=3):
    nothing = torch.zeros(fit.columns.width)
    return [columns_in([term]) for term in best_pairs(fit, nothing, nothing, count)]


@pytest.mark.parametrize("pair", [[3, 5], [7, 590], [300, 599]])
def test_the_rough_scan_finds_a_pair_among_rare_copies(pair):
    X = normal(500, 600)
    X[:, 10:200] = (X[:, 10:200:10] > 2).repeat_interleave(10, dim=1).float()
    assert pairs_of(constant_fit(X, X[:, pair].prod(dim=1) + normal(500, seed=1)))[0] == pair


def test_a_scan_within_its_budget_pairs_promising_columns_with_all(monkeypatch):
    monkeypatch.setattr(interactions, "_PAIR_BUDGET", 1)
    X, promise = normal(400, 200), torch.arange(200.0)
    fit = constant_fit(X, X[:, 2] * X[:, 195] + normal(400, seed=1))
    assert columns_in(best_pairs(fit, promise, 0 * promise, 1)) == [2, 195]


def test_a_scan_is_repeated_for_another_residual():
    X = normal(400, 200)
    first = constant_fit(X, X[:, 0] * X[:, 1])
    assert pairs_of(first)[0] == [0, 1]
    second = Fit(first.columns, Outcome(standard(X[:, 8] * X[:, 9])[None]), [()])
    assert pairs_of(second)[0] == [8, 9]


def test_the_gains_of_single_pairs_are_those_of_the_full_scan():
    fit, at = constant_fit(normal(200, 6), normal(200, 2, seed=1)), torch.arange(6)
    centred = fit.columns.ranks - 0.5
    expected = product_gains(fit, centred, Shapes(centred[:, None]))[at, at.roll(1), 0]
    torch.testing.assert_close(interactions._pair_gains(fit, at, at.roll(1)), expected)


def test_triples_come_in_the_order_of_their_scores():
    fit, costs = constant_fit(normal(200, 9), normal(200, 2, seed=1)), normal(9, seed=2).abs()
    chosen, weights = [0, 2, 3, 5, 6, 8], wary_weights(fit).numpy()
    rank = fit.columns.ranks.double().numpy()
    rank -= np.average(rank, axis=1, weights=weights)[:, None]

    def gain(triple):
        product = rank[list(triple)].prod(axis=0)
        score = ((fit.residual.numpy() @ product) ** 2).sum() / (weights @ product**2)
        return score - float(costs[list(triple)].sum())

    expected = sorted(combinations(chosen, 3), key=gain, reverse=True)[:8]
    found = best_triples(fit, Focus(fit.columns, chosen), costs, 8)
    assert found == [tuple((column, RANK) for column in triple) for triple in expected]


@pytest.mark.parametrize("classes", [False, True])
def test_a_survey_lists_what_the_search_would(classes):
    X, y = curved(500, 12)
    fit = learn(Columns(standard(X)), standard((y > 0).float() if classes else y)[:, None])
    focus, costs = focus_of(fit), column_costs(fit)
    survey = Survey(fit, focus)
    # The second list comes from sums that were kept, in another order.
    for parents in (parents_of(fit, 6), parents_of(fit, 12, [((9, RANK),)])):
        expected = set(close_list(fit, focus, parents, costs))
        assert len(expected & set(survey.close_list(fit, parents, costs))) >= 0.95 * len(expected)


def test_remembered_terms_are_safe_from_their_users():
    columns, terms = Columns(standard(normal(3000, 20))), [(), ((1, RANK), (4, 7))]
    expected = columns.terms(terms).clone()
    columns.terms(terms).zero_()
    assert columns.terms(terms[::-1]).equal(expected.flip(0))


def test_testing_the_most_promising_shapes_loses_little(monkeypatch):
    X, y = curved(500, 12)
    fit = learn(Columns(standard(X)), standard(y)[:, None])
    few = torch.tensor([Omissions(fit).without([at]).surprise for at in range(6)])
    monkeypatch.setattr(omission, "_SHAPES", 1000)
    monkeypatch.setattr(omission, "_PRODUCTS", 1000)
    every = torch.tensor([Omissions(fit).without([at]).surprise for at in range(6)])
    assert (few <= every + 0.01).all() and (few[:4] > 0.85 * every[:4]).all()


def test_knockoffs_have_no_say_on_decided_groups():
    p_values = (-20 * torch.linspace(0, 1, 200).double() ** 8).exp()
    clear, hopeless = decided(p_values)
    best, worst = (
        with_clear_signals(confirmed(torch.full_like(p_values, q), p_values), p_values)
        for q in (0, 1)
    )
    assert clear and hopeless
    assert (worst[clear] <= 0.01).all() and (best[hopeless] > 0.5).all()


def test_a_rough_law_keeps_the_fdr_among_neighbours_that_it_misses(monkeypatch):
    monkeypatch.setattr("knoop_torch.knockoffs.covariance._WIDEST_ROUGH", 10)
    found = []
    for seed in range(12):
        X, y = curved(400, 40, seed)
        X[:, 4:8] = 0.7 * (X[:, :4] + X[:, 4:8])
        found.append(screen(X, y, seed=seed))
    assert_mean_at_most([false_share(result, range(4)) for result in found], 0.1)
    assert_mean_at_least([result.mask[:4].float().mean() for result in found], 0.9)
