import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsClassifier
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import designs
from knoop_torch import Neural, screen
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.splits import dependent_parts
from knoop_torch.sklearn import KnoopSelector
from tests.helpers import batches, curved, leaders, normal, planted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WHO = np.arange(150) // 5


def drawn(design):
    return design(np.random.default_rng(0), designs.linear)


def framed(X):
    return pd.DataFrame(np.asarray(X)).add_prefix("c")


def test_labels_of_any_kind_and_a_column_give_one_result():
    study = drawn(designs.subjects)
    who, X = study.options["clusters"], framed(study.X)
    expected = screen(X, study.y, clusters=who)
    assert "480 rows in 60 clusters" in repr(expected)
    for labels in (torch.tensor(99 - who), who / 4, [f"s{w}" for w in who], pd.Categorical(who)):
        assert screen(X, study.y, clusters=labels).q_values.equal(expected.q_values)
    for table, name in (
        (X.assign(Who=who), "who"),
        (pl.DataFrame({**X.to_dict("list"), "who": who.astype(str)}), "who"),
        (np.c_[study.X, who], "x40"),
    ):
        named = screen(table, study.y, clusters=name)
        assert named.mask.tolist() == [*expected.mask.tolist(), False] and not named.notes
        assert named.left_out == {40: "cluster labels"}


def test_the_rows_of_clusters_may_be_interleaved():
    study = drawn(designs.panel)
    order = study.options["clusters"].argsort(stable=True)
    together = screen(study.X[order], study.y[order], clusters=np.arange(600) // 20, series=True)
    assert together.q_values.equal(screen(study.X, study.y, **study.options).q_values)


def test_declarations_that_say_nothing_change_nothing(data):
    plain = screen(*data).q_values
    for options in ({"sample_weight": [3] * 150}, {"clusters": range(150)}, {"keep": []}):
        assert screen(*data, **options).q_values.equal(plain)


def test_a_row_without_a_target_needs_no_weight_and_no_label(data):
    X, y = framed(data[0]).assign(w=1 + WHO % 2, who=WHO.astype(str)).convert_dtypes(), data[1]
    X.loc[3, ["w", "who"]] = pd.NA
    with pytest.raises(ValueError, match="in 1 row, first at row 3"):
        screen(X, y, sample_weight="w")
    y[3] = torch.nan
    assert "149 weighted rows in 30" in repr(screen(X, y, sample_weight="w", clusters="who"))


def test_only_the_ratios_of_weights_count_and_zero_leaves_a_row_out(data):
    (X, y), weights = data, normal(150, seed=5).exp().double()
    expected = screen(X, y, sample_weight=weights)
    assert screen(X, y, sample_weight=weights * 2.0**70).q_values.equal(expected.q_values)
    more = torch.cat([X, X]), torch.cat([y, 9 * X[:, 9]])
    padded = screen(*more, sample_weight=torch.cat([weights, 0 * weights]))
    assert padded.q_values.equal(expected.q_values) and "150 weighted rows" in repr(padded)


@pytest.mark.parametrize("top_k", [3, "auto"])
def test_the_selector_follows_the_rows_that_weigh_most(top_k):
    X, weights = normal(800, 20).numpy(), np.repeat([1, 0.002], 400)
    y = np.where(weights == 1, X[:, :3].sum(1), 3 * X[:, 3:6].sum(1)) + normal(800, seed=1).numpy()
    selector = KnoopSelector(top_k=top_k).fit(X, y, sample_weight=weights)
    assert selector.get_support(indices=True).tolist() == [0, 1, 2]


def test_the_selector_takes_names_and_labels(data):
    X, y = framed(data[0]).assign(who=WHO), data[1].numpy()
    selector = KnoopSelector(top_k=5, keep="c9", clusters="who").fit(X, y)
    assert selector.get_feature_names_out().tolist() == ["c0", "c1", "c2", "c3", "c9"]
    assert selector.transform(X).shape == (150, 5)
    assert "30 clusters" in repr(KnoopSelector().fit(data[0].numpy(), y, clusters=WHO).screening_)


@pytest.mark.parametrize(
    "options",
    [{}, {"statistic": "ridgeless"}, {"statistic": Neural(hidden=8, steps=8)}, {"draws": 2},
     {"covariance": torch.eye(20)}, {"sampler": lambda Z: Z.roll(Z.shape[1], 0)},
     {"statistic": lambda design, y: (design * y[:, None, None]).sum(0).abs()},
     {"groups": [0, 1, 2, 3, *range(4, 19), 3]}, {"test": "paper"}, {"top_k": "cv"}],
)  # fmt: skip
def test_a_covariate_leads_every_mask_and_is_no_discovery(data, options):
    result = screen(*data, keep=-1, **options)
    assert result.ranking[0] == 19 and leaders(result, 5) == [0, 1, 2, 3, 19]
    assert result.mask[19] and (result.scores[result.ranking].diff() <= 0).all()
    assert result.select(fdr=1e-9).mask[19] and (result.groups == result.groups[19]).sum() == 1
    assert result.select(top_k=3).mask.sum() == 3


@pytest.mark.parametrize("rows", [300, 3000])
@pytest.mark.parametrize("bent", [False, True])
def test_covariates_are_adjusted_for_in_a_table_or_a_stream(rows, bent):
    X, noise = normal(rows, 12), normal(rows, seed=1)
    X[:, 5:9] += 3 * X[:, 10:11]
    X[:, 9] = 2020 - 2 * X[:, 10]
    y = 3 * (X[:, 10].abs() if bent else X[:, 10]) + X[:, :3].sum(dim=1) + noise
    for data in ((X, y), (batches(X, y),)):
        result = screen(*data, keep=[10])
        assert result.mask[[0, 1, 2, 10]].all() and leaders(result) == [0, 1, 2, 10]
        assert result.left_out == {9: "follows from those in keep"}


def test_covariates_alone_are_said_to_be_no_selection(data):
    with pytest.warns(
        UserWarning, match="No feature was selected at fdr=0.1, beside those in keep"
    ):
        assert screen(*data, keep=range(4)).indices.tolist() == [0, 1, 2, 3]
    with pytest.warns(UserWarning, match="top_k=1 counts the 2 features in keep"):
        assert screen(*data, keep=[7, 8], top_k=1).indices.tolist() == [7, 8]


def test_every_form_of_a_censored_target():
    study = drawn(designs.censored)
    (event, time), X = study.y.T, study.X
    expected = screen(X, np.rec.fromarrays([event > 0, time], names="event,time"))
    assert expected.task == "survival"
    for y in (study.y, study.y[:, ::-1], pd.DataFrame({"days": time**2, "died": event > 0})):
        assert screen(X, y, task="survival").q_values.equal(expected.q_values)
    assert leaders(screen(batches(X, study.y), task="survival", top_k="cv"), 6) == [*range(6)]
    named = screen(X, pd.DataFrame({"status": event, "time": time}))
    assert named.task == "regression" and "task='survival'" in named.notes[0]


def test_only_the_order_of_an_ordinal_target_counts(data):
    X, words = data[0], ["poor", "fair", "good", "best"]
    levels = pd.Series(pd.qcut(data[1].numpy(), 4, labels=words))
    expected = screen(X, levels)
    assert expected.task == "ordinal" and leaders(expected) == [0, 1, 2, 3]
    for y in (10.0**levels.cat.codes, pl.Series(levels.tolist(), dtype=pl.Enum(words))):
        assert screen(X, y, task="ordinal").q_values.equal(expected.q_values)
    assert screen([(X[:70], levels[:70]), (X[70:], levels[70:])]).task == "ordinal"
    for options in (
        {"task": "classification"},
        {"top_k": "cv", "cv_model": KNeighborsClassifier()},
    ):
        assert screen(X, levels, **options).task == "classification"


@pytest.mark.parametrize("kind", ["number", "category", "flag"])
@pytest.mark.parametrize("rows", [300, 2000])
def test_missing_cells_can_be_the_signal(kind, rows):
    (X, y), absent = planted(rows, 8), (normal(rows, seed=7) > 0.5).numpy()
    cells = {"number": normal(rows, seed=8), "category": list("ab") * (rows // 2), "flag": "yes"}
    frame = framed(X).assign(own=cells[kind])
    frame["own"] = frame["own"].mask(absent)
    frame.loc[::7, "c7"] = np.nan
    result = screen(frame, y.numpy() + 2 * absent, fdr=0.05)
    assert result.selected_names == ["c0", "c1", "c2", "c3", "own"]
    assert not any("Whether 'c7'" in note for note in result.notes)


def test_features_that_lack_the_same_cells_are_named_together(data):
    (X, y), absent = data, normal(150, seed=7) > 0
    X[absent, 10:13] = torch.nan
    for table in (X, X.to_sparse()):
        result = screen(table, y + 3 * absent)
        assert result.groups[10:13][result.mask[10:13]].unique().numel() == 1
        assert all(f"'x{at}'" in result.notes[1] for at in (10, 11, 12))


def test_batches_carry_weights_clusters_and_times():
    study = drawn(designs.panel)
    X, y, who = (torch.tensor(part) for part in (study.X, study.y, study.options["clusters"]))
    weights = normal(600).div(3).exp()
    loader = DataLoader(TensorDataset(X, y, weights, who), 50)
    listed = screen(loader, series=True)
    assert "600 weighted rows in 30 clusters over time" in repr(listed)
    assert leaders(listed, 6) == [*range(6)] and "taken for the rows' weights" in listed.notes[0]
    shuffled = [
        (X[at], y[at], {"sample_weight": weights[at], "clusters": who[at], "time": at})
        for at in normal(600, seed=1).argsort().split(64)
    ]
    assert screen(shuffled).q_values.equal(listed.q_values) and not screen(shuffled).notes


def test_a_linear_statistic_thins_a_long_series_and_says_so(monkeypatch):
    monkeypatch.setattr("knoop_torch.streams.sampling._MOST_ROWS", 500)
    E = designs.autoregressive(np.random.default_rng(0), (2000, 9), 0.95)
    result = screen(
        E[:, :8], E[:, :3].sum(axis=1) + E[:, 8], series=True, fdr=0.07, statistic="reweighted"
    )
    assert result.indices.tolist() == [0, 1, 2] and "500 of the table's 2,000" in result.notes[0]


@given(st.lists(st.integers(1, 9), min_size=5, max_size=30), st.integers(0, 9))
def test_parts_hold_whole_clusters_and_none_is_empty(sizes, seed):
    who = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    generator = torch.Generator().manual_seed(seed)
    parts = dependent_parts(RowFacts(clusters=who), [0.7, 0, 0.2, 0.1], who % 2, generator)
    assert parts.unique().tolist() == [0, 2, 3] and len((4 * who + parts).unique()) == len(sizes)


def test_held_out_scores_get_no_credit_for_knowing_the_subject_or_the_time():
    who = torch.arange(300) // 10
    X, y = normal(30, 10)[who] + 0.05 * normal(300, 10, seed=1), normal(30, seed=2)[who]
    y = y + 0.05 * normal(300, seed=3)

    def best(**options):
        return screen(X, y, top_k="auto", **options)._findings.held_out.best[1]

    assert best() > 0.8 and best(clusters=who) < 0.3 and best(series=True) < 0.3

    def apart(X_train, y_train, X_test, y_test):
        assert torch.cdist(X_train, X_test).min() > 0.5 or X_train.shape[1] < 10
        return 1.0

    for options in ({"clusters": who}, {"series": True}):
        screen(X, y, top_k="cv", cv_model=apart, **options)


def test_everything_at_once():
    X, y = curved(600, 10)
    X[::9, 5], rows = torch.nan, torch.arange(600)
    Y = torch.stack([y, y + normal(600, seed=4)], dim=1) + normal(40, seed=5)[rows // 15, None]
    Y[normal(600, 2, seed=6) > 1] = torch.nan
    options = {"clusters": rows // 15, "series": True, "sample_weight": 1 + rows % 3, "keep": 9}
    assert leaders(screen(X, Y, **options), 5) == [0, 1, 2, 3, 9]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sample_weight": [1] * 149}, "149 entries"),
        ({"sample_weight": [-1] + [1] * 149}, "negative in 1 row"),
        ({"sample_weight": [np.nan] * 150}, "missing or infinite"),
        ({"sample_weight": [0] * 150}, "is zero"),
        ({"sample_weight": np.ones((150, 2))}, "one entry for each row"),
        ({"sample_weight": WHO + 1, "top_k": "cv"}, "top_k='auto'"),
        ({"sample_weight": WHO + 1, "statistic": "neural"}, "cannot be combined with this stat"),
        ({"clusters": WHO, "covariance": np.eye(20)}, "cannot be combined with covariance"),
        ({"series": True, "sampler": lambda Z: Z}, "cannot be combined with sampler"),
        ({"clusters": [None, *WHO[1:]]}, "missing or infinite in 1 row, first at row 0"),
        ({"clusters": [7] * 150}, "the same label"),
        ({"clusters": "c77"}, "Did you mean"),
        ({"clusters": WHO // 10, "top_k": "auto"}, "Too few clusters"),
        ({"series": "c0"}, "True or False"),
        ({"keep": ["age"]}, "no column 'age'"),
        ({"keep": [20]}, "position 20"),
        ({"keep": [True] * 20}, "names or positions"),
        ({"keep": range(20)}, "No column is left"),
        ({"keep": "c5", "clusters": "c5"}, "cannot be adjusted for"),
        ({"task": "survival"}, "two columns"),
        ({"task": "survival", "y": np.full((150, 2), 2)}, "Neither column"),
        ({"task": "survival", "y": np.c_[WHO % 2, -WHO]}, "negative times"),
        ({"task": "survival", "y": np.c_[0 * WHO, WHO]}, "no event"),
        ({"task": "survival", "y": pd.DataFrame({"censored": WHO % 2, "t": WHO})}, "opposite"),
        ({"task": "ordinal", "y": list("abc") * 50}, "ordered=True"),
        ({"task": "ordinal", "y": np.c_[WHO, WHO]}, "one column"),
        ({"clusters": WHO % 3, "y": WHO % 3}, "Too few clusters"),
    ],
)
def test_mistakes_say_what_to_do(data, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        screen(framed(data[0]), **{"y": data[1], **options})


def test_mistakes_with_a_loader(data):
    (X, y), ones = data, torch.ones(150)
    for loader, options, cause in (
        (DataLoader(TensorDataset(X, y), 50, shuffle=True), {"series": True}, "time order"),
        ([(X, y)], {"clusters": WHO}, "Let the batches carry it"),
        ([(X, y, torch.arange(150))], {}, "sample_weight"),
        ([(X, y, {"sample_weights": ones})], {}, "Did you mean 'sample_weight'"),
        ([(X, y, ones), (X, y)], {}, "others lack"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            screen(loader, **options)
