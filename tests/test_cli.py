import shutil

import pandas as pd
import pytest
import torch
import yaml

from knoop_torch import Screening, screen
from knoop_torch.cli import main
from knoop_torch.commands import demo
from knoop_torch.commands.config import load_data, read_config
from tests.helpers import ROOT, SAMPLES, run_python

SCREEN = ["screen", "houses.csv", "--target", "price"]


@pytest.fixture(autouse=True)
def in_a_folder_with_the_table(tmp_path, monkeypatch):
    shutil.copy(SAMPLES / "houses.csv", tmp_path)
    monkeypatch.chdir(tmp_path)


def test_screen_prints_the_selection_and_writes_every_output(tmp_path, capsys):
    outputs = ["--out", "r.json", "--ranking", "r.csv", "--reduced", "t.csv", "--plot", "p.png"]
    assert main([*SCREEN[:3], " PRICE", "--top-k", "3", "--exclude", "noise,Slope", *outputs]) == 0
    printed, result = capsys.readouterr(), Screening.load("r.json")
    assert result.selected_names == ["area", "côté", "age"] and "noise" not in result.feature_names
    assert all(name in printed.out for name in result.selected_names) and "listing" in printed.err
    assert pd.read_csv("r.csv")["feature"].tolist() == result.to_frame()["feature"].tolist()
    assert pd.read_csv("t.csv").equals(pd.read_csv("houses.csv")[[*result.selected_names, "price"]])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_each_target_goes_into_one_long_table(capsys):
    table = pd.read_csv("houses.csv")
    table.assign(**{"=dear": table["price"] > table["price"].median(), "flat": 1}).to_csv(
        "t.csv", index=False
    )
    command = ["screen", "t.csv", "--each", "--target", "price", "=dear", "flat"]
    assert main([*command, "--ranking", "r.csv", "--reduced", "few.csv"]) == 0
    printed, long = capsys.readouterr(), pd.read_csv("r.csv")
    assert "Could not screen 'flat'" in printed.err and "2 targets" in printed.out
    assert list(long)[:3] == ["target", "feature", "rank"]
    assert long["target"].value_counts().to_dict() == {"price": table.shape[1] - 1} | {
        "'=dear": table.shape[1] - 1
    }
    chosen = long.query("selected and target == 'price'")["feature"]
    assert sorted(chosen) == ["age", "area", "côté"] and {*chosen} < {*pd.read_csv("few.csv")}
    assert any(line.split()[:2] == ["price", chosen.iloc[0]] for line in printed.out.split("\n"))
    assert main([*command, "--p-value", "1e-300"]) == 0
    assert "Nothing was selected for 'price', '=dear'" in capsys.readouterr().out
    assert main([*command, "--out", "r.json"]) == 1 and "--ranking" in capsys.readouterr().err


def test_one_config_gives_a_sweep_that_screens_once_and_its_baseline(tmp_path, capsys):
    train = ["train", "--config", str(SAMPLES / "config-v6.yaml")]
    for flags in ([], ["--network_seed=2"], ["--screen.enabled=false"]):
        assert main([*train, *flags]) == 0
    assert "No screening" in capsys.readouterr().out
    assert len([*tmp_path.glob("screenings/*.json")]) == 1
    runs = [tmp_path / "runs" / f"run-{number}" for number in (1, 2, 3)]
    states = [torch.load(run / "model.ckpt", weights_only=True)["state_dict"] for run in runs]
    assert states[0]["gate.mask"].equal(states[1]["gate.mask"]) and states[2]["gate.mask"].all()
    assert not states[0]["network.0.weight"].equal(states[1]["network.0.weight"])
    logged = [yaml.safe_load((run / "hparams.yaml").read_text()) for run in runs]
    assert logged[1]["knoop/selected_names"] == ["area", "côté", "age"]
    assert logged[1]["hidden"] == [8] and logged[1]["data/batch_size"] == 64
    assert logged[2]["knoop/enabled"] is False and not (runs[2] / "screening.json").exists()
    assert main(["predict", str(runs[2] / "model.ckpt"), "houses.csv"]) == 0


def test_screen_can_choose_the_size(capsys):
    assert main([*SCREEN, "--top-k", "auto", "--out", "r.json"]) == 0
    assert Screening.load("r.json").selected_names == ["area", "côté", "age"]
    assert "held-out R2 0.9" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([*SCREEN[:3], "prise"], "Did you mean 'price'"),
        (["screen", "none.csv", "--target", "y"], "no file"),
        ([*SCREEN, "--exclude", "aera"], "Did you mean 'area'"),
        ([*SCREEN, "--fdr", "5"], "between 0 and 1"),
        ([*SCREEN, "--top-k", "many"], "--top-k"),
        ([*SCREEN, "--layers", "40"], "GiB"),
        ([*SCREEN, "--reduced", "houses.csv"], "already an input"),
        ([*SCREEN, "--plot", "none/p.png"], "folder does not exist"),
        ([*SCREEN, "--ranking", "r.doc"], "format"),
        (["train", "--data.path", "houses.csv"], "--data.target"),
        (["train", "--screen.fdr", "2"], "between 0 and 1"),
        (["train", "--model.hiden", "3"], "hiden"),
        (["train", "--config", "none.yaml"], "none.yaml"),
        (["train", "--version", "7"], "newer"),
        (["train", "--simulation.signals", "0"], "selection is empty"),
        (["predict", "houses.csv", "houses.csv"], "not a checkpoint"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_output(tmp_path, capsys, arguments, cause):
    (tmp_path / "r.json").write_text("earlier")
    try:
        status = main([*arguments, *(["--out", "r.json"] if arguments[0] == "screen" else [])])
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status and cause in line and (tmp_path / "r.json").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["houses.csv", "r.json"]


@pytest.mark.parametrize("command", ["screen", "train", "predict"])
def test_help_does_not_wait_for_torch(command):
    lines = run_python(
        "-c",
        "import atexit, sys; from knoop_torch.cli import main; "
        f"atexit.register(lambda: print('torch' in sys.modules)); main(['{command}', '--help'])",
    ).splitlines()
    assert lines[0].startswith(f"usage: knoop {command}") and lines[-1] == "False"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_train_then_predict(tmp_path, capsys, version):
    assert main(["train", "--config", str(SAMPLES / f"config-v{version}.yaml")]) == 0
    assert "test_r2" in capsys.readouterr().out
    assert main(["train", "--config", "runs/run-1/config.yaml"]) == 0
    for run in ("run-1", "run-2"):
        assert Screening.load(f"runs/{run}/screening.json").selected_names == [
            "area",
            "côté",
            "age",
        ]
        assert main(["predict", f"runs/{run}/model.ckpt", "houses.csv", "--out", f"{run}.csv"]) == 0
    first, second = (pd.read_csv(f"{run}.csv")["prediction"] for run in ("run-1", "run-2"))
    assert first.equals(second) and first.corr(pd.read_csv("houses.csv")["price"]) > 0.9


def test_an_ordered_category_in_a_file_is_ordinal(capsys):
    table = pd.read_csv("houses.csv")
    table.assign(price=pd.qcut(table["price"], 3, ["low", "fair", "high"])).to_parquet("t.parquet")
    assert main(["screen", "t.parquet", "--target", "price"]) == 0
    assert "ordinal, 80 rows" in capsys.readouterr().out


def test_a_study_is_declared_by_its_columns(capsys):
    shutil.copy(SAMPLES / "trial.csv", ".")
    flags = "--task survival --clusters Patient --sample-weight weight --keep age,pulse --series"
    command = ["screen", "trial.csv", "--target", "days", "relapse", "--reduced", "t.csv"]
    assert main([*command, *flags.split(), "--p-value", "0.06", "--plot", "p.png"]) == 0
    assert "survival, 240 weighted rows in 60 clusters over time" in capsys.readouterr().out
    assert list(pd.read_csv("t.csv"))[:6] == ["patient", "weight", "age", "dose", "marker", "pulse"]

    assert main(["train", "--config", str(SAMPLES / "config-v4.yaml"), "--screen.series=true"]) == 0
    printed = capsys.readouterr().out
    assert "weighted rows in 42 clusters over time" in printed and "test_concordance" in printed
    assert read_config(["--config", "runs/run-1/config.yaml"])[0].data.series


@pytest.mark.parametrize("name", ["simulation", "paper"])
def test_the_shipped_configs(name, capsys):
    assert (
        main(["train", "--config", str(ROOT / f"configs/{name}.yaml"), "--trainer.max_epochs=2"])
        == 0
    )
    assert ("paper test" in capsys.readouterr().out) == (name == "paper")


def test_ddp_with_a_compact_gate_gets_the_mask_of_one_process(tmp_path):
    settings = [
        "--config",
        str(ROOT / "configs/ddp.yaml"),
        "--simulation.rows=1501",
        "--trainer.max_epochs=1",
    ]
    run_python("-m", "knoop_torch", "train", *settings, cwd=tmp_path)
    alone = screen(load_data(read_config(settings)[0]).train_dataloader())
    result = Screening.load("runs/run-1/screening.json")
    assert result.q_values.equal(alone.q_values) and result._findings.n_rows == 1051
    assert torch.load("runs/run-1/model.ckpt")["state_dict"]["gate.mask"].equal(alone.mask)
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["run-1"]


def test_the_demo_gains_from_the_gate(capsys):
    demo.run(["--config", str(ROOT / "configs/demo.yaml"), "--trainer.max_epochs=6"])
    decoys, plain, gated = (
        float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[-3:]
    )
    assert decoys < 15 and gated > plain + 0.1
