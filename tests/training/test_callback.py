from itertools import cycle

import pytest
import torch
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from knoop_torch import KnoopGate, Screening
from knoop_torch.training import KnoopCallback
from tests.helpers import batches, curved, planted

X, y = planted(400)
FIRST_FOUR = [True] * 4 + [False] * 16


class Own(LightningModule):
    def __init__(self, compact=False, unpack=lambda batch: batch):
        super().__init__()
        self.gate, self.head, self.unpack = KnoopGate(20, compact=compact), None, unpack

    def configure_model(self):
        self.head = self.head or nn.Linear(self.gate.out_features, 1)

    def training_step(self, batch, _):
        x, y = self.unpack(batch)
        return (self.head(self.gate(x))[:, 0] - y).square().mean()

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


def loader(X=X, y=y):
    return DataLoader(TensorDataset(X, y), 50, shuffle=True)


def trainer(folder, callback, **options):
    quiet = {
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "logger": CSVLogger(folder),
    }
    return Trainer(callbacks=[callback], accelerator="cpu", **quiet, **{"max_epochs": 1, **options})


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true"])
def test_the_gate_is_fitted_from_training_data_before_the_sanity_check(
    tmp_path, compact, precision
):
    model, run = Own(compact), trainer(tmp_path, KnoopCallback(top_k=4), precision=precision)
    run.fit(model, loader(), loader(X, 100 * X[:, 10]))
    assert model.gate.mask.tolist() == FIRST_FOUR and run.callback_metrics["features_kept"] == 4
    assert "features_kept" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert (
        Screening.load(f"{run.checkpoint_callback.dirpath}/screening.json").mask.tolist()
        == FIRST_FOUR
    )


@pytest.mark.parametrize("compact", [False, True])
def test_resuming_keeps_the_mask_and_does_not_screen(tmp_path, compact):
    first = trainer(tmp_path, KnoopCallback(top_k=4))
    first.fit(
        Own(compact),
        datamodule=LightningDataModule.from_datasets(TensorDataset(X, y), batch_size=50),
    )
    model, callback = (
        Own(compact),
        KnoopCallback(statistic=lambda *_: pytest.fail("screened again")),
    )
    path = first.checkpoint_callback.best_model_path
    trainer(tmp_path, callback, max_epochs=2).fit(
        model, loader(X, X[:, 10]), ckpt_path=path, weights_only=True
    )
    assert model.gate.mask.tolist() == callback.screening.mask.tolist() == FIRST_FOUR


def test_unpack_for_other_batches_and_several_loaders(tmp_path):
    def unpack(batch):
        return batch["x"], batch["y"]

    records = DataLoader([{"x": row, "y": value} for row, value in zip(X, y, strict=True)], 50)
    with pytest.raises(TypeError, match="unpack"):
        trainer(tmp_path, KnoopCallback()).fit(Own(), records)
    for source in (records, {"x": DataLoader(X, 50), "y": DataLoader(y, 50)}):
        trainer(tmp_path, KnoopCallback(unpack=unpack, top_k=4)).fit(
            model := Own(unpack=unpack), source
        )
        assert model.gate.mask.tolist() == FIRST_FOUR


def test_an_endless_stream_is_read_as_far_as_training_would(tmp_path):
    class Endless(IterableDataset):
        def __iter__(self):
            return cycle(batches(X, y))

    run = trainer(tmp_path, KnoopCallback(top_k=4), limit_train_batches=5)
    run.fit(model := Own(), DataLoader(Endless(), batch_size=None))
    assert model.gate.mask.tolist() == FIRST_FOUR


@pytest.mark.filterwarnings("ignore:No feature")
def test_nobody_trains_on_nothing_unawares(tmp_path):
    with pytest.raises(ValueError, match="selection is empty"):
        trainer(tmp_path, KnoopCallback()).fit(Own(), loader(X, y.flip(0)))
    with pytest.raises(ValueError, match="Did you mean 'top_k'"):
        KnoopCallback(topk=3)
    model = Own()
    model.head, model.gate = nn.Linear(20, 1), nn.Identity()
    with pytest.raises(ValueError, match="no KnoopGate"):
        trainer(tmp_path, KnoopCallback()).fit(model, loader())


def test_the_size_can_be_left_to_held_out_rows(tmp_path):
    model, run = Own(compact=True), trainer(tmp_path, KnoopCallback(top_k="auto"))
    run.fit(model, loader(*curved()))
    assert model.gate.mask.tolist() == FIRST_FOUR and model.head.in_features == 4
