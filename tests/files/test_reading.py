import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from knoop_torch.data.numerals import parse
from knoop_torch.files.layout import Layout
from knoop_torch.files.reading import read_file
from knoop_torch.files.writing import write_table
from tests.helpers import SAMPLES

CLEAN = pd.read_csv(SAMPLES / "houses.csv")
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


def read(path, expected=("price",), **options):
    return read_file(path, Layout(**options), expected).frame.reset_index(drop=True)


def saved(folder, content, name="table.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def assert_same(frame, expected=CLEAN):
    assert list(frame) == list(expected)
    for name, column in expected.items():
        assert frame[name].tolist() == pytest.approx(column.tolist())


def with_thousands(delimiter, marks):
    table = str.maketrans(",.", marks)
    spelled = CLEAN.map(lambda c: f"{c:,}".translate(table) if isinstance(c, float) else c)
    return spelled.to_csv(index=False, sep=delimiter)


FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "gzip": gzip.compress(TEXT.encode()),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "thousands": with_thousands(",", ",."),
    "european thousands": with_thousands(";", ".,"),
    "spaced thousands": with_thousands("\t", "\u00a0,"),
    "declared delimiter": "sep=|\n" + TEXT.replace(",", "|"),
    "title": "Sales, all prices\n\n" + TEXT,
    "padded title": "Sales,,,,,,,,\n,,,,,,,,\n" + TEXT,
    "blank rows": TEXT.replace("\nH-01", "\n\n,,,,,,,,\n  \nH-01") + "\n\n",
    "padding": TEXT.replace(",", " , "),
    "unnamed index": CLEAN.to_csv(),
    "row names": CLEAN.to_csv(index_label=False),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, form):
    assert_same(read(saved(tmp_path, FORMS[form])))


@pytest.mark.parametrize(("page", "name"), [("cp1252", "côté"), ("cp1251", "сторона улицы")])
def test_code_pages(tmp_path, page, name):
    frame = CLEAN.rename(columns={"côté": name}).replace("forêt", "wood")
    path = saved(tmp_path, frame.to_csv(index=False).encode(page))
    with pytest.warns(UserWarning, match="--encoding"):
        assert_same(read(path), frame)
    assert_same(read(path, encoding=page), frame)


def test_a_stray_byte_does_not_change_the_encoding(tmp_path):
    with pytest.warns(UserWarning, match="stray bytes, first on line 4"):
        frame = read(saved(tmp_path, TEXT.encode().replace(b"H-002", b"H-\xff")))
    assert_same(frame.iloc[:, 1:], CLEAN.iloc[:, 1:])


def test_notes_and_totals_are_skipped_aloud(tmp_path):
    with pytest.warns(UserWarning, match="skipped 2 rows"):
        assert_same(read(saved(tmp_path, TEXT + "Total,,9,9,,9,9,9,9\nSource: a survey\n")))


def test_binary_formats(tmp_path):
    CLEAN.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["this"]}).to_excel(book, sheet_name="Notes")
        CLEAN.to_excel(book, sheet_name="Data", startrow=2)
        book.sheets["Data"]["A1"] = "Sales"
    assert_same(read(tmp_path / "t.parquet"))
    assert_same(read(tmp_path / "t.xlsx"))
    with pytest.raises(ValueError, match="--sheet"):
        read(tmp_path / "t.xlsx", expected=())
    np.savez(tmp_path / "t.npz", X=np.eye(3)[:, :2], y=np.array(["a", "b", "a"]))
    assert read(tmp_path / "t.npz", ["y"]).to_dict("list") == {
        "x0": [1, 0, 0],
        "x1": [0, 1, 0],
        "y": list("aba"),
    }


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "t.npz", X=np.eye(2), y=np.array([{}, {}]))
    with pytest.raises(ValueError, match="never loaded"):
        read(tmp_path / "t.npz")


def test_marks_for_missing(tmp_path):
    path = saved(tmp_path, "a,price\n?,1\nNA,2\n#N/A,3\n,4\n-999,5\n6,unknown\n7,7\n")
    frame = read(path, missing=["-999", "Unknown"])
    assert frame.isna().sum().tolist() == [5, 1] and frame.sum().tolist() == [13, 22]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            TEXT.replace(f",{CLEAN.area[5]},", ",oops,"),
            "'area' holds numbers, but line 7 has 'oops'.*--missing",
        ),
        ("a;price\n1.234;1\n987;2\n", "'1.234'.*--decimal"),
        ("1.5,2.5\n3.5,4.5\n", "no header.*--header"),
        ("a,price\n1,2\n3,4,5\n6,7\n8,9\n", "line 3"),
        ('a,price\n1,2\n"3,4\n5,6\n', "quotes"),
        ("price\n1\n2\n", "--delimiter"),
        ("a,price\n", "no rows"),
        ("", "empty"),
        (bytes(range(256)), "not a text file"),
        (gzip.compress(TEXT.encode())[:200], "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_an_unclear_file_names_the_cause_and_the_flag(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(saved(tmp_path, content))


def test_flags_settle_it(tmp_path):
    path = saved(tmp_path, "a;price\n1.234;1\n987;2\n")
    assert read(path, decimal=",")["a"].tolist() == [1234, 987]
    assert read(path, decimal=".")["a"].tolist() == [1.234, 987]
    assert read(saved(tmp_path, "1.5,2\n3.5,4\n"), [], header=0)["x0"].tolist() == [1.5, 3.5]
    assert read(saved(tmp_path, "a,price\n01,1\n1,2\n"), categorical=["A"])["a"].tolist() == [
        "01",
        "1",
    ]


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_amount_survives_its_separators(cents, marks):
    assert (
        parse(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)), marks[1]) == cents / 100
    )


@given(
    st.lists(
        st.tuples(st.floats(-1e15, 1e15), st.text('ab,;"\t\né', max_size=5)),
        min_size=2,
        max_size=20,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_survives_any_dialect(tmp_path_factory, rows, dialect, encoding):
    frame = pd.DataFrame(
        [(x, f"<{text}>", 0.5) for x, text in rows], columns=["x", "text", "price"]
    )
    path = tmp_path_factory.mktemp("table") / "t.csv"
    frame.to_csv(path, index=False, sep=dialect[0], decimal=dialect[1], encoding=encoding)
    assert_same(read(path), frame)


@pytest.mark.parametrize("ending", ["csv", "tsv.gz", "xlsx"])
def test_written_text_stays_text_and_reads_back(tmp_path, ending):
    frame = pd.DataFrame({"=A1": ["+cmd", "@x", "-y"], "price": [-1.5, 2.5, 3.5]})
    write_table(frame, path := tmp_path / f"t.{ending}")
    raw = (
        pd.read_excel(path) if ending == "xlsx" else pd.read_csv(path, sep="[,\t]", engine="python")
    )
    assert raw.to_dict("list") == {"'=A1": ["'+cmd", "'@x", "'-y"], "price": [-1.5, 2.5, 3.5]}
    assert_same(read(path), frame)
