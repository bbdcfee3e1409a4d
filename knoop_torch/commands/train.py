"""`knoop train`."""

import logging
import shutil
import sys
import tempfile
import warnings
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from knoop_torch.commands.config import load_data, read_config
from knoop_torch.runtime.messages import escaped
from knoop_torch.runtime.seeding import derive_seed
from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule


def run(arguments: Sequence[str]) -> None:
    """Train in a scratch folder, which becomes the next numbered run only if all goes well."""
    config, text = read_config(arguments)
    data, out = load_data(config), Path(config.out).expanduser()
    created = not out.exists()
    out.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".knoop-", dir=out))
    try:
        callback = KnoopCallback(seed=config.seed, **config.screen.as_dict())
        model, scores = fit_and_test(config, data, scratch, callback)
        if model.trainer.is_global_zero:
            (scratch / "config.yaml").write_text(text, encoding="utf-8")
            folder = next(path for n in count(1) if not (path := out / f"run-{n}").exists())
            shutil.copymode(out, scratch)
            scratch.rename(folder)
            print(callback.screening or "No screening: the gate passes every feature.")
            screening = ", the screening" if callback.screening else ""
            print(*(f"{name}: {value:.4f}" for name, value in scores.items()), sep="\n")
            print(f"The model{screening} and the config are in {escaped(str(folder))}")
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if created and out.is_dir() and not any(out.iterdir()):
            out.rmdir()


def fit_and_test(
    config: Any, data: TableDataModule, folder: Path, gating: Callback
) -> tuple[GatedModel, dict[str, float]]:
    """Train with a callback that sets the gate, and test the best epoch's weights."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    for name in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.distributed"):
        logging.getLogger(name).setLevel(logging.WARNING)
    seed = config.seed if config.network_seed is None else config.network_seed
    torch.manual_seed(derive_seed(seed, "network"))
    model = GatedModel.for_data(data, **config.model.as_dict())
    monitor = "val_loss" if len(data.rows["validation"]) else "train_loss"
    best = ModelCheckpoint(folder, "model", monitor=monitor, enable_version_counter=False)
    callbacks: list[Callback] = [EarlyStopping(monitor, patience=config.patience), gating]
    settings = config.trainer.as_dict()
    callbacks += [] if settings["enable_checkpointing"] is False else [best]
    if settings["enable_progress_bar"] is None:
        settings["enable_progress_bar"] = sys.stdout.isatty()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning|torch\\.|copyreg")
        trainer = Trainer(callbacks=callbacks, logger=CSVLogger(folder, "", ""), **settings)
        trainer.fit(model, datamodule=data)
        if not len(data.rows["test"]):
            return model, {}
        path = "best" if best.best_model_path else None
        scores = trainer.test(
            model, datamodule=data, ckpt_path=path, verbose=False, weights_only=True
        )
    return model, dict(scores[0])
