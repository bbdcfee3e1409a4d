import numpy as np
import pandas as pd
import pytest

from benchmarks import alarms
from benchmarks.common import designs
from knoop_torch import screen
from knoop_torch.streams.batches import Batches
from knoop_torch.training import TableDataModule
from tests.helpers import batches, planted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def told(words, *data, **options):
    return any(words in note for note in screen(*data, statistic="reweighted", **options).notes)


@pytest.mark.parametrize("design", [designs.subjects, designs.panel, designs.series, designs.walks])
def test_dependence_that_was_not_declared_names_the_options(design):
    study = design(np.random.default_rng(0), designs.linear)
    X, y = study.X, study.y
    for data in ((X, y), (np.c_[X, np.arange(len(y))], y), (X, y > np.median(y)), [batches(X, y)]):
        assert told("clusters= for repeated subjects or sites, or series=True", *data)
    assert not told("depend", X, y, **study.options)


def one_factor(g, _):
    X = g.normal(size=(400, 1)) + 0.3 * g.normal(size=(400, 10))
    return X, np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * g.normal(size=400)


@pytest.mark.parametrize("rows", [one_factor, alarms.few_distinct, alarms.discrete])
@pytest.mark.parametrize("order", [alarms.by_target, alarms.by_feature])
def test_sorted_independent_rows_raise_no_doubt(rows, order):
    for seed in range(10):
        X, y = rows(g := np.random.default_rng(seed), None)
        at = order(g, X, y)
        notes = screen(X[at], y[at], statistic="reweighted", top_k=1).notes
        assert not notes


def test_dependence_in_the_features_or_the_noise_alone_is_harmless():
    g = np.random.default_rng(0)
    slow, fast = designs.autoregressive(g, (500, 10), 0.9), g.normal(size=(500, 10))
    assert not told("depend", slow, slow[:, 0] + fast[:, 0])
    assert not told("depend", fast, slow[:, 0] + fast[:, 0])


@pytest.mark.parametrize("binary", [False, True])
def test_copied_rows_count_once(binary):
    X, y = designs.rare_class(g := np.random.default_rng(0), designs.linear, 2000)
    X = X > 0 if binary else X
    rows = np.r_[np.arange(2000), g.choice(np.flatnonzero(y), 1700)]
    result = screen(X[rows], y[rows])
    assert result.q_values.equal(screen(X, y).q_values) and "1,700 duplicate" in result.notes[0]
    assert "classification, 2,000 rows" in repr(screen(batches(X[rows], y[rows])))
    assert not told("duplicate", X[rows], y[rows], series=True)


def test_rows_that_repeat_by_chance_or_by_design_all_count():
    g = np.random.default_rng(0)
    bits, sparse = g.integers(2, size=(500, 3)), g.random((2000, 50)) < 0.02
    doses = g.normal(size=(30, 10)).repeat(20, axis=0)
    for X, y in (
        (bits, bits.sum(axis=1) % 2),
        (sparse, sparse[:, 0]),
        (doses, doses[:, 0] > g.logistic(size=600)),
    ):
        assert screen(X, y)._findings.n_rows >= 0.99 * len(X)


def test_interpolated_rows():
    X, y = alarms.smote(g := np.random.default_rng(0), None)
    assert told("SMOTE", X.astype(np.float32), y)
    assert not told("SMOTE", *designs.rare_class(g, designs.linear))
    line = g.normal(size=(500, 1)) * [1, 2, 3, 4]
    assert not told("SMOTE", line, line[:, 0] > 1)


@pytest.mark.parametrize("rows", [150, 3000])
def test_a_copy_of_the_target_is_named(rows):
    X, y = (part.numpy() for part in planted(rows))
    X, classes = pd.DataFrame(X).add_prefix("c"), np.digitize(y, [-1, 1])
    copies = [(y, y), (3 - 2 * y, y), (classes, classes), (np.array(list("abc"))[classes], classes)]
    for column, target in copies:
        assert told("copy of y: 'outcome'", X.assign(outcome=column), target)
    assert not told("copy", X.assign(outcome=y + X["c9"]), y)
    if rows < 1000:
        assert told("'outcome'", X.assign(outcome=np.exp(y)), y)
        assert told("'days'", X.assign(days=y**2), np.c_[classes > 0, y**2], task="survival")


def test_a_series_whose_dates_are_out_of_order(data):
    X, y = pd.DataFrame(data[0].numpy()), data[1]
    days = pd.date_range("2020-01-01", periods=150, tz="UTC")
    twice = days[np.arange(150) % 75]
    assert not told("time order", X.set_axis(days), y, series=True)
    assert told("time order", X.set_axis(twice), y, series=True)
    assert told("time order", X.assign(day=twice), y, series=True)
    assert not told(
        "time order", X.assign(day=twice), y, series=True, clusters=np.arange(150) // 75
    )


def test_a_sorted_frame_beside_a_default_index(data):
    X, y = pd.DataFrame(data[0].numpy()).add_prefix("c"), pd.Series(data[1].numpy())
    order = X.sort_values("c9").index
    for pair in ((X.loc[order], y), (X, y.loc[order]), (X[::-1], y)):
        assert told("y.loc[X.index]", *pair)
    assert told(
        "clusters.loc[X.index]", X.loc[order], y.loc[order], clusters=y.index.to_series() // 5
    )
    assert not told("index", X.loc[order], y.loc[order].to_numpy())


def customers(rows, generator):
    """Those without the service lack all its extras, and new ones have paid just their fee."""
    online, extras = generator.random(rows) < 0.78, generator.random((rows, 6)) < 0.4
    months = np.where(generator.random(rows) < 0.1, 1, generator.integers(2, 73, rows))
    fee = 20 + online * (25 + extras @ np.arange(4, 10)) + generator.integers(25, size=rows) / 20
    table = pd.DataFrame(np.where(online[:, None], np.where(extras, "yes", "no"), "offline"))
    paid = fee * months * np.where(months > 1, generator.normal(1, 0.03, rows), 1)
    table = table.assign(months=months, fee=fee, paid=paid.round(2))
    return table, generator.random(rows) < np.where(online, 0.5 - months / 160, 0.03)


@pytest.mark.parametrize("rows", [4000, 40_000])
def test_customers_with_their_own_identifiers_all_count(rows):
    table, left = customers(rows, np.random.default_rng(0))
    assert table.assign(left=left).duplicated().sum() > 20
    table["customer"] = [f"K-{row}" for row in range(rows)]
    assert not told("duplicate", table, left)
    data = TableDataModule(table, left, batch_size=2000)
    stream = Batches(data.train_dataloader(), schema=data.batch_schema())
    assert not any("duplicate" in note for note in screen(stream, statistic="reweighted").notes)


def test_an_identifier_tells_twins_from_copies():
    X, y = (part.numpy() for part in planted(200))
    rows = np.r_[np.arange(200), np.arange(30)]
    ids = [f"K-{at}" for at in np.r_[np.arange(220), np.arange(20, 30)]]
    assert told("left out 10 duplicate", pd.DataFrame(X[rows]).assign(customer=ids), y[rows])


@pytest.mark.parametrize("rows", [3000, 30_000])
@pytest.mark.parametrize("statistic", ["auto", "reweighted"])
def test_the_logarithm_of_y_is_a_leak_however_tall_the_table(rows, statistic):
    X, y = planted(rows, 10)
    X[:, 7], y = y, (y / 3).exp()
    for data in ((X, y), [batches(X, y, size=1000)]):
        assert any("copy of y: 'x7'" in note for note in screen(*data, statistic=statistic).notes)
