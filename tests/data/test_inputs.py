import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from knoop_torch import screen
from tests.helpers import assert_finds, normal, planted

FORMS = {
    "float64": lambda X: X.double(),
    "float16": lambda X: X.half(),
    "bfloat16": lambda X: X.bfloat16(),
    "int8": lambda X: X.to(torch.int8),
    "strided": lambda X: X.repeat_interleave(2, dim=1)[:, ::2],
    "grad": lambda X: X.clone().requires_grad_() * 1,
    "coo": lambda X: X.to_sparse(),
    "csr": lambda X: X.to_sparse_csr(),
    "numpy": lambda X: np.asfortranarray(X.numpy()),
    "reversed": lambda X: X.flip(0).numpy()[::-1],
    "big-endian": lambda X: X.numpy().astype(">f8"),
    "lists": lambda X: X.tolist(),
    "scipy": lambda X: sparse.csc_array(X.numpy()),
    "pandas": lambda X: pd.DataFrame(X.numpy()),
    "polars": lambda X: pl.DataFrame(X.numpy()),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [100, 400])
def test_every_form_of_x_gives_the_same_result(form, rows):
    X, y = planted(rows)
    X = (3 * X).round()
    torch.testing.assert_close(screen(FORMS[form](X), y).q_values, screen(X, y).q_values)


@pytest.mark.parametrize(
    "form",
    [
        lambda c: np.where(c, "yes", "no"),
        lambda c: ["yes" if value else "no" for value in c],
        lambda c: pd.Series(c, dtype="category"),
        lambda c: pd.Series(c, dtype="boolean"),
        lambda c: pl.Series(np.where(c, "b", "a")),
        lambda c: pd.DataFrame({"y": c}),
        lambda c: 2.0 * c[:, None] - 1,
    ],
)
def test_every_form_of_two_classes_gives_the_same_result(data, form):
    X, y = data
    result = screen(X, form((y > 0).numpy()))
    assert result.task == "classification" and result.mask.equal(screen(X, y > 0).mask)


def test_the_task_is_told_from_y_or_given(data):
    X, y = data
    assert screen(X, (10 * y).round().long()).task == "regression"
    assert screen(X, (y / 2).exp().round()).task == "regression"
    assert screen(X, y.round().clamp(-2, 2)).task == "classification"
    assert screen(X, y.round().clamp(-2, 2), task="regression").task == "regression"


@pytest.mark.parametrize("rows", [60, 600])
@pytest.mark.parametrize("library", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
def test_a_mixed_frame(rows, library):
    X, generator = normal(rows, 3).numpy(), np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": [f"row {at}" for at in range(rows)],
            "half": X[:, 0].astype("float16"),
            "count": pd.array((5 * X[:, 1]).round(), dtype="Int64"),
            "colour": pd.Categorical(generator.choice(list("rgb"), rows)),
            "town": generator.choice(["north", "south", "east"], rows),
            "day": pd.date_range("2020-01-01", periods=rows),
            "day as text": pd.date_range("2020-01-01", periods=rows).strftime("%d/%m/%Y"),
            "nothing": np.nan,
            "same": "always",
            "noise": X[:, 2],
        }
    )
    y = X[:, 0] + X[:, 1] + 3 * (frame["colour"] == "g") + 0.1 * generator.normal(size=rows)
    frame.loc[:1, "count"], frame.loc[2, "town"], y[5] = pd.NA, None, np.nan
    with pytest.warns(UserWarning) as caught:
        result = screen(library(frame), y)
    assert_finds(result, [1, 2, 3])
    assert result.feature_names == list(frame) and len(caught) == 2
    assert "3 missing cells" in str(caught[0].message) and "1 row without" in str(caught[0].message)
    assert result.left_out == {0: "identifier", 5: "date", 6: "date", 7: "empty", 8: "constant"}
    assert all(frame.columns[at] in str(caught[1].message) for at in result.left_out)


def test_repeated_and_non_text_names(data):
    X, y = data
    frame = pd.DataFrame(X[:, :5].numpy(), columns=["a", "a", 7, ("b", 1), None])
    assert screen(frame, y, top_k=4).selected_names == ["a", "a", "7", "('b', 1)"]


def test_a_stray_word_never_makes_categories(data):
    frame = pd.DataFrame(data[0].numpy()).astype({3: object})
    frame.loc[17, 3] = "oops"
    with pytest.raises(ValueError, match="row 17 has 'oops'"):
        screen(frame, data[1])


def test_a_target_in_another_order_is_refused(data):
    frame = pd.DataFrame(data[0].numpy(), index=[f"r{at}" for at in range(150)])
    with pytest.raises(ValueError, match="different order"):
        screen(frame, frame[0].sort_values())


@given(st.integers(0, 99), st.sampled_from([80, 400]), st.sampled_from(["reweighted", "ridgeless"]))
def test_units_and_offsets_do_not_change_the_selection(seed, rows, statistic):
    X, y = (part.double() for part in planted(rows, seed=seed))
    X[:, 9] = X[:, 0] + 0.1 * X[:, 9]
    scale = 10 ** (4 * normal(21, seed=seed).double())
    moved = (X + 1e7 * normal(20, seed=1)) * scale[:20], (y - 1e8) * scale[20]
    assert screen(*moved, statistic=statistic).mask.equal(screen(X, y, statistic=statistic).mask)


@given(st.permutations(range(20)))
def test_clear_signals_stay_selected_in_any_column_order(order):
    X, y = planted()
    assert_finds(screen(X[:, order], y), [order.index(at) for at in range(4)])
