import json
from itertools import cycle

import pytest
from lightning import LightningDataModule
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from knoop_torch import KnoopGate, Screening
from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from tests.helpers import batches, curved
from tests.training.setups import FIRST_FOUR, Own, X, loader, saved_mask, trainer, y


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
    unnamed = DataLoader(
        [{"x": row, "a": value, "b": 1} for row, value in zip(X, y, strict=True)], 50
    )
    with pytest.raises(TypeError, match=r"which of the batch's keys.*unpack"):
        trainer(tmp_path, KnoopCallback()).fit(Own(unpack=lambda b: (b["x"], b["a"])), unnamed)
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


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_lightnings_command_line_knows_the_options(tmp_path, capsys):
    def command(*arguments):
        return LightningCLI(
            GatedModel,
            args=["--model.in_features=20", *arguments],
            run=False,
            seed_everything_default=False,
        )

    options = {"fdr": 0.2, "statistic": "reweighted", "groups": None, "device": "cpu"}
    entry = {"class_path": "knoop_torch.training.KnoopCallback", "init_args": options}
    (tmp_path / "c.json").write_text(
        json.dumps(
            {"trainer": {"callbacks": [entry], "max_epochs": 1, "default_root_dir": str(tmp_path)}}
        )
    )
    cli = command(f"--config={tmp_path / 'c.json'}")
    cli.trainer.fit(cli.model, loader())
    assert (
        "fdr=0.2" in repr(cli.trainer.callbacks[0].screening)
        and saved_mask(tmp_path)[:4] == [True] * 4
    )
    assert "fdr: 0.2" in next(tmp_path.rglob("config.yaml")).read_text()
    with pytest.raises(SystemExit):
        command(f"--trainer.callbacks.help={entry['class_path']}")
    shown = capsys.readouterr().out
    assert "--trainer.callbacks.top_k" in shown and "false discovery rate" in shown
    with pytest.raises(SystemExit):
        command(f"--trainer.callbacks+={entry['class_path']}", "--trainer.callbacks.layers=many")
    assert "layers" in capsys.readouterr().err


@pytest.mark.parametrize("compact", [False, True])
def test_the_trainer_of_pytorch_lightning_takes_the_callback_and_explains_the_rest(
    tmp_path, compact
):
    import pytorch_lightning as old

    class Module(old.LightningModule):
        configure_model, training_step = Own.configure_model, Own.training_step
        configure_optimizers, unpack = Own.configure_optimizers, tuple

    def run():
        averaging = [old.callbacks.StochasticWeightAveraging(0.01, 1)]
        return old.Trainer(
            callbacks=[*averaging, KnoopCallback(top_k=4)],
            max_epochs=1,
            accelerator="cpu",
            default_root_dir=tmp_path,
            enable_progress_bar=False,
        )

    model = Module()
    model.gate, model.head = KnoopGate(20, compact=compact), None
    run().fit(model, loader())
    assert model.gate.mask.tolist() == saved_mask(tmp_path) == FIRST_FOUR
    for arguments in ((GatedModel(20), loader()), (model, None, None, TableDataModule(X, y))):
        with pytest.raises(TypeError, match=r"import lightning\.pytorch as pl"):
            run().fit(*arguments)
