import pytest
import torch

from knoop_torch import screen
from knoop_torch.knockoffs.groups import near_duplicates
from knoop_torch.knockoffs.neighbours import EXACT_WIDTH
from tests.helpers import autoregressive, normal, planted


@pytest.mark.parametrize("correlation", [0.85, 0.95, 0.999])
def test_every_pair_in_a_group_is_close_and_no_two_groups_could_merge(correlation):
    X = normal(200, 60).double() @ torch.linalg.cholesky(autoregressive(60, correlation)).T
    labels, close = near_duplicates((X - X.mean(0)).float()), X.T.corrcoef().abs() >= 0.8
    members = [labels == label for label in labels.unique()]
    assert len(members) < 60
    for a in members:
        assert all(close[a][:, b].all() == (a is b) for b in members)


def test_hashing_finds_the_near_duplicates_of_wide_data():
    X = normal(100, EXACT_WIDTH + 1000)
    X[:, -200:] = -X[:, :200] + 0.2 * normal(100, 200, seed=1)
    labels = near_duplicates(X - X.mean(0))
    assert labels[-200:].equal(labels[:200]) and len(labels.unique()) == X.shape[1] - 200


@pytest.mark.parametrize("statistic", ["reweighted", "ridgeless"])
@pytest.mark.parametrize("jitter", [0, 0.1])
def test_a_duplicated_signal_survives_and_top_k_takes_distinct_signals_first(statistic, jitter):
    X, y = planted(rows=400)
    X[:, 10:12] = X[:, :2] + jitter * normal(400, 2, seed=5)
    result = screen(X, y, statistic=statistic)
    assert result.mask[[0, 1, 2, 3, 10, 11]].all()
    assert sorted(result.groups[result.select(top_k=4).mask].tolist()) == [0, 1, 2, 3]
    assert (result.scores[result.ranking].diff() <= 0).all()
    if statistic == "reweighted":
        assert result.select(top_k=6).indices.tolist() == [0, 1, 2, 3, 10, 11]


def test_the_users_groups_are_kept_as_one(data):
    labels = ["a", "b", "c", "d", "a", *range(15)]
    result = screen(*data, groups=labels)
    assert result.mask[:5].all() and result.q_values[0] == result.q_values[4]
    assert result.select(top_k=4).indices.tolist() == [0, 1, 2, 3]
    assert screen(*data, groups=torch.arange(20) // 2).groups.tolist() == [
        i // 2 for i in range(20)
    ]
