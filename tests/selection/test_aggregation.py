from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from knoop_torch import screen
from knoop_torch.commands.examples import simulate
from knoop_torch.selection.fdr import aggregated_q_values, e_values
from tests.helpers import autoregressive, average, false_share, normal


def strengths(seed, copies, groups=40, signals=10):
    values = normal(copies, groups, seed=seed).double().abs()
    values[0, :signals] += 2.5
    return values


@given(st.integers(0, 999), st.sampled_from([2, 3, 8]), st.sampled_from([0.05, 0.2]))
def test_e_values_match_the_formula(seed, copies, level):
    values, k = strengths(seed, copies).mul(4).round().numpy(), copies - 1
    wins, ordered = values[0] > values[1:].max(axis=0), np.sort(values, axis=0)
    margin = ordered[-1] - np.median(ordered[:-1], axis=0)
    for threshold in [*sorted(margin), np.inf]:
        winners, losers = (wins & (margin >= threshold)), (~wins & (margin >= threshold)).sum()
        if 1 + losers <= k * winners.sum() * level or k * winners.sum() * level < 1:
            break
    expected = 40 * k * winners / (1 + losers)
    np.testing.assert_allclose(e_values(torch.tensor(values), level), expected)


@pytest.mark.parametrize("copies", [2, 8])
def test_useless_groups_have_e_values_of_at_most_one_in_the_mean(copies):
    means = [e_values(strengths(seed, copies))[10:].sum() / 40 for seed in range(1500)]
    assert average(means) <= 1.05


def test_q_values_give_the_selection_of_e_bh():
    draws = [strengths(seed, 8) for seed in range(5)]
    mean = torch.stack([e_values(draw) for draw in draws]).mean(dim=0)
    for level in (0.06, 0.11, 0.32):
        size = max(r for r in range(41) if (mean * level * r >= 40).sum() >= r)
        assert (aggregated_q_values(draws) <= level).equal(mean * level * size >= 40)
    assert size >= 8


@pytest.mark.filterwarnings("ignore:No feature")
def test_the_fdr_holds_with_a_known_covariance():
    shares, sizes = [], []
    for seed in range(40):
        X, y, truth = simulate(200, 20, 8, 0.6, seed=seed)
        options = {"statistic": "ridgeless", "covariance": autoregressive(20, 0.6), "fdr": 0.2}
        result = screen(X, y, draws=5, seed=seed, **options)
        shares.append(false_share(result, truth != 0))
        sizes.append(int(result.mask.sum()))
    assert average(shares) <= 0.2
    assert np.mean(sizes) > 1


def test_more_draws_steady_the_selection():
    X, y, _ = simulate(200, 60, 12, seed=1)

    def overlap(draws):
        masks = [
            screen(X, y, statistic="reweighted", draws=draws, seed=seed).mask for seed in range(5)
        ]
        return np.mean([float((a & b).sum() / (a | b).sum()) for a, b in combinations(masks, 2)])

    assert overlap(12) > max(0.9, overlap(1))
