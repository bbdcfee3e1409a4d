import io
import shutil
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from knoop_torch import Screening
from knoop_torch.cli import main
from knoop_torch.gate import set_mask
from knoop_torch.training import GatedModel, TableDataModule
from tests.helpers import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore:(The model|Training) filled", "ignore:.*none of")
A = np.tile([-1.0, 1.0], 20) + np.linspace(0, 0.1, 40)
TABLE = pd.DataFrame({"a": A, "sex": ["male", "male", "female", "female"] * 10, "y": A})


def model_for(table, target="y", columns=1, **options):
    """The first output falls with the first input, and the last one rises with it."""
    data = TableDataModule(table, target, **options)
    model = GatedModel.for_data(data, hidden=[])
    set_mask(model.gate, torch.arange(data.in_features) < columns)
    with torch.no_grad():
        model.network[0].bias.zero_()
        model.network[0].weight.copy_(torch.linspace(1, -1, data.outputs).flip(0)[:, None])
    return model


def checkpoint(model, folder):
    state = {"hyper_parameters": dict(model.hparams), "state_dict": model.state_dict()}
    model.on_save_checkpoint(state)
    torch.save(state, folder / "m.ckpt")
    return str(folder / "m.ckpt")


def saved(folder, text):
    (folder / "t.csv").write_text(text, encoding="utf-8")
    return str(folder / "t.csv")


@pytest.fixture(scope="module")
def models():
    return {columns: model_for(TABLE, columns=columns) for columns in (1, 2)}


@pytest.mark.filterwarnings("ignore:.*(did not see|looks like a total)")
@pytest.mark.parametrize("form", ["csv", "tsv", "xlsx", "parquet", "jsonl"])
@settings(max_examples=30)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from([None, "7", "Total", "# 1", "a note", "id"]),
            st.none() | st.integers(-99, 99).map(lambda n: n / 4),
            st.sampled_from([None, "male", "Female", "x, y"]),
        ),
        min_size=1,
        max_size=6,
    ),
    names=st.sampled_from(
        [["a"], ["a", "id"], ["sex", "a"], ["id", "a", "sex"], ["a", "sex", "id"]]
    ),
)
def test_every_row_gets_its_own_prediction(tmp_path_factory, models, form, rows, names):
    frame = pd.DataFrame(rows, columns=["id", "a", "sex"]).astype({"a": float})[names]
    path, model = tmp_path_factory.mktemp("table") / f"t.{form}", models[1 + ("sex" in names)]
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "tsv": lambda: frame.to_csv(path, index=False, sep="\t", decimal=","),
        "xlsx": lambda: frame.to_excel(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "jsonl": lambda: frame.to_json(path, orient="records", lines=True),
    }[form]()
    one_by_one = [model.predict(frame[at : at + 1])[0] for at in range(len(rows))]
    np.testing.assert_allclose(model.predict(path), one_by_one, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "values", "warning"),
    [
        ("a\n1\n\n3\n\n", [1, None, 3], "none of the model's columns, first at line 3"),
        ("a,b\n1,0\n\n3,0\n", [1, 3], "1 empty line between its rows, first line 3"),
        ("a,b,c\n1,0,0\n3\n,,\n", [1, 3, None], "first at line 4"),
        ("a,b\n1,1\n3,3\n,\nTotal,4\nMade by hand\n", [1, 3], "skipped 2 rows"),
        ("id,a\nx,1\ny,3\nTotal,4\n", [1, 3, 4], "line 4 looks like a total"),
    ],
)
def test_what_is_no_row_or_a_doubtful_one_is_reported(tmp_path, models, text, values, warning):
    with pytest.warns(UserWarning, match=warning):
        found = models[1].predict(saved(tmp_path, text))
    np.testing.assert_allclose(found, models[1].predict(pd.DataFrame({"a": values}, dtype=float)))


def test_no_rows_get_no_predictions(models):
    assert models[1].predict(TABLE[:0]).shape == (0,)


def test_an_unseen_level_is_missing_and_never_another():
    model = model_for(TABLE[["sex", "y"]])
    new = pd.DataFrame({"sex": ["male", " Male", "FEMALE", "female", "M", "M", None]})
    with pytest.warns(UserWarning, match="'sex' has 2 cells .* did not see: 'M'"):
        male, loose, capitals, female, unseen, _, missing = model.predict(new)
    assert [male, female, unseen] == pytest.approx([loose, capitals, missing])
    assert min(abs(unseen - male), abs(unseen - female)) > 0.1
    del model.hparams["encoding"]["columns"][0]["others"]
    with pytest.warns(UserWarning, match="older model.*'FEMALE', 'female', 'M'"):
        assert model.predict(new)[:4] == pytest.approx([male, male, female, female])


def test_the_marks_of_missing_cells_are_remembered(tmp_path):
    model = model_for(saved(tmp_path, TABLE.to_csv(index=False)), missing="-999")
    coded, blank = model.predict(saved(tmp_path, "a,b\n-999,0\n,0\n"))
    assert coded == pytest.approx(blank)


def test_na_and_blank_are_learned_as_levels(tmp_path):
    rows = "EU,,0\nNA,yes,9\nAPAC,,1\nNA,yes,8\n" * 10
    model = model_for(saved(tmp_path, "zone,smoker,y\n" + rows), columns=5, task="regression")
    new = saved(tmp_path, "zone,smoker\nNA,\nLATAM,\n,\nNA,yes\nNA,no\n")
    with pytest.warns(UserWarning, match="did not see"):
        na, unseen, blank, ticked, no = model.predict(new)
    assert unseen == pytest.approx(blank) and no == pytest.approx(na)
    assert min(abs(unseen - na), abs(na - ticked)) > 0.1


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        (["007", "012"], ["007", "012"]),
        (["False", "True"], [False, True]),
        (["FALSE", "TRUE"], [False, True]),
        (["-1", "+1"], [-1, 1]),
        (["0.0", "1.50"], [0, 1.5]),
        (["+", "-"], ["+", "-"]),
        (["None", "some"], ["None", "some"]),
    ],
)
def test_labels_come_back_as_they_were_typed(tmp_path, capsys, typed, values):
    rows = "".join(f"{a},{typed[int(a > 0)]}\n" for a in A)
    path = saved(tmp_path, "a,y\n" + rows + "0.5,\n")
    with pytest.warns(UserWarning, match="Dropped 1 row"):
        model = model_for(path)
    found = model.predict(path)[:2].tolist()
    assert found == values and type(found[1]) is type(values[1])
    assert main(["predict", checkpoint(model, tmp_path), path, "--probabilities"]) == 0
    header, *lines = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert header == ["prediction", *(f"probability_{label}" for label in typed)]
    assert [line[0] for line in lines[:2]] == typed


@pytest.mark.parametrize(
    "y",
    [
        A > 0,
        torch.tensor(A > 0),
        pl.Series(A > 0),
        pd.Series(np.where(A > 0, "012", "007")),
        pd.Series(np.where(A > 0, 5, 3), dtype="category"),
        pd.Series(A > 0, dtype="boolean"),
    ],
    ids=lambda y: type(y).__name__,
)
def test_labels_in_memory_keep_their_type(y):
    labels = y.to_list() if hasattr(y, "to_list") else y.tolist()
    found = model_for(TABLE[["a"]], y).predict(TABLE).tolist()
    assert found == labels and type(found[0]) is type(labels[0])


def test_training_resumes_with_codes_that_an_older_checkpoint_holds_as_numbers(tmp_path):
    data = TableDataModule(saved(tmp_path, "a,y\n" + "1,007\n2,012\n" * 10), "y")
    before, state = data.train_dataloader().dataset.tensors[1], data.state_dict()
    state["encoding"] |= {"classes": [7.0, 12.0], "labels": None, "spellings": None}
    data.load_state_dict(state)
    assert data.train_dataloader().dataset.tensors[1].equal(before)


def test_kept_columns_are_as_typed_and_probabilities_are_the_softmax(tmp_path, capsys):
    model = model_for(TABLE.assign(y=np.where(A > 0, "yes", "no")))
    rows = ["0001,NA,-1.50", "12345678901234567891,,2"]
    path = saved(tmp_path, "\n".join(["id,prediction,a", *rows]))
    command = ["predict", checkpoint(model, tmp_path), path, "--keep", "ID,prediction", "a"]
    assert main(command) == 0
    assert capsys.readouterr().out.splitlines() == [
        "id,prediction (input),a,prediction", f"{rows[0]},no", f"{rows[1]},yes",
    ]  # fmt: skip
    kept = model.predict(path, keep=["id", "a"])
    assert kept["id"][0] == "0001" and kept["a"].tolist() == [-1.5, 2]
    new = TABLE.set_axis(range(100, 140))
    found = model.predict(new, keep="sex", probabilities=True)
    assert list(found) == ["sex", "prediction", "probability_no", "probability_yes"]
    assert found["sex"].equals(new["sex"])
    encoding = model.hparams["encoding"]
    logit = 2 * (A - encoding["mean"][0]) / encoding["spread"][0]
    np.testing.assert_allclose(found["probability_yes"], 1 / (1 + np.exp(-logit)), rtol=1e-5)
    with pytest.raises(ValueError, match="Did you mean 'sex'"):
        model.predict(new, keep=["sexx"])
    with pytest.raises(ValueError, match="for classes"):
        model_for(TABLE).predict(new, probabilities=True)


def test_control_characters_reach_no_terminal_and_break_no_file(tmp_path, capsys):
    labels = ["\x1b[31mred", "two\x0blines"]
    model = model_for(TABLE.assign(y=np.where(A > 0, labels[1], labels[0])))
    command = ["predict", checkpoint(model, tmp_path), saved(tmp_path, "a\n-1\n1\n")]
    assert main(command) == 0 and main([*command[:2], "no\x1b[2J.csv"]) == 1
    printed = capsys.readouterr()
    assert "\\x1b[31mred" in printed.out and "--out" in printed.err
    assert not {"\x1b", "\x0b"} & set(printed.out + printed.err)
    for ending in ("xlsx", "parquet", "csv"):
        out = tmp_path / f"p.{ending}"
        assert main([*command, "--out", str(out)]) == 0
    assert pd.read_csv(out)["prediction"].tolist() == labels
    with out.open("w") as file, redirect_stdout(file):
        assert main(command) == 0
    assert pd.read_csv(out)["prediction"].tolist() == labels


def test_the_newest_config_and_encoding(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "assay.tsv", ".")
    assert main(["train", "--config", str(SAMPLES / "config-v5.yaml")]) == 0
    assert Screening.load("runs/run-1/screening.json").feature_names == ["sample", "dose", "sex"]
    for model in ("runs/run-1/model.ckpt", str(SAMPLES / "model-v2-encoding-v3.ckpt")):
        capsys.readouterr()
        assert main(["predict", model, "assay.tsv", "--transpose", "--keep", "grade"]) == 0
        found = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str)
        assert set(found["grade"]) == {"01", "02"}
        assert (found["prediction"] == found["grade"]).mean() > 0.9


def test_too_many_classes_name_the_file_and_the_limit(tmp_path, capsys):
    path = saved(tmp_path, "a,y\n" + "".join(f"{at % 9},c{at // 3}\n" for at in range(15_003)))
    assert main(["screen", path, "--target", "y"]) == 1
    assert (
        "t.csv: y has at least 5,001 classes, too many: the limit is 5,000"
        in capsys.readouterr().err
    )
    with pytest.raises(ValueError, match=r"t.csv: .* limit is 5,000"):
        TableDataModule(path, "y")
