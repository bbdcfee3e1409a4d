import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from knoop_torch.data.numerals import parse
from knoop_torch.files import parsing
from tests.files.helpers import CLEAN, TEXT, assert_same, cells, read, saved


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
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "doubled returns": TEXT.replace("\n", "\r\r\n"),
    "numpy's mark": "# " + TEXT,
    "numpy's mark and spaces": "# " + TEXT.replace(",", " "),
    "comments above a marked header": "# the price, in euros\n#\n# " + TEXT.replace(",", "\t"),
    "numpy's header of another delimiter": "# " + TEXT.replace(",", " ", 8),
    "a mark in a cell of its own": "#\t" + TEXT.replace(",", "\t"),
    "many comments": "## one, of many\n" * 400 + TEXT,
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
        ("a,b,price\n1,2,3,4,5\n5,6,7,8,9\n", "more cells on line 2"),
        ("a,price\n0.5,1,2\n1.5,3,4\n", "more cells in its rows"),
        ("a,b,price\n1,5;2,5;3\n4,5;5,5;6\n7,5;8,5;9\n", "';' between its numbers"),
        ("1,0,5\n2,1,5\n", "no column 'price'.*--header 0"),
        ("39,Private,no\n50,Private,yes\n", "no column 'price'.*--header 0"),
        ("gene,s1,s2\ng1,1.5,2.5\ng2,3.5,4\nprice,5,6\n", "transposed.*--transpose"),
        ("gene,s1,s2\nprice,5,6\ng1,1.5,2.5\ng2,3.5,4\n", "transposed.*--transpose"),
        ("price,a,b,a,b\ng1,1,2,3,4\ng2,3,4,5,6\n", "transposed.*--transpose"),
        (",0,1\n" + "".join(f"g{n},1,2\n" for n in range(400)) + "price,5,6\n", "transposed"),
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


def test_a_mark_that_belongs_to_a_name_stays(tmp_path):
    for header in ("# of rooms,price", "#,price", "#id,price", "# a,# price", "% fat,price"):
        assert list(read(saved(tmp_path, header + "\n1,2\n3,4\n"))) == header.split(",")
    assert read(saved(tmp_path, "#price\ta\n1\t2\n"))["#price"].tolist() == [1]


def test_comments_among_the_rows_are_skipped_aloud(tmp_path):
    table = "# y a\n1 2\n# a pause of some length\n3 4\n# end it\n"
    with pytest.warns(UserWarning, match="skipped 2 rows.*line 3, 5"):
        assert read(saved(tmp_path, table), ["y"]).to_dict("list") == {"y": [1, 3], "a": [2, 4]}
    frame = read(saved(tmp_path, "# made up\n1 2\n3 4\n"), [], header=0)
    assert frame.to_dict("list") == {"x0": [1, 3], "x1": [2, 4]}


def test_a_first_row_of_numbers_that_happens_to_hold_the_target_is_doubted(tmp_path):
    with pytest.warns(UserWarning, match="--header 0"):
        read(saved(tmp_path, "1,0,5,4\n2,1,5,8\n"), ["4"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("table", "names"),
    [
        ("tags (a;b),a,price\ny;z,0.5,1\nx;z,1.5,2\n", ["tags (a;b)", "a", "price"]),
        ("a|b,c,price\ny|z,0.5,1\nx|z,1.5,2\n", ["a|b", "c", "price"]),
        ("a, cm;b, kg;price\n1,5;2,5;1\n3,5;4,5;2\n", ["a, cm", "b, kg", "price"]),
        ("a b price\n1,5 2,5 1\n3,5 4,5 2\n", ["a", "b", "price"]),
        ("0,1,2,price\n1,2,3,1\n4,5,6,2\n", ["0", "1", "2", "price"]),
    ],
)
def test_rival_delimiters(tmp_path, table, names):
    for expected in (["price"], [])[: 1 + (table[:3] != "a b")]:
        frame = read(saved(tmp_path, table), expected)
        assert list(frame) == names and frame["price"].tolist() == [1, 2]


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("strays", [{3: '"so so', 9: 'it was 5"'}, {0: '"open'}, {11: '"open'}])
def test_stray_quotes_swallow_no_rows(tmp_path, delimiter, strays):
    notes = [strays.get(at, "fine") for at in range(12)]
    rows = ["a,note,price", *(f"0.5,{note},{at}" for at, note in enumerate(notes))]
    with pytest.warns(UserWarning, match=f"without a partner.*line {min(strays) + 2}\\."):
        frame = read(saved(tmp_path, "\n".join(rows).replace(",", delimiter)))
    assert frame["note"].tolist() == notes and frame["price"].tolist() == list(range(12))


def test_a_swallowed_row_beside_real_quoting_is_reported_by_its_lines(tmp_path):
    table = 'a,note,price\n1,"two\nlines",2\n3,"open,4\n5,x,6\n7,shut",8\n9,x,10\n'
    with pytest.warns(UserWarning, match="spans lines 4-6"):
        assert len(read(saved(tmp_path, table))) == 3


def test_lines_are_counted_past_a_cell_that_spans_some(tmp_path):
    table = 'note,a,price\n"one,\ntwo\n# three",1,2\n' + "x,1,2\n" * 12 + "x,oops,2\n"
    with pytest.raises(ValueError, match="line 17 has 'oops'"):
        read(saved(tmp_path, table))


def test_a_long_cell_in_the_first_row(tmp_path):
    frame = read(saved(tmp_path, f"a,t,price\n1,{'word ' * 40_000}x,2\n3,y,4\n"))
    assert frame["price"].tolist() == [2, 4] and len(frame["t"][0]) == 200_001


def test_short_rows_are_told_from_empty_cells(tmp_path, recwarn):
    read(saved(tmp_path, "a,b,price\n1,2,\n3,4,5\n"))
    assert not recwarn
    with pytest.warns(UserWarning, match="1 row with fewer cells.*line 3"):
        read(saved(tmp_path, 'a,b,price\n1,"x,y",\n3,z\n5,z,6\n7,z,8\n'))


def test_cells_that_may_have_slipped_are_reported(tmp_path):
    with pytest.warns(UserWarning, match="1 line without the delimiter, first line 3"):
        read(saved(tmp_path, "id,a,price\nx,2,3\ny;5;6\nz,8,9\n"))
    with pytest.warns(UserWarning, match="taken for a row's name"):
        read(saved(tmp_path, "a,price\n7,5,2\n3,25,4\n"))


def test_na_is_a_level_among_codes_or_on_request(tmp_path):
    path = saved(tmp_path, "zone,town,code,price\nEU,Graz,1,1\nNA,NA,NA,2\n,?,2,3\nAPAC,Linz,1,4\n")
    assert cells(read(path)["zone"]) == ["EU", "NA", None, "APAC"]
    assert cells(read(path, missing="NA")["zone"]) == ["EU", None, None, "APAC"]
    assert cells(read(path)["town"]) == ["Graz", None, None, "Linz"]
    frame = read(path, categorical=["town", "code"])
    assert cells(frame["town"])[:3] == ["Graz", "NA", None] and cells(frame["code"])[1] is None
    with pytest.warns(UserWarning, match="'NA' in 1 row.*--categorical 'zone'"):
        assert cells(read(path, ["zone"])["zone"])[1] is None
    late = saved(tmp_path, "zone,price\n" + "NA,1\n" * 400 + "EU,2\n")
    assert read(late)["zone"].tolist() == ["NA"] * 400 + ["EU"]


def test_labels_that_are_one_number_are_not_merged_in_silence(tmp_path):
    path = saved(tmp_path, "a,price\n" + "1,1.1\n2,1.10\n3,1.2\n" * 3)
    with pytest.warns(UserWarning, match="'1.1', '1.10' are one number.*--categorical"):
        read(path)
    assert read(path, categorical="price")["price"].nunique() == 3


@pytest.mark.filterwarnings("ignore:.*skipped")
@pytest.mark.parametrize(
    "late",
    ["", "\n\n", "NA," * 8 + "1\n", '"H\n9",,1,1,,1,1,1,1\n', 'H,,"1,200.5",1,,1,1,1,1\n', TEXT],
)
def test_a_file_reads_alike_in_pieces_and_whole(tmp_path, monkeypatch, late):
    path = saved(tmp_path, TEXT + TEXT.partition("\n")[2] * 4 + late + "H,,1,1,sud,1,1,1,1")
    whole = read(path)
    monkeypatch.setattr(parsing, "_PIECE_BYTES", 3000)
    monkeypatch.setattr(parsing, "_PIECE_BYTES_FOR_A_COLUMN", 0)
    pd.testing.assert_frame_equal(read(path), whole, check_dtype=False)
    assert_same(whole[:80])
    assert whole["area"].dtype == float and len(whole) == 401 + {TEXT: 80}.get(late, len(late) > 2)
