import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from knoop_torch.files.layout import Layout
from knoop_torch.files.reading import read_every_row
from knoop_torch.files.writing import write_table
from tests.files.helpers import assert_same, cells, read

ENDINGS = ["csv", "tsv", "csv.gz", "xlsx", "parquet"]
PIECES = [
    *"ab1 ,;|\t\n\r\"'=+-@#%\\é\x0b\x1b\x1a\x7f\x85\ufffe",
    "_x000B_",
    "NA",
    "007",
    "1.5",
    "True",
]
TEXTS = st.lists(st.sampled_from(PIECES), min_size=1, max_size=5).map("".join)
NAMES = TEXTS.filter(lambda name: name == name.strip() and "a" in name)
CELLS = {
    "text": st.none() | TEXTS,
    "float": st.none() | st.floats(-1e300, 1e300),
    "whole": st.integers(-(2**53), 2**53),
    "truth": st.booleans(),
}


@st.composite
def tables(draw):
    names = draw(
        st.lists(NAMES, min_size=1, max_size=4, unique_by=lambda n: "".join(filter(str.isalnum, n)))
    )
    kinds, rows = (
        {name: draw(st.sampled_from(list(CELLS))) for name in names},
        draw(st.integers(1, 6)),
    )
    return {
        n: (k, draw(st.lists(CELLS[k], min_size=rows, max_size=rows))) for n, k in kinds.items()
    }


@pytest.mark.filterwarnings("ignore:.*look like rows")
@pytest.mark.parametrize("ending", ENDINGS)
@settings(max_examples=60)
@given(table=tables())
@example(table={"# a": ("text", ["# b", "x,1\n2,y", "'=b", "\tb"]), "ab": ("float", [None] * 4)})
def test_any_table_that_is_written_reads_back_the_same(tmp_path_factory, ending, table):
    types = {"text": object, "float": float}
    frame = pd.DataFrame({n: pd.Series(v, dtype=types.get(k)) for n, (k, v) in table.items()})
    write_table(frame, path := tmp_path_factory.mktemp("table") / f"t.{ending}")
    texts = [name for name, (kind, _) in table.items() if kind == "text"]
    found = read_every_row(path, Layout(), list(table), texts, texts)
    assert list(found.frame) == list(table)
    for name, (kind, values) in table.items():
        if kind == "text":
            assert cells(found.typed[name]) == values
        else:
            # openpyxl writes 16 digits.
            numbers = (np.array(v, dtype=float) for v in (cells(found.frame[name]), values))
            np.testing.assert_allclose(*numbers, rtol=1e-15 if ending == "xlsx" else 0)


@pytest.mark.parametrize("ending", ["csv", "tsv.gz", "xlsx"])
def test_written_text_stays_text_and_reads_back(tmp_path, ending):
    frame = pd.DataFrame({"=A1": ["+cmd", "@x", "-y", "-"], "price": [-1.5, 2.5, 3.5, 4.5]})
    write_table(frame, path := tmp_path / f"t.{ending}")
    raw = (
        pd.read_excel(path) if ending == "xlsx" else pd.read_csv(path, sep="[,\t]", engine="python")
    )
    assert raw["'=A1"].tolist() == ["'+cmd", "'@x", "'-y", "-"]
    assert_same(read(path), frame)


def test_a_workbook_loses_nothing_in_silence(tmp_path):
    when = pd.Timestamp("2024-01-02 03:04", tz="UTC")
    frame = pd.DataFrame({"id": [2**60 + 1], "when": [when], "a\x1b": ["b\0"]})
    write_table(frame, path := tmp_path / "t.xlsx")
    names, row = openpyxl.load_workbook(path).active.values
    assert names[2] == "a_x001B_" and row == (str(2**60 + 1), str(when), "b_x0000_")
    with pytest.raises(ValueError, match="40,000 characters"):
        write_table(pd.DataFrame({"a": ["b" * 40_000]}), path)
