"""Files that a careless reader gets wrong without noticing."""

import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from scipy.io import savemat

from knoop_torch import screen
from knoop_torch.files.layout import Layout
from knoop_torch.files.reading import read_file


def read(path, target="y", exclude=(), **layout):
    return read_file(path, Layout(**layout), [target], exclude).frame


def test_arrays_of_one_name_are_not_merged(tmp_path):
    X = np.arange(20.0).reshape(10, 2)
    savemat(
        path := tmp_path / "t.mat",
        {"train": {"X": X, "y": X[:, 0]}, "test": {"X": -X, "y": X[:, 1]}},
    )
    with pytest.raises(ValueError, match=r"'train.X', 'train.y', 'test.X', 'test.y'.*--sheet"):
        read(path)
    assert read(path, sheet="test")["x1"].tolist() == (-X[:, 1]).tolist()
    np.savez(path := tmp_path / "t.npz", y=X[:, 0], rows=np.zeros(10, [("y", float), ("a", float)]))
    with pytest.raises(ValueError, match=r"'y', 'rows.y'"):
        read(path)


ARFF = """@relation r
@attribute size numeric
@attribute kind { a, 'b c', "it's", '5 %, or so' } % four kinds
@attribute y {no,yes}
@data
1,'b c',no
"""


@pytest.mark.parametrize(
    ("row", "cells"),
    [
        ("2,a,yes % it's checked, twice", [2, "a", "yes"]),
        ('2,"b c",yes\r', [2, "b c", "yes"]),
        ("2 , \"it's\" , 'yes'% c", [2, "it's", "yes"]),
        ("2,'it\\'s',yes", [2, "it's", "yes"]),
        ("2,'5 %, or so',yes", [2, "5 %, or so", "yes"]),
        ("? ,? ,? ", [None] * 3),
        ("% only a comment\n  \n2,a,yes", [2, "a", "yes"]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_arff_row_is_read_as_weka_does(tmp_path, row, cells):
    (path := tmp_path / "t.arff").write_bytes(f"{ARFF}{row}\n3,a,no\n".encode())
    rows = read(path).astype(object)
    found = rows.where(rows.notna(), None).to_numpy().tolist()
    assert found == [[1, "b c", "no"], *[cells] * any(cells), [3, "a", "no"]]


def test_an_unknown_arff_type_is_named(tmp_path):
    (path := tmp_path / "t.arff").write_text(ARFF.replace("numeric", "money"))
    with pytest.raises(ValueError, match="unknown ARFF type 'money'"):
        read(path)


@pytest.mark.parametrize("weight", [" {5}", ",{0.5}", ", {5} % heavy"])
def test_an_arff_weight_and_an_undeclared_level_are_named(tmp_path, weight):
    (path := tmp_path / "t.arff").write_text(f"{ARFF}2,a,yes{weight}\n")
    with pytest.warns(UserWarning, match="weight, which was not used"):
        assert read(path)["y"].tolist() == ["no", "yes"]
    path.write_text(f"{ARFF}2,a,ye\n")
    with pytest.raises(ValueError, match="'ye' in row 2 of 'y', but declares only 'no', 'yes'"):
        read(path)


@pytest.mark.parametrize("folder", [False, True])
def test_parquet_keeps_categories_of_numbers(tmp_path, folder):
    frame = pd.DataFrame({
        "code": pd.Categorical([30, 10, None, 10]), "plain": [1, 2, 3, 4],
        "y": pd.Categorical([2, 1, 3, 1], ordered=True),
    })  # fmt: skip
    frame.to_parquet(tmp_path / "t.parquet")
    found = read(tmp_path if folder else tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(found.set_axis(frame.index), frame, check_column_type=False)


def test_partitions_keep_their_zeros(tmp_path):
    table = pa.table({"site": ["007", "7", "7"], "year": [1, 2, 2], "y": [0.5, 1.5, 2.5]})
    pyarrow.parquet.write_to_dataset(table, tmp_path, ["site", "year"])
    found = read(tmp_path).sort_values("y")
    assert found["site"].tolist() == ["007", "7", "7"] and found["year"].tolist() == [1, 2, 2]


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#SPILL!", "NA"])
def test_a_workbooks_errors_are_missing_cells(tmp_path, error):
    day = datetime(2020, 1, 2)
    rows = [["a", "when", "y"], [error, day, "no"], [2, error, "yes"], [3, day, error]]
    book = openpyxl.load_workbook(path := workbook(tmp_path / "t.xlsx", rows))
    for at in ("A2", "B3", "C4"):
        book.active[at].data_type = "e" if "#" in error else "s"
    book.save(path)
    found = read(path, "a")
    assert found.isna().to_numpy().tolist() == np.eye(3, dtype=bool).tolist()
    assert [dtype.kind for dtype in found.dtypes[:2]] == ["f", "M"]


def with_values(path, value):
    """Store a value with each formula."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            for empty in (b"</f><v />", b"</f><v/>", b"</f><v></v>"):
                data = data.replace(empty, b"</f><v>%d</v>" % value)
            archive.writestr(name, data)


@pytest.mark.parametrize("zeros", [False, True])
def test_formulas_that_were_never_worked_out_are_named(tmp_path, zeros):
    rows = [["a", "y", "twice"], *([at, at % 2, f"=2*A{at + 2}"] for at in range(5))]
    path = workbook(tmp_path / "t.xlsx", rows)
    if zeros:
        with_values(path, 0)
    with pytest.warns(UserWarning, match="formulas without a stored value in 'twice'.*save it"):
        assert [*read(path)] == ["a", "y"]
    with pytest.raises(ValueError, match="formulas without a stored value"):
        read(path, "twice")
    with_values(workbook(path, rows), 7)
    assert read(path)["twice"].tolist() == [7] * 5


@pytest.mark.parametrize("suffix", ["tsv", "xlsx", "parquet"])
def test_a_transposed_table_loses_its_annotations(tmp_path, suffix):
    counts = np.random.default_rng(0).poisson(20, size=(5, 8))
    table = pd.DataFrame(counts).add_prefix("S").assign(lineage=[*"abc", None, "d e"], length=900)
    table.insert(0, "taxon", ["y", "T1", "T2", "T3", "T4"])
    write = {
        "tsv": lambda p, **k: table.to_csv(p, sep="\t", **k),
        "xlsx": table.to_excel,
        "parquet": table.to_parquet,
    }
    write[suffix](path := tmp_path / f"t.{suffix}", index=False)
    with pytest.warns(UserWarning, match="left out 'lineage', with words"):
        found = read(path, exclude=["Length", "T4"], transpose=True)
    assert found.iloc[:, 1:].to_numpy().tolist() == counts[:4].T.tolist()
    assert read(path, exclude=["lineage,length,T4"], transpose=True).equals(found)


def test_all_columns_with_stray_cells_are_named_at_once(tmp_path):
    table = pd.DataFrame({name: [*map(str, range(40)), "2;1"] for name in "abc"}).assign(
        y=range(41)
    )
    table.to_csv(path := tmp_path / "t.tsv", sep="\t", index=False)
    for call in (lambda: read(path), lambda: screen(table[[*"abc"]], table["y"])):
        with pytest.raises(ValueError, match=r"'a' holds numbers.*'2;1'.*also in 'b', 'c'"):
            call()
