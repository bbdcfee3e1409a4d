import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import yaml
from torch.utils.data import DataLoader, TensorDataset

import knoop_torch
from knoop_torch import Reweighted
from knoop_torch.screening import Call
from knoop_torch.streams.batches import Batches
from knoop_torch.training import GatedModel, KnoopCallback
from knoop_torch.training.cache import cached_screen
from tests.helpers import ROOT, batches
from tests.training.setups import FIRST_FOUR, Documented, Own, X, loader, saved_mask, trainer, y


@pytest.fixture
def screenings():
    with patch.object(Call, "run", autospec=True, side_effect=Call.run) as spy:
        yield spy


def fit(folder, data=None, model=None, **options):
    model, callback = model or Own(), KnoopCallback(**{"cache": folder / "cache"} | options)
    (run := trainer(folder, callback)).fit(model, data or loader())
    return model, callback, run


def logged(run):
    return yaml.safe_load(Path(run.logger.log_dir, "hparams.yaml").read_text())


def test_a_sweep_over_seeds_and_batch_sizes_screens_once(tmp_path, screenings):
    found = []
    for seed in range(3):
        torch.manual_seed(seed)
        order = torch.Generator().manual_seed(seed)
        data = DataLoader(TensorDataset(X, y), 30 + seed, shuffle=True, generator=order)
        model, callback, _ = fit(tmp_path, data, Own(compact=seed == 1), top_k=4)
        found.append(callback.screening.q_values)
        assert model.gate.mask.tolist() == saved_mask(tmp_path) == FIRST_FOUR
    assert screenings.call_count == 1 and found[0].equal(found[2])


def test_any_change_of_rows_options_or_version_is_screened_anew(tmp_path, screenings):
    nudged, swapped = X.double(), y.clone()
    nudged[399, 19] += 1e-12
    swapped[:2] = y[:2].flip(0)
    labels = [["no", "yes"][int(value > 0)] for value in y]
    rows = torch.arange(400)

    def carrying(**facts):
        return [(X, y, facts)]

    changes = [
        (batches(X, y), {}),
        (batches(nudged, y), {}),
        (batches(X, swapped), {}),
        (batches(X[1:], y[1:]), {}),
        (batches(X.flip(1), y), {}),
        (batches(X, labels), {}),
        (batches(X, labels[::-1]), {}),
        (carrying(sample_weight=1 + rows % 2), {}),
        (carrying(sample_weight=1 + rows % 3), {}),
        (carrying(clusters=rows // 4), {}),
        (batches(X, y), {"series": True}),
        (batches(X.flip(0), y.flip(0)), {"series": True}),
        *((batches(X, y), options) for options in (
            {"fdr": 0.2}, {"seed": 1}, {"keep": [9]}, {"groups": None},
            {"feature_names": [*"abcdefghijklmnopqrst"]}, {"covariance": torch.eye(20)},
            {"covariance": 1.001 * torch.eye(20)}, {"statistic": Reweighted()},
            {"statistic": Reweighted(steps=8)},
        )),
    ]  # fmt: skip
    for _ in range(2):
        for data, options in changes:
            cached_screen(tmp_path, Batches(data), options)
        assert screenings.call_count == len(changes)
    for change in (
        patch.object(knoop_torch, "__version__", "9"),
        patch("knoop_torch.training.cache._source", lambda: "edited"),
    ):
        with change:
            cached_screen(tmp_path, Batches(batches(X, y)), {})
    assert screenings.call_count == len(changes) + 2


def test_the_users_own_code_is_never_cached(tmp_path):
    with pytest.warns(UserWarning, match="cache was not used: statistic is your own code"):
        fit(tmp_path, statistic=lambda design, t: (design * t[:, None, None]).sum(0).abs())
    assert not (tmp_path / "cache").exists()


def test_a_cached_screening_warns_again(tmp_path):
    for _ in range(2):
        with pytest.warns(UserWarning, match="copy of y"):
            cached_screen(tmp_path, Batches(batches(X, X[:, 0])), {})


def test_a_damaged_entry_is_replaced_and_a_bad_folder_loses_nothing(tmp_path, screenings):
    fit(tmp_path, top_k=4)
    (entry,) = tmp_path.glob("cache/*.json")
    entry.write_text(entry.read_text()[:500])
    for _ in range(2):
        assert fit(tmp_path, top_k=4)[0].gate.mask.tolist() == FIRST_FOUR
    assert screenings.call_count == 2
    with pytest.warns(UserWarning, match="could not be kept in the cache"):
        assert fit(tmp_path, top_k=4, cache=entry / "folder")[0].gate.mask.tolist() == FIRST_FOUR


def test_runs_that_start_together_screen_once(tmp_path, screenings):
    with ThreadPoolExecutor(3) as pool:
        runs = [pool.submit(cached_screen, tmp_path, Batches(batches(X, y)), {}) for _ in range(3)]
    assert len({repr(run.result()) for run in runs}) == screenings.call_count == 1


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_run_that_is_killed_while_writing_does_no_harm(tmp_path):
    program = (
        "import os, sys; from tests.training.test_sweeps import *\n"
        "os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)\n"
        "cached_screen(sys.argv[1], Batches(batches(X, y)), {'top_k': 4})"
    )
    killed = subprocess.run([sys.executable, "-c", program, tmp_path], cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL and not [*tmp_path.glob("*.json")]
    assert cached_screen(tmp_path, Batches(batches(X, y)), {"top_k": 4}).mask.tolist() == FIRST_FOUR
    assert len([*tmp_path.glob("*.lock")]) <= len([*tmp_path.glob("*.json")]) == 1


@pytest.mark.parametrize("at_epoch", [0, 1])
def test_the_loggers_get_the_settings_the_rule_and_the_names(tmp_path, at_epoch):
    names = [f"gène {at}" for at in range(20)]
    callback = KnoopCallback(top_k=4, feature_names=names, keep=[0], at_epoch=at_epoch)
    run = trainer(tmp_path, callback, max_epochs=2)
    run.fit(GatedModel(20, hidden=[4], learning_rate=0.01), loader())
    found = logged(run)
    assert found["knoop/rule"] == "top_k=4" and found["knoop/selected_names"] == names[:4]
    assert (found["knoop/statistic"], found["knoop/keep"]) == ("auto", [0])
    assert (found["hidden"], found["learning_rate"]) == ([4], 0.01) and "encoding" not in found


def test_objects_are_logged_as_plain_text(tmp_path):
    run = fit(tmp_path, statistic=Reweighted(), covariance=torch.eye(20), device=X.device)[2]
    found = logged(run)
    assert (found["knoop/covariance"], found["knoop/device"]) == ("Tensor", "cpu")
    assert found["knoop/statistic"].startswith("Reweighted(") and found["knoop/rule"] == "fdr=0.1"


@pytest.mark.parametrize(
    ("model", "options"), [(Documented, {"top_k": 4}), (Own, {"at_epoch": 1}), (Own, {})]
)
def test_one_switch_gives_the_ungated_baseline(tmp_path, screenings, model, options):
    run = trainer(tmp_path, callback := KnoopCallback(enabled=False, **options), max_epochs=2)
    run.fit(model := model(), loader())
    assert model.gate.mask.all() and model.head.in_features == 20 and not screenings.called
    assert callback.screening is None and run.callback_metrics["features_kept"] == 20
    assert logged(run)["knoop/enabled"] is False and not [*tmp_path.rglob("screening.json")]


def test_the_new_options_are_checked_and_an_older_pickle_lacks_them():
    for options in ({"cache": True}, {"enabled": "no"}):
        with pytest.raises(TypeError, match=f"{next(iter(options))} must be"):
            KnoopCallback(**options)
    callback = KnoopCallback()
    del callback.cache, callback.enabled
    restored = pickle.loads(pickle.dumps(callback))
    assert restored.enabled and restored.cache is None
