import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import tarfile
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
import torch
from sklearn.datasets import dump_svmlight_file

from knoop_torch.files import limits, unpacking
from knoop_torch.runtime import memory
from tests.files.helpers import CLEAN, TEXT, assert_same, cells, read, saved

X = CLEAN[["area", "age"]].to_numpy()


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def written(write):
    write(data := io.BytesIO())
    return data.getvalue()


def arrow_stream(file):
    table = pa.Table.from_pandas(CLEAN)
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table, 30)


JSON_LINES = CLEAN.to_json(orient="records", lines=True)
FORMS = {
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "gzip in parts": gzip.compress(TEXT.encode()[:999]) + gzip.compress(TEXT.encode()[999:]),
    "zip": zipped({"d/t.csv": TEXT, "__MACOSX/d/._t.csv": "x", "README.txt": "x", "a.names": "x"}),
    "zipped Parquet": zipped({"t.parquet": CLEAN.to_parquet()}),
    "Feather": written(CLEAN.to_feather),
    "Arrow's stream": written(arrow_stream),
    "JSON Lines": JSON_LINES,
    "gzipped JSON Lines": gzip.compress(JSON_LINES.encode("utf-8-sig")),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_formats_are_told_by_content_and_read_alike(tmp_path, form):
    assert_same(read(saved(tmp_path, FORMS[form], "table.dat")))


@pytest.mark.parametrize("form", [form for form in FORMS if form != "Arrow's stream"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    with pytest.raises(ValueError, match=r"table.csv (is damaged|cannot be read)"):
        read(saved(tmp_path, FORMS[form][: len(FORMS[form]) // 2 + 7]))


def test_a_parquet_folder_keeps_the_order_of_its_parts(tmp_path):
    for at in range(12):
        (folder := tmp_path / "t" / f"year={2020 + at // 11}").mkdir(parents=True, exist_ok=True)
        CLEAN[7 * at : 7 * at + 7].to_parquet(folder / f"part-{at}.parquet")
    (tmp_path / "t" / "_SUCCESS").touch()
    assert_same(read(tmp_path / "t"), CLEAN.assign(year=[2020] * 77 + [2021] * 3))
    CLEAN[["price"]].to_parquet(tmp_path / "t" / "other.parquet")
    with pytest.raises(ValueError, match="different columns"):
        read(tmp_path / "t")
    with pytest.raises(ValueError, match=r"is a folder.*'table.csv'"):
        read(saved(tmp_path, TEXT).parent)


@pytest.mark.parametrize("form", ["parquet", "jsonl"])
def test_a_nested_column_is_left_out_by_name(tmp_path, form):
    nested = CLEAN.assign(tags=[["a"], []] * 40, more=[{"a": 1}, None] * 40)
    content = (
        nested.to_parquet() if form == "parquet" else nested.to_json(orient="records", lines=True)
    )
    with pytest.warns(UserWarning, match="nested.*'tags', 'more'"):
        assert_same(read(path := saved(tmp_path, content)))
    with pytest.raises(ValueError, match=r"'tags'.*nested"):
        read(path, ["tags"])


def test_arff(tmp_path):
    header = (
        "% about it\n@RELATION r\n\n@attribute 'living area' REAL\n"
        "  @attribute \"côté x\" {forêt, 'a, b'}\n"
        '@attribute note string\n@attribute day date "yyyy-MM-dd"\n'
        "@attribute\tprice\t{0,1}\n@DATA\n"
    )
    rows = "1.5,forêt,'it\\'s',2024-01-02,0\n% a comment\n\n?, 'a, b',5%,?,1\n"
    frame = read(saved(tmp_path, header + rows))
    assert {name: cells(column) for name, column in frame.items()} == {
        "living area": [1.5, None],
        "côté x": ["forêt", "a, b"],
        "note": ["it's", "5%"],
        "day": ["2024-01-02", None],
        "price": ["0", "1"],
    }
    assert frame["price"].dtype == "category"
    for rest, cause in (("{0 1.5, 4 1}\n", "sparse ARFF"), (rows + "2.5,forêt", "number of cells")):
        with pytest.raises(ValueError, match=cause):
            read(saved(tmp_path, header + rest))


def test_matlab_and_numpy(tmp_path):
    names, labels = (np.array(list(c), dtype=object) for c in (["area", "age"], CLEAN["côté"]))
    variables = {"X": scipy.sparse.csc_matrix(X), "feature_names": names, "version": 2}
    variables["study"] = {"c": labels, "price": CLEAN["price"].to_numpy()}
    scipy.io.savemat(path := tmp_path / "t.mat", variables, do_compression=True)
    assert_same(read(path), CLEAN[["area", "age", "côté", "price"]].rename(columns={"côté": "c"}))
    scipy.io.savemat(path, {"X": X.T, "price": X[:, :1]})
    with pytest.raises(ValueError, match="--transpose"):
        read(path)
    assert read(path, transpose=True)[["x0", "x1"]].to_numpy().tolist() == X.tolist()
    np.save(path := tmp_path / "t.npy", X.astype(">f8"))
    assert read(path, ["x1"]).to_numpy().tolist() == X.tolist()
    with pytest.raises(ValueError, match=r"npy.*'x0' to 'x1'"):
        read(path)
    np.save(path, CLEAN[["age", "price"]].to_records(index=False))
    assert_same(read(path), CLEAN[["age", "price"]])


@pytest.mark.parametrize("form", ["csv", "r", "commas", "xlsx", "parquet"])
def test_a_table_with_features_in_rows(tmp_path, form):
    table = CLEAN if form != "parquet" else CLEAN.select_dtypes("number")
    content = {
        "csv": lambda: "Sales\n\n" + table.T.to_csv(header=False),
        "r": lambda: table.T.to_csv(index_label=False, sep="\t"),
        "commas": lambda: table.T.to_csv(sep=";").replace(".", ","),
        "xlsx": lambda: written(table.T.to_excel),
        "parquet": lambda: table.T.rename(columns=str).to_parquet(),
    }[form]()
    assert_same(read(saved(tmp_path, content), transpose=True), table)


def tarred(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table t (a)")
    data = connection.serialize()
    connection.close()
    return data


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("LIBSVM", lambda: written(lambda file: dump_svmlight_file(X, X[:, 0], file))),
        ("one JSON document", lambda: CLEAN.to_json(orient="records", indent=1)),
        ("one JSON document", CLEAN.to_json),
        ("JSON Lines at line 1", lambda: "// rows\n" + JSON_LINES),
        ("pickle", lambda: pickle.dumps(CLEAN)),
        ("PyTorch", lambda: written(lambda file: torch.save(torch.ones(2), file))),
        ("Stata", lambda: written(CLEAN[["price"]].to_stata)),
        ("tar archive", lambda: written(tarred)),
        ("SQLite", database),
        ("HTML", CLEAN.to_html),
        ("Matrix Market", lambda: written(lambda file: scipy.io.mmwrite(file, X))),
        (
            "sparse matrix",
            lambda: written(lambda f: scipy.sparse.save_npz(f, scipy.sparse.csr_array(X))),
        ),
        ("HDF5", lambda: b"\x89HDF\r\n\x1a\n" + bytes(99)),
        ("MATLAB 7.3.*-v7", lambda: b"MATLAB 7.3 MAT-file" + bytes(99)),
        ("Zstandard", lambda: pa.compress(TEXT.encode(), "zstd", asbytes=True)),
        ("ods", lambda: zipped({"mimetype": "", "content.xml": ""})),
        ("'a.csv', 'b.csv'", lambda: zipped({"a.csv": TEXT, "b.csv": TEXT})),
    ],
)
def test_another_known_format_is_named(tmp_path, name, make):
    with pytest.raises(ValueError, match=f"table.csv .*{name}"):
        read(saved(tmp_path, make()))


@pytest.mark.parametrize("start", ["PAR1", "BZh", "ORC1", "CDF", "FEA1", "{a}", "[a]", "X"])
def test_a_name_that_resembles_a_signature_is_a_name(tmp_path, start):
    assert list(read(saved(tmp_path, f"{start},price\n1,2\n"))) == [start, "price"]


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_bomb_is_refused_from_its_first_part(tmp_path, monkeypatch, module):
    monkeypatch.setattr(unpacking, "_TELLING", 2**22)
    # Its end is damaged, so whoever reads that far gives another message.
    path = saved(tmp_path, (module.compress(b"1" * 2**21) * 15_000)[:-9])
    with pytest.raises(ValueError, match=r"table.csv expands to about .* limit is 8 GiB"):
        read(path)


@pytest.mark.parametrize("form", ["zip", "Feather", "Parquet", "MATLAB", "JSON Lines"])
def test_a_declared_size_is_held_to_the_limits(tmp_path, monkeypatch, form):
    forms = {
        "Parquet": CLEAN.to_parquet(),
        "MATLAB": written(lambda f: scipy.io.savemat(f, {"X": X})),
    }
    monkeypatch.setattr(limits, "MOST_CELLS", 100)
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match=r"table.csv expands to .* the limit is"):
        read(saved(tmp_path, (FORMS | forms)[form]))


def test_a_file_beyond_the_free_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda device: 2**20)
    with pytest.raises(ValueError, match=r"table.csv holds about .* free"):
        read(saved(tmp_path, gzip.compress(b"1" * 2**21) * 99))


def test_a_stray_cell_is_named_and_mere_formatting_is_not_one(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in (["zip", "price"], [7, 1], [12, 2]):
        book.active.append(row)
    book.active["A2"].number_format = book.active["A3"].number_format = "000"
    book.active["XFD20000"].number_format = "0.0"
    book.create_sheet("Other")["XFD20000"] = "stray"
    book.save(path)
    assert read(path).to_dict("list") == {"zip": ["007", "012"], "price": [1, 2]}
    book.active["XFD20000"] = "stray"
    book.save(path)
    with pytest.raises(ValueError, match=r"t.xlsx reaches to XFD20000.* limit is 200,000,000"):
        read(path)
