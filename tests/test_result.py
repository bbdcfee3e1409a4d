import copy
import json
import os
import pickle
import pickletools
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from knoop_torch import Neural, Reweighted, Ridgeless, Screening, screen
from knoop_torch.result.screening import dumps
from tests.helpers import SAMPLES, planted, run_python

SAMPLE, SCORED, STUDY, DENSE = (SAMPLES / f"screening-v{version}.json" for version in (1, 2, 3, 4))
EXPLAINED = SAMPLES / "screening-v5.json"
NEW_IN_5 = {"version": 5, "effects": None, "interactions": None}
TENSORS = ("mask", "scores", "p_values", "q_values", "groups", "ranking", "indices")


def test_select_needs_no_refit_and_leaves_the_result_as_it_was(data):
    result = screen(*data)
    assert result.select(fdr=0.3).mask.equal(screen(*data, fdr=0.3).mask)
    assert result.select(fdr=0.3).mask.equal(result.q_values <= 0.3)
    for name in TENSORS:
        getattr(result, name).zero_()
        assert getattr(result, name).equal(getattr(screen(*data), name))
    with pytest.raises(AttributeError):
        result.mask = None


@pytest.mark.filterwarnings("ignore")
@given(
    st.lists(st.text(), min_size=6, max_size=6),
    st.sampled_from(
        [{}, *({"top_k": k} for k in (2, "cv", "auto")), {"test": "paper", "min_features": 5}]
    ),
)
def test_any_result_survives_its_file(tmp_path_factory, names, options):
    X, y = planted(40, 6, seed=len("".join(names)))
    X[:, 5] = 1
    result = screen(pd.DataFrame(X.numpy(), columns=names), y, **options)
    result.save(path := tmp_path_factory.mktemp("result") / "result.json")
    for loaded in (Screening.load(path), pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert all(getattr(loaded, name).equal(getattr(result, name)) for name in TENSORS)
        assert (loaded.feature_names, repr(loaded), loaded.left_out) == (
            names,
            repr(result),
            {5: "constant"},
        )
        assert loaded._findings.effects == result._findings.effects


def test_a_pickle_holds_the_file_and_one_name():
    result = Screening.load(STUDY)
    steps = pickletools.genops(pickle.dumps(result, protocol=2))
    texts = [argument for _, argument, _ in steps if isinstance(argument, str)]
    assert texts == ["knoop_torch.result unpickle", dumps(result)]
    with pytest.raises(ValueError, match=r"pickled screening.*newer"):
        pickle.loads(pickle.dumps(result).replace(b'"version": 5', b'"version": 9'))


def test_the_pickled_samples_open_whole():
    old = pickle.loads((SAMPLES / "objects-v1.pkl").read_bytes())
    assert old["statistics"] == [Ridgeless(0.5, "pinv"), Reweighted(4, False), Neural(8, 5)]
    for result in (old["screening"], pickle.loads(pickle.dumps(old["screening"]))):
        assert dumps(result) == dumps(Screening.load(SAMPLE))
        assert result.select(top_k=1).select(top_k="cv").mask.equal(result.mask)
    new = pickle.loads((SAMPLES / "screening-v3.pkl").read_bytes())
    assert dumps(new) == dumps(Screening.load(STUDY))


def test_an_old_pickle_needs_no_import_before_it():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['screening'].indices)"
    expected = Screening.load(SAMPLE).indices
    assert run_python("-c", code, SAMPLES / "objects-v1.pkl").strip() == str(expected)


def test_the_version_1_sample_opens_whole():
    result = Screening.load(SAMPLE)
    assert result.selected_names == ["area", "côté", "age"] and result.task == "regression"
    assert result.left_out == {0: "identifier", 1: "date"}
    upgraded = json.loads(SAMPLE.read_text()) | NEW_IN_5 | {"held_out": None, "keep": []}
    assert json.loads(dumps(result)) == upgraded


def test_the_version_2_sample_opens_whole():
    result = Screening.load(SCORED)
    assert result.selected_names == ["area", "côté", "age"] and "held-out R2 0.9" in repr(result)
    upgraded = json.loads(SCORED.read_text()) | NEW_IN_5 | {"keep": []}
    upgraded["held_out"] |= {"dense": False, "selection": None}
    assert json.loads(dumps(result)) == upgraded


@pytest.mark.filterwarnings("ignore:top_k=1 counts")
def test_the_version_3_sample_opens_whole():
    result = Screening.load(STUDY)
    assert result.task == "survival" and result.selected_names == ["age", "dose", "marker"]
    assert "with 1 always kept" in repr(result) and "weighted rows in 60 clusters" in repr(result)
    assert result.select(top_k=1).selected_names == ["age"]
    upgraded = json.loads(STUDY.read_text()) | NEW_IN_5
    if upgraded["held_out"]:
        upgraded["held_out"] |= {"dense": False, "selection": None}
    assert json.loads(dumps(result)) == upgraded


def test_the_version_4_sample_opens_whole():
    result = Screening.load(DENSE)
    held_out = result._findings.held_out
    assert held_out.dense and len(result.indices) == held_out.best[0]
    assert replace(held_out, dense=False).size < held_out.size
    upgraded = json.loads(DENSE.read_text()) | NEW_IN_5
    upgraded["held_out"]["selection"] = None
    assert json.loads(dumps(result)) == upgraded


def test_the_version_5_sample_opens_whole():
    result = Screening.load(EXPLAINED)
    effects = result.effects().set_index("feature")
    assert effects["direction"][["area", "age"]].tolist() == ["rises", "mixed"]
    assert effects["highest_at"]["côté"] == "south"
    assert result.interactions()["features"].tolist() == [("sun", "glass")]
    assert json.loads(dumps(result)) == json.loads(EXPLAINED.read_text())


@pytest.mark.parametrize(
    ("field", "damage"),
    [("effects", {"feature": 99}), ("effects", {"direction": "up"}), ("effects", {"via": -1}),
     ("effects", {"lowest": 99}), ("effects", {"values": [1]}), ("effects", {"size": "large"}),
     ("effects", {"low": float("nan")}), ("effects", {"output": [3]}), ("effects", {"more": 1}),
     ("effects", {"points": 5}), ("interactions", {"features": [0, 99]}),
     ("interactions", {"high": None})],
)  # fmt: skip
def test_damaged_effects_get_a_clear_error(tmp_path, field, damage):
    fields = json.loads(EXPLAINED.read_text())
    fields[field][0] |= damage
    (tmp_path / "r.json").write_text(json.dumps(fields))
    with pytest.raises(ValueError, match="damaged"):
        Screening.load(tmp_path / "r.json")


@pytest.mark.parametrize(
    "damage",
    [{"measure": "F1"}, {"sizes": [0, 1]}, {"sizes": [0, 2, 1, 3, 4, 5, 6]}, {"signals": -1},
     {"dense": "no"},
     {"scores": [2] * 7}, {"scores": [float("nan")] * 7}, {"standard_errors": ["a"] * 7}],
)  # fmt: skip
def test_damaged_scores_get_a_clear_error(tmp_path, damage):
    fields = json.loads(SCORED.read_text())
    fields["held_out"] |= damage
    (tmp_path / "r.json").write_text(json.dumps(fields))
    with pytest.raises(ValueError, match="damaged"):
        Screening.load(tmp_path / "r.json")


@given(
    st.sampled_from(list(json.loads(STUDY.read_text()))),
    st.sampled_from(["drop", "text", [[1]], -1]),
)
def test_any_damaged_field_gets_a_clear_error(tmp_path_factory, field, damage):
    fields = json.loads(STUDY.read_text()) | {field: damage}
    if damage == "drop":
        del fields[field]
    (path := tmp_path_factory.mktemp("result") / "result.json").write_text(json.dumps(fields))
    with pytest.raises(ValueError, match=r"damaged|not a screening"):
        Screening.load(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 6'), "newer.*Upgrade"),
        (lambda text: text.replace('"mask": [false', '"mask": [true'), "mask does not follow"),
    ],
)
def test_cut_newer_and_edited_files(tmp_path, change, cause):
    (tmp_path / "r.json").write_text(change(SAMPLE.read_text()))
    with pytest.raises(ValueError, match=cause):
        Screening.load(tmp_path / "r.json")


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("disk full")

    (tmp_path / "r.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        Screening.load(SAMPLE).save(tmp_path / "r.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_every_printed_column_is_explained_and_groups_show_only_where_they_are():
    X, y = planted(400, 8, signals=3)
    X[:, 7] = X[:, 6]
    plain = repr(screen(X, y, fdr=0.01))
    X[:, 5] = X[:, 0]
    lines = repr(screen(X, y, fdr=0.01)).splitlines()
    assert "group" not in plain and "rank" not in plain and "held-out" not in plain
    assert sorted(line.split()[0] for line in lines if line.endswith(" A")) == ["x0", "x5"]
    explained = {line.partition(":")[0] for line in lines[7:]}
    assert explained == {"fdr=0.01", "direction", "size", "q_value", "group"}


def test_no_field_of_a_file_steers_the_terminal(tmp_path):
    fields, escape = json.loads(EXPLAINED.read_text()), "\x1b]0;x\x07"
    names = ("statistic", "route", "draws", "knockoffs", "version", "device")
    fields["options"] |= dict.fromkeys(names, escape) | {"target": [escape]}
    fields["notes"], fields["effects"][0]["output"] = [escape], escape
    (tmp_path / "r.json").write_text(json.dumps(fields))
    result = Screening.load(tmp_path / "r.json")
    assert "\\x1b" in repr(result) and not {"\x1b", "\x07"} & set(repr(result))


def test_tables_are_short_and_names_stay_text():
    X, y = planted(400, 60, signals=30)
    names = [f"<b>\x1b[31m$\\frac${at}" for at in range(60)]
    result = screen(pd.DataFrame(X.numpy(), columns=names), y)
    assert len(repr(result).splitlines()) < 20 and "\x1b" not in repr(result)
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert result.to_frame()["feature"].tolist() == [names[at] for at in result.ranking]
    result.plot().figure.canvas.draw()
    plt.close("all")


def test_plots_show_the_results_own_numbers():
    result = Screening.load(SAMPLE)
    features, sizes, curve = (result.plot(kind) for kind in ("features", "fdr", "cv"))
    labels = [label.get_text() for label in features.get_yticklabels()]
    assert labels == result.to_frame()["feature"].tolist()[:6]
    assert len(features.collections[2].get_offsets()) == 3
    assert all(size == (result.q_values <= q).sum() for q, size in sizes.lines[0].get_xydata())
    assert curve.lines[1].get_xdata()[0] == 3
    plt.close("all")


def test_the_scores_are_plotted_against_the_size():
    result, stored = Screening.load(SCORED), json.loads(SCORED.read_text())["held_out"]
    scores, chosen = result.plot("cv").lines
    assert list(scores.get_xdata()) == stored["sizes"][1:] and chosen.get_xdata()[0] == 3
    assert list(scores.get_ydata()) == stored["scores"][1:]
    plt.close("all")


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .knoop-torch\[plot\]"):
        Screening.load(SAMPLE).plot()
