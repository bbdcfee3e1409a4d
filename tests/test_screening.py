import random
import warnings

import numpy as np
import pytest
import torch

from knoop_torch import KnoopGate, screen
from tests.helpers import assert_finds, normal, planted, run_python

X, y = planted()
INDEFINITE = torch.eye(20) + 2 * torch.eye(20).flip(0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y": y[:-1]}, "150 rows but y has 149"),
        ({"y": None}, "y is missing"),
        ({"X": X.where(X < 2, torch.inf)}, "infinite"),
        ({"y": y / 0}, "infinite"),
        ({"X": X[:3], "y": y[:3]}, "Too few rows"),
        ({"y": torch.ones(150)}, "constant"),
        ({"y": ["a"] * 150}, "constant"),
        ({"X": torch.ones(150, 3)}, "constant"),
        ({"X": X[:, 0]}, "2-dimensional"),
        ({"X": X.cfloat()}, "complex"),
        ({"covariance": torch.eye(3)}, "covariance must have shape"),
        ({"covariance": torch.ones(20, 20).triu()}, "not symmetric"),
        ({"covariance": INDEFINITE}, "positive semi-definite"),
        ({"covariance": -torch.eye(20)}, "positive definite"),
        ({"covariance": torch.eye(20), "sampler": torch.randn_like}, "pass it or sampler"),
        ({"statistic": "ridgless"}, "Did you mean 'ridgeless'"),
        ({"statistic": 3}, "statistic must be"),
        ({"test": "exact"}, "Unknown test"),
        ({"task": "ranking"}, "Unknown task"),
        ({"groups": "all"}, "groups must be"),
        ({"groups": [0, 1]}, "2 labels"),
        ({"groups": [float("nan")] * 20}, "label is missing"),
        ({"fdr": 10}, "between 0 and 1"),
        ({"fdr": 0.1, "top_k": 3}, "only one"),
        ({"top_k": 0}, "at least 1"),
        ({"top_k": 21}, "only 20 features"),
        ({"top_k": "best"}, "'cv'"),
        ({"y": torch.arange(150) == 3, "top_k": "cv"}, "two classes of two rows"),
        ({"cv_model": min}, "top_k='cv'"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"draws": 2, "test": "paper"}, "for one draw"),
        ({"layers": 1.5}, "layers must be an integer"),
        ({"layers": 1, "test": "paper"}, "layers >= 2"),
        ({"layers": 30}, r"GiB .* fewer layers"),
        ({"layers": 5000}, r"GiB .* fewer layers"),
        ({"device": "abacus"}, "device='abacus'"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        screen(**{"X": X, "y": y, **options})


@pytest.mark.parametrize("statistic", ["reweighted", "ridgeless"])
@pytest.mark.parametrize("rows", [100, 1000])
def test_constant_columns_change_nothing_and_are_never_selected(statistic, rows):
    X, y = planted(rows)
    padded = torch.column_stack([torch.full((rows, 2), 0.1), X])
    result = screen(padded, y, statistic=statistic)
    torch.testing.assert_close(result.q_values[2:], screen(X, y, statistic=statistic).q_values)
    assert result.left_out == {0: "constant", 1: "constant"} and result.scores.isfinite().all()
    with pytest.warns(UserWarning, match="only 20"):
        assert not result.select(top_k=22).mask[:2].any()


@pytest.mark.parametrize("options", [{}, {"sampler": torch.randn_like}, {"top_k": "cv"}])
def test_the_callers_state_is_left_alone(options):
    given = X.clone().requires_grad_(), y.clone()
    expected = screen(X, y, **options).scores
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert screen(*given, **options).scores.equal(expected)
            assert torch.is_autocast_enabled("cpu") and torch.is_grad_enabled()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert given[0].equal(X) and given[1].equal(y) and torch.get_rng_state().equal(states[0])
    assert (np.random.get_state()[1] == states[1]).all() and random.getstate() == states[2]


@pytest.mark.parametrize("options", [{}, {"statistic": "ridgeless"}, {"top_k": "cv"}])
def test_a_float64_default_dtype_is_no_obstacle(options):
    torch.set_default_dtype(torch.float64)
    try:
        assert_finds(screen(X, y, **options))
    finally:
        torch.set_default_dtype(torch.float32)


def test_one_seed_gives_one_result_and_another_gives_another():
    first, again, other = (
        screen(X, y, statistic="reweighted", seed=seed).p_values for seed in (1, 1, 2)
    )
    assert first.equal(again) and not first.equal(other)
    assert screen(X, y, seed=1).p_values.equal(screen(X, y, seed=2).p_values)


def test_a_users_sampler_sees_the_columns_in_their_units():
    def shuffled(Z):
        assert Z.mean() > 90
        return Z[torch.randperm(len(Z))]

    assert_finds(screen(X + 100, y, sampler=shuffled))


@pytest.mark.parametrize("eigenvalue", [1e-10, -1e-10])
def test_a_barely_singular_covariance(eigenvalue):
    mixing = torch.eye(20).double()
    mixing[:, 19] = mixing[:, 16:19].sum(dim=1) / 3**0.5
    values, vectors = torch.linalg.eigh(mixing.T @ mixing)
    values[0] = eigenvalue
    with pytest.warns(UserWarning, match="singular"):
        assert_finds(screen(X.double() @ mixing, y, covariance=vectors * values @ vectors.T))


def test_a_covariance_in_other_units_is_reported():
    with pytest.warns(UserWarning, match="does not fit X"):
        screen(10 * X, y, covariance=torch.eye(20), top_k=4)


@pytest.mark.parametrize(("columns", "signals"), [(6, 6), (30, 30), (50, 2)])
def test_all_or_only_two_features_relevant(columns, signals):
    assert_finds(screen(*planted(300, columns, signals)), range(signals))


def test_no_feature_relevant():
    with pytest.warns(UserWarning, match="No feature was selected"):
        result = screen(X, normal(150, seed=9))
    with pytest.raises(ValueError, match="selection is empty"):
        KnoopGate.from_screening(result)


@pytest.mark.parametrize("rows", [60, 2000])
def test_a_target_without_noise(rows):
    assert_finds(screen(*planted(rows, noise=0)))


def test_rare_columns_and_a_class_of_one_row():
    X, y = planted(400)
    X[:, 4:6] = 0
    X[:6, 4], X[9, 5] = 1, 1
    result = screen(X, y + 4 * X[:, 4])
    assert_finds(result, range(5))
    classes = (y > 0).long()
    classes[9] = 2
    assert_finds(screen(X, classes))


def test_more_outputs_than_rows():
    X, y = planted(80)
    assert_finds(screen(X, y[:, None] + normal(80, 120, seed=1)))


def test_ridgeless_owns_up_to_its_fdr_on_wide_data():
    with pytest.warns(UserWarning, match="ridgeless statistic can far exceed"):
        screen(*planted(100, 600, signals=2), statistic="ridgeless")


def test_unscaled_wide_data():
    X, y = planted(74, 20_000, signals=2, noise=0.2)
    assert_finds(screen(X * (4 * normal(20_000, seed=1)).exp(), y), [0, 1])


def test_an_ordinary_screening_warns_of_nothing():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_finds(screen(X, y))


def test_screening_loads_none_of_the_heavy_packages():
    code = "import sys, torch; from knoop_torch import *; x = torch.randn(50, 3); "
    loaded = run_python("-c", code + "screen(x, x[:, 0], top_k=1); print(*sys.modules)").split()
    assert not {"lightning", "pandas", "scipy", "sklearn", "matplotlib", "torchmetrics"} & set(
        loaded
    )
