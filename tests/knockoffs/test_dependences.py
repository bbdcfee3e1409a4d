import numpy as np
import pandas as pd
import pytest
import torch

from knoop_torch import screen
from tests.helpers import average, batches, false_share, normal, planted


def joined(result):
    members = (
        (result.groups == group).nonzero()[:, 0].tolist() for group in result.groups.unique()
    )
    return sorted(group for group in members if len(group) > 1)


@pytest.mark.parametrize("levels", [3, 5, 25])
@pytest.mark.parametrize("rows", [300, 2000])
def test_a_full_set_of_dummies_is_one_group(levels, rows):
    X, y = planted(rows, 10)
    level = np.random.default_rng(0).integers(levels, size=rows)
    frame = pd.get_dummies(pd.DataFrame(X.numpy()).assign(plan=pd.Categorical(level)))
    result = screen(frame, y + np.linspace(-1, 1, levels)[level])
    assert joined(result) == [[*range(10, 10 + levels)]] and result.mask[10:].all()


@pytest.mark.parametrize("shape", [lambda y: y, torch.abs], ids=["line", "V"])
@pytest.mark.parametrize("levels", [5, 30])
def test_one_of_many_dummies_is_selected_without_its_idle_fellows(shape, levels):
    X, y = planted(2000, 10)
    level = np.random.default_rng(0).integers(levels, size=2000)
    frame = pd.get_dummies(pd.DataFrame(X.numpy()).assign(plan=pd.Categorical(level)))
    result = screen(frame, shape(y) + 2.0 * torch.tensor(level == 3))
    assert result.mask[13] and result.mask[10:].sum() <= min(4, levels / 4)
    assert result.groups[10:].unique().numel() == 2
    assert not torch.isin(result.groups[result.mask], result.groups[~result.mask]).any()


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_shares_and_totals_are_joined_and_nothing_else(jitter):
    X, y = planted(1000, 24)
    X[:, 10:15] = X[:, 10:15].softmax(dim=1) + 0.1 * jitter * X[:, 10:15].flip(0)
    X[:, 15] = X[:, 16] + 2 * X[:, 17] - X[:, 18] + jitter * X[:, 15]
    y = y + 2 * X[:, 11] + 0.3 * X[:, 16]
    for result in (screen(X, y), screen(batches(X, y))):
        assert joined(result) == [[10, 11, 12, 13, 14], [15, 16, 17, 18]]
        assert result.mask[10:19].all()
    assert not joined(screen(X, y, groups=None))


def test_a_few_signals_are_told_from_many_shares_of_one_whole():
    shares = []
    for seed in range(15):
        X = (0.5 * normal(500, 40, seed=seed)).softmax(dim=1)
        y = X[:, :4].sum(dim=1) / X.std() + 2 * normal(500, seed=seed + 100)
        shares.append(false_share(result := screen(X, y), [0, 1, 2, 3]))
        assert result.mask[:4].all() and not joined(result)
    assert average(shares) <= 0.1


@pytest.mark.parametrize(("rows", "columns"), [(60, 45), (100, 99), (50, 200)])
def test_chance_relations_among_many_columns_join_nothing(rows, columns):
    assert not joined(screen(*planted(rows, columns), top_k=4))


@pytest.mark.parametrize(("rows", "expected"), [(200, [[0, 9]]), (3000, [])])
def test_more_rows_tell_closer_columns_apart(rows, expected):
    X, y = planted(rows, 10)
    X[:, 9] = 0.9 * X[:, 0] + 0.19**0.5 * X[:, 9]
    assert joined(result := screen(X, y)) == expected and result.mask[0]
    assert torch.equal(result.groups, screen(X, y, statistic="ridgeless").groups)
