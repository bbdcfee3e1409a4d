import numpy as np
import pandas as pd
import pytest
import torch
from lightning import LightningModule, Trainer
from sklearn.metrics import r2_score
from torch import nn

from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from knoop_torch.training.losses import LOSSES
from knoop_torch.training.scores import metrics_for
from tests.helpers import SAMPLES, normal, planted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WHO = np.arange(600) // 10


def trained(data, model=None, epochs=8, **options):
    model = model or GatedModel.for_data(data, hidden=[16], learning_rate=0.03)
    callback = KnoopCallback(**options)
    trainer = Trainer(
        callbacks=[callback], max_epochs=epochs, accelerator="cpu", logger=False,
        enable_progress_bar=False, enable_model_summary=False, enable_checkpointing=False,
    )  # fmt: skip
    trainer.fit(model, datamodule=data)
    tests = isinstance(model, GatedModel) and trainer.test(model, datamodule=data, verbose=False)
    return model, callback.screening, tests and tests[0]


@pytest.fixture
def table():
    X, y = planted(600, 8)
    return pd.DataFrame(X.numpy()).add_prefix("c"), y.numpy()


def test_clusters_are_held_out_whole_and_a_series_at_its_end(table):
    X, y = table
    data = TableDataModule(X.assign(who=WHO.astype(str)), y > 0, clusters="who")
    subjects = [set(WHO[rows]) for rows in data.rows.values()]
    assert [*map(len, subjects)] == [42, 9, 9] and len(set.union(*subjects)) == 60
    _, screening, _ = trained(data, epochs=1, keep=["c7"], top_k=5)
    assert "420 rows in 42 clusters" in repr(screening) and data.in_features == 8
    assert screening.selected_names == ["c0", "c1", "c2", "c3", "c7"]
    data = TableDataModule(X, y, series=True)
    assert torch.cat([*data.rows.values()]).equal(torch.arange(600))
    assert "over time" in repr(trained(data, epochs=1, unpack=lambda batch: batch[:2])[1])
    for name, value in (("series", True), ("clusters", WHO)):
        with pytest.raises(ValueError, match=f"Pass {name} to TableDataModule"):
            trained(TableDataModule(X, y), **{name: value})


def test_dependence_that_was_not_declared_is_seen_before_the_rows_are_shuffled():
    with pytest.warns(UserWarning, match="series=True"):
        TableDataModule(normal(300, 5).cumsum(0), normal(300, seed=1).cumsum(0))


def test_the_model_follows_the_rows_that_weigh_most(table):
    X, weights = table[0], np.where(WHO % 2, 1, 0.01)
    y = np.where(WHO % 2, X["c0"] + X["c1"], -X["c0"] - X["c1"])
    model, _, scores = trained(TableDataModule(X, y, sample_weight=weights), top_k=2)
    assert scores["test_r2"] > 0.85 and r2_score(X["c0"] + X["c1"], model.predict(X)) > 0.9


def test_an_ordered_category_still_gives_classes_and_labels(table):
    X, words = table[0], ["poor", "fair", "good", "best"]
    y = pd.Series(pd.qcut(table[1], 4, labels=words))
    data = TableDataModule(X, y)
    model, screening, scores = trained(data)
    assert (data.task, screening.task, data.outputs) == ("ordinal", "ordinal", 4)
    assert scores["test_accuracy"] > 0.6 and scores["test_mae"] < 0.4
    assert set(model.predict(X)) == set(words) and (model.predict(X) == y).mean() > 0.6
    as_classes = GatedModel(8, data.outputs, task="classification", learning_rate=0.02)
    assert trained(data, as_classes, 4)[2]["test_accuracy"] > 0.6


def test_censored_times(table):
    (X, risk), g = table, np.random.default_rng(0)
    death, leaves = g.exponential(size=600) * np.exp(-risk), g.exponential(3, 600)
    y = np.rec.fromarrays([death < leaves, np.minimum(death, leaves)], names="event,time")
    model, screening, scores = trained(TableDataModule(X, y))
    assert screening.task == "survival" and scores["test_concordance"] > 0.78
    assert np.corrcoef(model.predict(X), risk)[0, 1] > 0.9


class Plain(LightningModule):
    def __init__(self):
        super().__init__()
        self.gate, self.head = GatedModel(8).gate, nn.Linear(8, 3)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return nn.functional.mse_loss(self.head(self.gate(x)), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def test_rows_with_some_outputs_go_only_to_a_module_that_can_take_them(table):
    X, y = table
    Y = np.where(normal(600, 3, seed=2) > 0, np.nan, y[:, None] * [1, -2, 3])
    data = TableDataModule(X, Y)
    model, screening, scores = trained(data)
    assert screening._findings.n_rows == len(data.rows["train"]) > 350 and scores["test_r2"] > 0.8
    with pytest.warns(UserWarning, match="takes_missing_targets"):
        model, screening, _ = trained(data, Plain(), 1)
    assert screening._findings.n_rows < 100 and model.head.weight.isfinite().all()


def test_a_gap_that_tells_reaches_the_network_and_other_gaps_do_not(table):
    (X, y), absent = table, WHO % 3 == 0
    X = X.assign(c6=X["c6"].mask(absent), c7=X["c7"].mask(normal(600, seed=3).numpy() > 1))
    data = TableDataModule(X, y + 6 * absent)
    model, screening, scores = trained(data, top_k=5)
    assert data.in_features == 9 and screening.selected_names == ["c0", "c1", "c2", "c3", "c6"]
    change = model.predict(X.assign(c6=np.nan)) - model.predict(X.assign(c6=0.0))
    assert scores["test_r2"] > 0.9 and change.mean() == pytest.approx(6, abs=1)


def test_the_version_2_checkpoint_opens_whole():
    model = GatedModel.load_from_checkpoint(SAMPLES / "model-v2.ckpt", weights_only=True)
    found = model.predict(SAMPLES / "trial.csv")[:3]
    np.testing.assert_allclose(found, [1.425517, 1.839818, 0.903682], rtol=1e-4)


def test_losses_and_metrics_against_plain_loops():
    outputs, weights, rows = normal(30, 4), normal(30, seed=1).exp(), range(30)
    levels, time, event = torch.arange(30) % 4, (torch.arange(30) % 7).float(), outputs[:, 3] > 0
    below = outputs.softmax(dim=1).cumsum(dim=1)
    ordinal = sum(
        -weights[i] * (below[i, k] if levels[i] <= k else 1 - below[i, k]).log()
        for i in rows
        for k in range(3)
    )
    torch.testing.assert_close(LOSSES["ordinal"](outputs, levels, weights), ordinal / 90)

    risk, both = outputs[:, 0], torch.stack([event.float(), time], dim=1)
    cox = sum(
        weights[i] * ((weights * risk.exp())[time >= time[i]].sum().log() - risk[i])
        for i in rows
        if event[i]
    )
    torch.testing.assert_close(LOSSES["survival"](outputs[:, :1], both, weights), cox / 30)
    pairs = [
        (weights[i] * weights[j], risk[i] > risk[j])
        for i in rows
        for j in rows
        if event[i] and (time[j] > time[i] or (time[j] == time[i] and not event[j]))
    ]
    found = metrics_for("survival")(outputs[:, :1], both, weights)["concordance"]
    torch.testing.assert_close(
        found, sum(w * right for w, right in pairs) / sum(w for w, _ in pairs)
    )

    y = (outputs + normal(30, 4, seed=2)).where(normal(30, 4, seed=3) < 1, torch.nan)
    seen = ~y.isnan().T
    scores = [
        r2_score(y[s, k].numpy(), outputs[s, k].numpy(), sample_weight=weights[s].numpy())
        for k, s in enumerate(seen)
    ]
    found = metrics_for("regression")(outputs, y, weights)
    assert found["r2"] == pytest.approx(np.mean(scores), abs=1e-5)
    errors, mass = (outputs - y).square() * weights[:, None], (seen * weights).sum()
    torch.testing.assert_close(found["mse"], errors.nansum() / mass)
