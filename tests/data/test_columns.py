import numpy as np
import pandas as pd
import pytest

from knoop_torch import screen
from knoop_torch.data.frames import Column, describe_columns
from tests.helpers import planted

ROWS = 60
X, Y = (part.double().numpy() for part in planted(ROWS, 4, 1))
TABLE = pd.DataFrame(X[:, 1:], columns=list("bcd"))
DRAW = np.random.default_rng(0)


def described(cells):
    return describe_columns(pd.DataFrame({"a": cells}))[0]


def encoded(column, cells):
    return np.nan_to_num(column.encode(pd.Series(cells, dtype=object)), nan=9).tolist()


def test_a_level_is_matched_loosely_only_where_that_is_unambiguous():
    column = described(["female", "male"] * 3)
    assert encoded(column, ["Male", " MALE ", "FEMALE", "M", None]) == [[1], [1], [0], [9], [9]]
    column = described(["aa", "Aa", "AA"] * 3)
    assert encoded(column, ["Aa", "aA"]) == [[0, 1, 0], [9, 9, 9]]
    column = described(pd.Categorical(["007", "12"] * 3))
    assert encoded(column, [7, "12.0", 12.0, "120"]) == [[0], [1], [1], [9]]


def test_rare_levels_are_known_though_they_have_no_indicator():
    column = described([f"l{at}" for at in range(100)] * 3 + ["rare"])
    assert encoded(column, ["RARE", "new"]) == [[0] * 100, [9] * 100]


def test_an_older_encoding_reads_its_own_levels_as_before():
    column = Column("a", "category", ("male",), others=None)
    assert encoded(column, ["male", "female", "Male", "other"]) == [[1], [0], [1], [9]]
    assert encoded(Column("a", "category", ("aa",), others=None), ["Aa"]) == [[0]]


@pytest.mark.parametrize("form", ["{:.2f} kg", "{:.2f}°C", "USD {:.2f}", "{:.2f} m/s", "{:.2f} m2"])
def test_numbers_with_a_unit(form):
    cells = [form.format(value) for value in X[:, 0]]
    for spelled in (cells, [cell.replace(".", ",") for cell in cells]):
        column = described(spelled)
        np.testing.assert_allclose(encoded(column, spelled), X[:, :1], atol=0.006)
    assert screen(TABLE.assign(a=cells), Y, top_k=1).selected_names == ["a"]
    assert screen(X, cells, top_k=1).task == "regression"


def test_units_are_never_mixed():
    cells = [f"{at} kg" for at in range(30)]
    assert encoded(described(cells), ["3 KG", "4", "n/a"]) == [[3], [4], [9]]
    with pytest.raises(ValueError, match="in 'kg', but row 1 has '4 lb'"):
        encoded(described(cells), ["3 kg", "4 lb"])
    assert described([*cells, "4 lb"]).kind == "numbers in several units: 'kg', 'lb'"
    assert "'heavy' among numbers in 'kg'" in described([*cells, "heavy"]).kind
    assert described(["1 day", *(f"{at} days" for at in range(2, 9))]).kind == "number"
    assert described(["36 months", "48 months", "60 months"] * 5).kind == "category"


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("n", np.arange(ROWS)),
        ("n", DRAW.permutation(ROWS) + 1.0),
        ("n", np.sort(DRAW.choice(10**5, ROWS, replace=False))),
        ("account", DRAW.integers(10**8, 10**9, ROWS)),
        ("PassengerId", DRAW.choice(10**4, ROWS, replace=False)),
        ("patient_id", np.repeat(DRAW.choice(10**4, ROWS // 2, replace=False), 2)),
        ("Case No.", DRAW.choice(10**4, ROWS, replace=False)),
    ],
)
def test_a_numeric_identifier_gets_a_warning_and_stays(name, cells):
    with pytest.warns(UserWarning, match=f"identifiers: '{name}'"):
        result = screen(TABLE.assign(**{name: cells}), Y, top_k=1, statistic="reweighted")
    assert not result.left_out


def test_measurements_get_no_such_warning():
    columns = {
        "price": DRAW.integers(10**5, 10**6, ROWS),
        "age": DRAW.integers(18, 90, ROWS),
        "lipid": DRAW.integers(0, 999, ROWS),
        "site_id": DRAW.integers(0, 4, ROWS),
        "dose": np.linspace(0.5, 9, ROWS),
        "year": 1960 + np.arange(ROWS),
        **{f"rank{at}": DRAW.permutation(ROWS) for at in range(5)},
    }
    result = screen(TABLE.assign(**columns), Y, top_k=2, keep="year", statistic="reweighted")
    assert not any("identifiers" in note for note in result.notes)


def test_filled_columns_are_named_with_the_worst_first():
    table = TABLE.copy()
    table.loc[:0, "b"] = table.loc[:1, "d"] = np.nan
    with pytest.warns(UserWarning, match=r"3 missing cells .*\(in 'd', 'b'\)"):
        screen(table, Y, top_k=1)
