import numpy as np
import pandas as pd
import pytest
import torch

from knoop_torch import Neural, screen
from tests.helpers import batches, curved, normal, planted

pytestmark = pytest.mark.filterwarnings("ignore:No feature")


def related(rows):
    X, y = planted(rows, 14, noise=4)
    X[:, 8], X[:, 9] = X[:, 0] + 0.1 * X[:, 8], X[:, 1] + X[:, 10] + X[:, 11]
    return X, y


def words():
    X = (normal(120, 60) > 1.8).float()
    return X, X[:, :9].sum(dim=1) > 0


TABLES = {
    "short": lambda: related(100),
    "tall": lambda: related(600),
    "wide": lambda: planted(60, 700),
    "curved": lambda: curved(300, 12),
    "words": words,
}


def assert_same(one, other, order):
    assert one.mask[order].equal(other.mask)
    torch.testing.assert_close(one.q_values[order], other.q_values)
    torch.testing.assert_close(one.p_values[order], other.p_values)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("streamed", [False, True])
def test_the_order_of_the_columns_changes_nothing(kind, streamed):
    X, y = TABLES[kind]()
    order = normal(X.shape[1], seed=3).argsort()
    one, other = (screen(batches(Z, y)) if streamed else screen(Z, y) for Z in (X, X[:, order]))
    assert_same(one, other, order)


@pytest.mark.parametrize(
    "options",
    [{"statistic": "ridgeless"}, {"statistic": Neural(8, 5)}, {"covariance": torch.eye(20)}],
    ids=["ridgeless", "neural", "covariance"],
)
def test_nor_does_it_with_other_options(options):
    X, y = planted(noise=3)
    order = normal(20, seed=3).argsort()
    assert_same(screen(X, y, **options), screen(X[:, order], y, **options), order)


def test_names_settle_ties_between_the_columns_of_a_balanced_design():
    X = pd.DataFrame(np.arange(256)[:, None] >> np.arange(8) & 1).add_prefix("switch ")
    y = X.iloc[:, :4].sum(axis=1) > 2
    assert_same(screen(X, y), screen(X.iloc[:, ::-1], y), [*range(8)][::-1])
