import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from knoop_torch import anomaly_test, sample_knockoffs, screen
from knoop_torch.selection.fdr import knockoff_q_values
from tests.helpers import normal, planted


def test_anomaly_test_is_algorithm_3_far_into_the_tail():
    values = normal(8, 30)
    values[0, 0] = values[1:, 0].mean() + 10 * values[1:, 0].std()
    z, p = anomaly_test(values)
    knockoffs = values[1:].double().numpy()
    expected = (knockoffs.mean(0) - values[0].numpy()) / knockoffs.std(0, ddof=1)
    np.testing.assert_allclose(z, expected, rtol=1e-4)
    np.testing.assert_allclose(p, 2 * stats.norm.sf(abs(expected)), rtol=1e-3)


def test_the_papers_algorithm_matches_a_numpy_reference():
    X, y = planted(60, 30)
    A = sample_knockoffs(X).flatten(1).double().numpy()
    A = (A - A.mean(0)) / np.linalg.norm(A - A.mean(0), axis=0)
    beta = (np.linalg.pinv(A, rtol=1e-8) @ (y - y.mean()).numpy()).reshape(8, 30)
    p = 2 * stats.norm.sf(abs(beta[1:].mean(0) - beta[0]) / beta[1:].std(0, ddof=1))
    with pytest.warns(UserWarning, match="does not hold its FDR"):
        result = screen(X, y, statistic="ridgeless", test="paper", groups=None, fdr=0.1)
    np.testing.assert_allclose(result.p_values, p, rtol=1e-2)
    np.testing.assert_allclose(result.q_values, stats.false_discovery_control(p), rtol=1e-2)
    assert result.ranking.tolist() == p.argsort().tolist()
    assert result.select(p_value=0.05).mask.tolist() == (p <= 0.05).tolist()


@given(st.integers(0, 999), st.sampled_from([2, 3, 8]), st.sampled_from([0.1, 0.25, 0.5]))
def test_q_values_give_the_filters_selection_with_ties_too(seed, copies, level):
    values = (2 * normal(copies, 40, seed=seed)).round().double()
    values[0, :15] += 5
    T = values.numpy()
    wins, margin = T[0] > T[1:].max(0), T.max(0) - np.median(np.sort(T, 0)[:-1], 0)

    def estimate(t):
        return (1 + sum(~wins & (margin >= t))) / ((copies - 1) * max(1, sum(wins & (margin >= t))))

    threshold = min((t for t in margin if estimate(t) <= level), default=np.inf)
    assert (knockoff_q_values(values) <= level).tolist() == (wins & (margin >= threshold)).tolist()


def test_an_empty_selection_says_why_and_what_to_try():
    X, y = planted(signals=1, columns=1)
    with pytest.warns(
        UserWarning, match=r"smallest level .* 0\.143.* 2 discoveries.*layers=4.*top_k"
    ):
        assert not screen(X, y, statistic="reweighted").mask.any()
    assert screen(X, y, statistic="reweighted", layers=4).mask.all()


def test_min_features_fills_from_the_ranking_and_says_so(data):
    plain = screen(*data)
    with pytest.warns(UserWarning, match="filled the selection up"):
        filled = screen(*data, min_features=10)
    assert (
        filled.mask.sum() == 10 and filled.mask[plain.mask].all() and "min_features" in repr(filled)
    )
    assert screen(*data, min_features=2).mask.equal(plain.mask)
