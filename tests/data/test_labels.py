"""Whole numbers that are not what they seem."""

import numpy as np
import pandas as pd
import pytest
import torch

from knoop_torch import screen, screen_each, screen_model
from knoop_torch.data.targets import read_target
from knoop_torch.training import TableDataModule
from tests.helpers import batches, normal, planted


def long_tail(rows, classes, seed=0):
    generator = np.random.default_rng(seed)
    shares = 1 / np.arange(1, classes + 1) ** 1.5
    y = torch.tensor(generator.choice(classes, rows, p=shares / shares.sum()))
    return normal(rows, 30, seed=seed) + (y[:, None] == 1 + torch.arange(30).clamp_max(4)) * (
        torch.arange(30) < 4
    ), y


@pytest.mark.parametrize(("rows", "classes"), [(800, 8), (8000, 80), (30_000, 300)])
def test_class_numbers_with_a_long_tail_are_doubted(rows, classes):
    X, y = long_tail(rows, classes)
    for call in (
        screen,
        lambda X, y: screen(batches(X, y, size=500), statistic="reweighted"),
        TableDataModule,
    ):
        with pytest.warns(UserWarning, match="behave like classes.*task='classification'"):
            call(X, y)


@pytest.mark.filterwarnings("ignore:No feature")
@pytest.mark.parametrize("rows", [200, 5000])
def test_counts_and_rounded_numbers_are_not(rows):
    for seed in range(6):
        X, generator = normal(rows, 20, seed=seed), torch.Generator().manual_seed(seed)
        X[:, 10:] = X[:, 10:] > 2.5
        age = (40 + 10 * X[:, 0]).round()
        X[:, 1] += 2 * (age > 55) - ((age - 40) / 10) ** 2
        for y in (torch.poisson((0.5 + X[:, 2] / 2).exp(), generator), age):
            assert not any("like classes" in note for note in screen(X, y, top_k=1).notes)


def unlabelled(rows=1000):
    X, y = planted(rows, 20)
    return X, (y > 0).long().masked_fill(X[:, 10:14].sum(dim=1) > 0.5, -100)


@pytest.mark.filterwarnings("ignore:.*without a target")
def test_the_label_that_torch_ignores_is_a_gap():
    X, y = unlabelled()
    expected = screen(X[y >= 0], y[y >= 0])
    for call in (screen, lambda X, y: screen(batches(X, y)), lambda X, y: screen_each(X, y)["1"]):
        with pytest.warns(UserWarning, match="label -100"):
            assert call(X, y).mask.equal(expected.mask)
    with pytest.warns(UserWarning, match="label -100"):
        assert TableDataModule(pd.DataFrame(X.numpy()), y).outputs == 2
    assert screen_model(lambda x: x[:, 0] + x[:, 10] / 100, X, y).selected_names == ["x0"]


@pytest.mark.parametrize(
    ("values", "task", "gaps"),
    [([-100, 0, 3], "auto", 1), ([-100, 0, 3], "regression", 0), ([-100, -5, 3], "auto", 0),
     ([-100, 0.5, 3], "auto", 0), ([-100, 0, 100], "auto", 0), ([-100, 99, 100], "auto", 1),
     ([[-100, 1], [0, -100], [1, 0]], "classification", 2), ([-100, 1, 2], "ordinal", 1)],
)  # fmt: skip
def test_where_it_is_a_value_it_stays(values, task, gaps):
    assert read_target(torch.tensor(values), task).values.isnan().sum() == gaps
