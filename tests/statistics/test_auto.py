import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_breast_cancer

from knoop_torch import Neural, Screening, screen
from knoop_torch.cli import main
from tests.helpers import (
    assert_finds,
    autoregressive,
    average,
    batches,
    curved,
    false_share,
    normal,
    planted,
    route,
)

pytestmark = pytest.mark.filterwarnings("ignore:No feature")
SIGNALS = [0, 1, 2, 3]


def relatives(seed, rows=600):
    """Four skewed signals that act through their logarithms, and two useless relatives of each."""
    Z = normal(rows, 16, seed=seed)
    X = torch.column_stack([(1.3 * Z[:, :4]).exp(), Z[:, :4].repeat(1, 2) + Z[:, 4:12], Z[:, 12:]])
    return X, Z[:, :4].sum(dim=1) + 0.7 * normal(rows, seed=seed + 10_000)


@pytest.mark.parametrize("cut", [False, True], ids=["numbers", "classes"])
def test_relatives_of_a_signal_fool_the_linear_statistic_and_not_the_default(cut):
    default, linear, power = [], [], []
    for seed in range(15):
        X, y = relatives(seed)
        result = screen(X, y > 0 if cut else y, seed=seed)
        default.append(false_share(result, SIGNALS))
        power.append(result.mask[:4].float().mean())
        linear.append(false_share(screen(X, y > 0 if cut else y, statistic="reweighted"), SIGNALS))
    assert average(default) <= 0.1
    assert average(power) >= 0.95
    assert np.mean(linear) > 0.4


def test_the_neural_statistic_is_confirmed_too():
    results = [screen(*relatives(seed), statistic=Neural(16, 15)) for seed in range(6)]
    assert average([false_share(result, SIGNALS) for result in results]) <= 0.1
    assert average([result.mask[:4].float().mean() for result in results]) >= 0.9


@pytest.mark.parametrize(
    "target",
    [
        lambda y: 1e6 * y.double() + 1e9,
        lambda y: (2 * y).exp(),
        lambda y: y > 0,
        lambda y: np.array(list("abc"))[y.argsort().argsort() * 3 // len(y)],
        lambda y: y.argsort().argsort() * 8 // len(y),
        lambda y: torch.stack([y, normal(len(y), seed=5)], dim=1),
    ],
    ids=["units", "skewed", "two classes", "three labels", "eight classes", "two outputs"],
)
def test_curves_steps_and_products_for_every_kind_of_target(target):
    X, y = curved(900, 12)
    with torch.inference_mode():
        result = screen(X, target(y))
    assert_finds(result)
    assert route(result) == "nonlinear" and (result.scores[result.ranking].diff() <= 0).all()


def test_a_parity_of_three():
    X = normal(1000, 20)
    assert_finds(screen(X, X[:, :3].prod(dim=1) > 0), [0, 1, 2])


@pytest.mark.parametrize("kind", ["normal", "log-normal", "classes"])
def test_a_line_is_called_linear(kind):
    curved_ones = []
    for seed in range(20):
        X = normal(300, 30, seed=seed)
        X = X.exp() if kind == "log-normal" else X
        y = X[:, :8].sum(dim=1) + 2 * normal(300, seed=seed + 100)
        curved_ones.append(route(screen(X, y > 0 if kind == "classes" else y)) != "linear")
    assert average(curved_ones) <= 0.15


def test_many_weak_signals_beside_one_curve():
    shares = []
    for seed in range(3):
        X = normal(600, 100, seed=seed)
        y = X[:, :30].sum(dim=1) + 2 * X[:, 0] ** 2 + 4 * normal(600, seed=seed + 100)
        shares.append(false_share(result := screen(X, y), [*range(30)]))
        assert route(result) == "nonlinear" and result.mask[:30].sum() >= 24
    assert average(shares) <= 0.1


def test_a_category_whose_effect_is_spread_over_its_levels():
    X, y = curved(1500, 6)
    level = np.random.default_rng(0).integers(40, size=1500)
    frame = pd.DataFrame(X.numpy()).assign(shop=pd.Categorical(level))
    assert "shop" in screen(frame, y + 0.18 * (-1) ** torch.tensor(level)).selected_names


@pytest.mark.parametrize("kind", ["rare", "skewed", "uneven noise"])
def test_an_unrelated_awkward_target_selects_nothing(kind):
    selected = []
    for seed in range(30):
        X, y = normal(600, 60, seed=seed), normal(600, seed=-seed - 1)
        scale = normal(600, 1, seed=seed + 99).exp()
        X, y = {
            "rare": (X > 2.3, y > 1.9),
            "skewed": ((1.5 * X).exp(), (1.5 * y).exp()),
            "uneven noise": (X * scale, y * scale[:, 0]),
        }[kind]
        selected.append(screen(X, y, seed=seed).mask.any())
    assert average(selected) <= 0.1


def test_a_rare_column_that_marks_a_rare_class_is_found():
    X, y = normal(1000, 50) > 2.2, normal(1000, seed=1) > 2.1
    assert screen(X, y | X[:, 7]).indices.tolist() == [7]


@pytest.mark.parametrize("wild", [1e2, -1e9])
def test_one_wild_target_value_costs_no_signal(wild):
    X, y = planted(400, 30, noise=2)
    y = y + 10
    y[17] *= wild
    assert_finds(screen(X, y))


@pytest.mark.parametrize("shape", [lambda x: x, torch.abs], ids=["line", "V"])
@pytest.mark.parametrize("draws", [1, 3])
def test_a_lone_clear_signal(shape, draws):
    for seed in range(4):
        X = normal(300, 40, seed=seed)
        y = shape(X[:, 0]) + 0.7 * normal(300, seed=seed + 100)
        assert screen(X, y, seed=seed, fdr=0.05, draws=draws).mask[0]


def test_columns_that_stand_in_for_each_other_are_selected_together():
    X, y = load_breast_cancer(return_X_y=True)
    results = [screen(X, y, seed=seed) for seed in range(4)]
    # The tumour's size is the strongest signal, but other columns can make up for all its six.
    assert all(result.mask[[0, 2, 3, 20, 22, 23]].any() for result in results)
    assert screen(X, y, groups=None, top_k=1).groups.tolist() == list(range(30))


def test_the_fdr_holds_on_a_nonlinear_target_with_a_known_covariance():
    covariance, shares, power = autoregressive(10, 0.5), [], []
    for seed in range(90):
        X = normal(250, 10, seed=seed) @ torch.linalg.cholesky(covariance).float().T
        y = X[:, 0] * X[:, 1] + 2 * X[:, 2].abs() + X[:, 3].sign() + normal(250, seed=-seed - 1) / 2
        result = screen(X, y, covariance=covariance, seed=seed)
        shares.append(false_share(result, SIGNALS))
        power.append(result.mask[:4].float().mean())
    assert average(shares) <= 0.14
    assert average(power) >= 0.9


def test_another_level_needs_no_refit_and_the_file_keeps_the_route(tmp_path):
    X, y = relatives(0)
    result = screen(X, y)
    for level in (0.005, 0.03, 0.4):
        assert result.select(fdr=level).mask.equal(screen(X, y, fdr=level).mask)
    result.save(tmp_path / "result.json")
    assert repr(Screening.load(tmp_path / "result.json")) == repr(result)
    assert "-log p" in result.plot().get_xlabel()


def test_memory_a_loader_and_the_command_agree(tmp_path, capsys):
    X, y = relatives(1, rows=1000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole, streamed = screen(X, y), screen(iter(batches(X.flip(0), y.flip(0))))
    assert_finds(whole)
    assert route(streamed) == "nonlinear" and streamed.mask.equal(whole.mask)
    pd.DataFrame(X.numpy()).add_prefix("x").assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--target", "y", "--draws", "2", "--out", str(tmp_path / "r.json")]
    assert main(["screen", str(tmp_path / "t.csv"), *flags]) == 0
    assert "(nonlinear), 2 draws" in capsys.readouterr().out
    assert Screening.load(tmp_path / "r.json").mask.equal(screen(X, y, draws=2).mask)


@pytest.mark.filterwarnings("ignore:This screening needs the rows")
@pytest.mark.parametrize("streamed", [False, True])
def test_the_sample_of_many_rows_keeps_a_rare_class(streamed, monkeypatch):
    monkeypatch.setattr("knoop_torch.streams.sampling._MOST_ROWS", 1000)
    X = normal(40_000, 5)
    X[:, 4] = torch.arange(40_000) == 7
    rare = X[:, 0] ** 2 + X[:, 1] ** 2 > 12
    result = screen(batches(X, rare, 5000)) if streamed else screen(X, rare)
    assert_finds(result, [0, 1])
    assert result.left_out == ({4: "constant in the sample"} if streamed else {})
