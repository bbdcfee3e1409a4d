import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, softmax
from scipy.stats import norm

from knoop_torch import Screening, screen, screen_each, screen_model
from knoop_torch.models.effects import layout
from knoop_torch.streams import sampling
from tests.helpers import SAMPLES, batches, normal, planted

pytestmark = pytest.mark.filterwarnings("ignore:Screening (filled|left)", "ignore:Whether")
# The mean of the highest twentieth of a normal variable, and so half of its range.
EDGE = norm.pdf(norm.ppf(0.95)) / 0.05


def gaussian(rows=1500, columns=12, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(size=(rows, columns)), generator.normal(size=rows), generator


def sets(result):
    return result.interactions()["features"].tolist()


def test_a_line_matches_least_squares_with_sandwich_errors(monkeypatch):
    monkeypatch.setattr(layout, "_MOST_BENT", 0)
    X, noise, _ = gaussian(400, 3)
    X[:, 1] += X[:, 0]
    y = X @ [1, -2, 1.5] + noise * np.abs(X[:, 2]).clip(0.7, 1.5)
    found = screen(X, y, groups=None).effects().sort_index()
    design = np.c_[X, np.ones(400)]
    duals = np.linalg.pinv(design)
    residual, leverage = y - design @ duals @ y, np.diag(design @ duals)
    sandwich = np.sqrt(duals**2 @ (residual / (1 - leverage)) ** 2)
    usual = np.sqrt((duals**2).sum(axis=1) * (residual @ residual) / 396)
    low, high = np.sort(X, axis=0)[:20].mean(axis=0), np.sort(X, axis=0)[-20:].mean(axis=0)
    assert found["direction"].tolist() == ["rises", "falls", "rises"]
    assert found["size"].to_numpy() == pytest.approx(abs(duals @ y)[:3] * (high - low), rel=1e-3)
    margins = 1.96 * np.maximum(sandwich, usual)[:3] * (high - low)
    assert (found["high"] - found["size"]).to_numpy() == pytest.approx(margins, rel=1e-2)
    assert found.loc[1, ["lowest_at", "highest_at"]].tolist() == pytest.approx(
        [high[1], low[1]], rel=1e-4
    )


def test_shapes_and_products():
    X, noise, _ = gaussian()
    y = abs(X[:, 0]) - (X[:, 1] > 0) + np.tanh(X[:, 2]) + X[:, 3] * X[:, 4] / 2
    result = screen(X, y + X[:, 5:8].prod(axis=1) + noise / 3, fdr=0.01)
    found = result.effects().sort_index()
    assert found["direction"].tolist() == ["mixed", "falls", "rises", *["mixed"] * 5]
    assert found["size"][:3].to_numpy() == pytest.approx([2, 1, 1.9], rel=0.12)
    assert sets(result) == [("x5", "x6", "x7"), ("x3", "x4")]
    product = np.sort(X[:, 3] * X[:, 4]) / 2
    size = product[-75:].mean() - product[:75].mean()
    assert result.interactions()["size"][1] == pytest.approx(size, rel=0.06)
    assert result.select(top_k=1).interactions().empty


def test_a_factor_with_a_mean_gives_the_other_a_direction():
    X, noise, _ = gaussian()
    found = screen(X, X[:, 0] * (X[:, 1] - 3) + noise / 3).effects()
    assert found["direction"][[0, 1]].tolist() == ["falls", "mixed"]
    assert found["size"][0] == pytest.approx(6 * EDGE, rel=0.05)


def test_sizes_follow_the_units_of_y_and_not_those_of_x():
    X, y = (part.double() for part in planted(300, 8))
    plain, other = screen(X, y).effects(), screen(-1e-6 * X + 3, 1e9 * y + 2e12).effects()
    assert other["size"].to_numpy() == pytest.approx(1e9 * plain["size"].to_numpy(), rel=1e-3)
    assert set(other["direction"][:4]) == {"falls"} and set(plain["direction"][:4]) == {"rises"}


def test_a_skewed_y_is_given_in_its_own_units_and_shows_no_interaction():
    X, noise, _ = gaussian(4000)
    result = screen(X, np.exp((X[:, 0] - X[:, 1] + noise) / 2))
    size = 2 * np.sinh(EDGE / 2) * np.exp(1 / 4)
    assert result.effects()["size"][[0, 1]].mean() == pytest.approx(size, rel=0.12)
    assert not sets(result)


@pytest.mark.parametrize("options", [{}, {"sample_weight": 1 + np.arange(3000) % 2}])
def test_two_classes_get_the_probability_of_the_second(options):
    X, _, generator = gaussian(3000)
    y = np.where(generator.random(3000) < expit(1 + X[:, 0] - 2 * X[:, 1]), "yes", "no")
    result = screen(X, y, **options)
    found, rest = result.effects().loc[0], 1 - 2 * X[:, 1]
    assert (found["class"], found["direction"]) == ("yes", "rises") and not sets(result)
    assert found["size"] == pytest.approx(
        (expit(rest + EDGE) - expit(rest - EDGE)).mean(), abs=0.06
    )


def test_many_classes_each_get_their_features_and_only_true_products():
    X, _, generator = gaussian(4000)
    logits = 3 * X[:, :4] + generator.gumbel(size=(4000, 4))
    result = screen(X, np.array([*"abcd"])[logits.argmax(axis=1)])
    found = result.effects().loc[[0, 1, 2, 3]]
    assert found["class"].tolist() == [*"abcd"] and set(found["direction"]) == {"rises"}
    ends = [softmax(3 * np.c_[np.full(4000, x), X[:, 1:4]], axis=1)[:, 0] for x in (-EDGE, EDGE)]
    assert found["size"].to_numpy() == pytest.approx([np.diff(ends, axis=0).mean()] * 4, abs=0.12)
    assert not sets(result)
    logits[:, 2] += 3 * X[:, 8] * X[:, 9]
    together = screen(X, logits.argmax(axis=1)).interactions()
    assert together[["features", "class"]].values.tolist() == [[("x8", "x9"), 2]]


def test_several_outputs_and_labels_are_named():
    X, noise, _ = gaussian()
    Y = pd.DataFrame({"cost": 1000 * (X[:, 0] + noise), "wait": noise[::-1] - X[:, 1]})
    found = screen(X, Y.mask(abs(X[:, 10:]) > 1.3)).effects().loc[[0, 1]]
    assert found[["output", "direction"]].values.tolist() == [["cost", "rises"], ["wait", "falls"]]
    assert found["size"].to_numpy() == pytest.approx([2000 * EDGE, 2 * EDGE], rel=0.12)
    labels = screen(X, Y > 0, task="classification").effects().loc[[0, 1]]
    assert labels["class"].tolist() == ["cost", "wait"] and labels["size"].between(0.85, 1).all()


@pytest.mark.parametrize("seen", [0.7, 1])
def test_survival_gets_the_log_hazard(seen):
    X, _, generator = gaussian(3000)
    y = np.c_[generator.random(3000) < seen, generator.exponential(np.exp(X[:, 1] / 2 - X[:, 0]))]
    found = screen(X, y, task="survival").effects().loc[[0, 1]]
    assert found["direction"].tolist() == ["rises", "falls"]
    assert found["size"].to_numpy() == pytest.approx([2 * EDGE, EDGE], rel=0.15)


def test_ordered_levels_are_counted_in_steps():
    X, noise, _ = gaussian(3000)
    levels = np.digitize(noise - X[:, 0], [-1, 1])
    y = pd.Series(pd.Categorical.from_codes(levels, ["poor", "fair", "good"], ordered=True))
    found = screen(X, y).effects().loc[0]
    size = 2 * (norm.cdf(EDGE - 1) - norm.cdf(-EDGE - 1))
    assert found["direction"] == "falls" and found["size"] == pytest.approx(size, rel=0.08)


def test_categories_gaps_rare_columns_and_copies():
    X, noise, generator = gaussian(2000, 4)
    table = pd.DataFrame(X, columns=["a", "gappy", "kept", "idle"]).assign(
        copy=-X[:, 0], rare=np.arange(2000) % 100 == 0, sex=generator.choice(["f", "m"], 2000),
        town=generator.choice(["Ayr", "Bath", "Cork"], 2000),
        code=generator.choice([7, 8, 9], 2000),
    )  # fmt: skip
    missing = generator.random(2000) < 0.2
    y = X[:, 0] + np.where(missing, 9, X[:, 1]) + 3 * table["rare"] - (table["sex"] == "m")
    y += table["town"].map({"Ayr": 1, "Bath": 2, "Cork": 0}) + (table["code"] == 8) + noise / 4
    table.loc[missing, "gappy"] = np.nan
    found = screen(table, y, keep="kept", categorical="code").effects().set_index("feature")
    expected = {
        "a": ("rises", 2 * EDGE), "copy": ("falls", 2 * EDGE), "rare": ("rises", 3),
        "sex": ("falls", 1), "town": ("mixed", 2), "code": ("mixed", 1), "gappy": ("mixed", 11),
    }  # fmt: skip
    for name, (direction, size) in expected.items():
        assert found["direction"][name] == direction
        assert found["size"][name] == pytest.approx(size, rel=0.1)
    highest = found["highest_at"][["sex", "town", "code", "gappy"]].tolist()
    assert highest == ["f", "Bath", "8", "(missing)"] and found["size"]["kept"] < 0.1
    assert found["via"][["a", "copy"]].notna().sum() == 1


def test_a_slice_has_a_direction_only_if_its_level_acts():
    X, scale = (
        normal(1200, 4, 24),
        0.5 + torch.rand(1200, generator=torch.Generator().manual_seed(1)),
    )
    X[:, 1] *= scale[:, None]
    result = screen(X, 2 * scale - 4 * X[:, 0].mean(dim=1) + 0.2 * normal(1200, seed=2), dim=1)
    assert result.effects()["direction"][[0, 1]].tolist() == ["falls", "mixed"]
    assert result.effects()["size"][1] == pytest.approx(1.9, rel=0.2)


def coverage(draw, size, runs=60):
    found = pd.concat(
        screen(*problem, **options).effects().loc[[0]]
        for *problem, options in map(draw, range(runs))
    )
    return ((found["low"] <= size) & (size <= found["high"])).mean()


def test_intervals_cover_also_where_rows_depend_on_each_other():
    def draw(seed):
        X, noise, generator = gaussian(400, 3, seed)
        who = np.arange(400) // 10
        X[:, 0] = who % 2
        return X, 3 * X[:, 0] + generator.normal(size=40)[who] + noise / 2, {"clusters": who}

    assert coverage(draw, 3) >= 0.87
    assert coverage(lambda seed: (*draw(seed)[:2], {}), 3) <= 0.7


def test_weights_decide_whose_effect_it_is():
    X, noise, _ = gaussian(3000, 4)
    heavy = np.arange(3000) % 2 == 0
    y = X[:, 0] * np.where(heavy, 2, 1) + noise / 2
    found = screen(X, y, sample_weight=np.where(heavy, 9, 1)).effects()
    assert found["size"][0] == pytest.approx(1.9 * 2 * EDGE, rel=0.06)


@pytest.mark.parametrize("streamed", [False, True])
def test_all_rows_count_and_a_balanced_sample_is_undone(monkeypatch, streamed):
    monkeypatch.setattr(sampling, "_MOST_ROWS", 2000)
    X, noise, generator = gaussian(40_000, 6)
    # A stream's products are scaled as its first rows are.
    X[:4000, 1] /= 2

    def effects(y):
        pair = torch.tensor(X).float(), torch.tensor(y)
        return (screen(batches(*pair, size=4000)) if streamed else screen(*pair)).effects()

    found = effects(X[:, 0] / 20 + (X[:, 1] + 1) * X[:, 2] / 4 + noise)
    assert found["size"][0] == pytest.approx(EDGE / 10, rel=0.25) and found["low"][0] > 0.1
    assert found["size"][2] == pytest.approx(EDGE / 2, rel=0.08)
    rare = effects((generator.random(40_000) < expit(X[:, 0] - 4.5)).astype(int)).loc[0]
    # Within the sample itself, that probability is above a half.
    assert rare["size"] == pytest.approx(expit(rare["highest_at"] - 4.5), rel=0.5)


def test_a_later_rule_changes_no_effect_and_names_what_it_lacks():
    X, y = planted(300, 60)
    result, wide = screen(X, y), screen(X, y, top_k=60).effects()
    later = result.select(top_k=20).effects()
    assert later["size"].to_numpy() == pytest.approx(wide["size"][:20].to_numpy(), abs=1e-3)
    at = int(result.ranking[10])
    design = np.c_[X[:, [at, 0, 1, 2, 3]], np.ones(300)]
    slope = np.linalg.lstsq(design, y.numpy())[0][0]
    assert wide["size"][at] == pytest.approx(abs(slope) * 2 * EDGE, abs=0.05)
    with pytest.warns(UserWarning, match="No effect was estimated.*pass it to screen"):
        assert result.select(top_k=60).effects()["size"].isna().sum() == 60 - 20 - result.mask.sum()


def test_a_batch_of_targets_gets_the_effects_of_a_loop():
    X, y = planted(500, 30)
    Y = {"a": y, "b": 5 - 3 * y + X[:, 9], "skewed": (y / 3).exp(), "c": y + X[:, 7] * 3 > 0}
    Y["d"] = X[:, 5] + normal(500, seed=3) < 0
    for name, result in screen_each(X, Y).items():
        together, alone = (own.effects().sort_index() for own in (result, screen(X, Y[name])))
        pd.testing.assert_frame_equal(together, alone, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("options", [{"covariance": torch.eye(10)}, {"statistic": "neural"}])
def test_drawn_knockoffs_have_effects_too(options):
    result = pickle.loads(pickle.dumps(screen(*planted(200, 10), top_k=4, **options)))
    assert result.effects()["direction"].tolist() == ["rises"] * 4


def test_a_result_without_effects_says_how_to_get_them():
    X, y = planted()
    lacking = {
        "earlier release. Screen the data again": Screening.load(SAMPLES / "screening-v4.json"),
        "reweighted statistic fits no curves.*'auto'": screen(X, y, statistic="reweighted"),
        r"screen_model fits no curves.*screen\(X, y\)": screen_model(lambda x: x[:, 0], X, y),
    }
    for cause, result in lacking.items():
        for ask in (result.effects, result.interactions, lambda own=result: own.plot("effects")):
            with pytest.raises(ValueError, match=cause):
                ask()


@pytest.mark.filterwarnings("ignore:No feature")
def test_an_empty_selection_has_empty_frames():
    result = screen(normal(100, 10), normal(100, seed=1))
    assert result.effects().empty and [*result.interactions()][:2] == ["features", "size"]
    with pytest.raises(ValueError, match="No feature is selected"):
        result.plot("effects")


def test_the_plot_draws_the_frames_numbers_within_given_axes():
    result = Screening.load(SAMPLES / "screening-v5.json")
    figure, (left, right) = plt.subplots(1, 2)
    assert result.plot("effects", ax=right, top=3) is right and len(figure.axes) == 4
    for ax, (_, row) in zip(figure.axes[1:], result.effects().iterrows(), strict=False):
        assert ax.get_xlabel() == row["feature"] and ax.get_position().x0 > left.get_position().x1
        assert np.ptp(ax.lines[0].get_ydata()) == pytest.approx(row["size"], rel=1e-3)
    plt.close("all")
