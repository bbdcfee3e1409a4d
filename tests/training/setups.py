"""Modules and trainers for the Lightning tests. Spawned processes import them from here."""

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, TensorDataset

from knoop_torch import KnoopGate, Screening
from knoop_torch.training import GatedModel
from tests.helpers import planted

X, y = planted(400)
FIRST_FOUR = [True] * 4 + [False] * 16


class Own(LightningModule):
    """Sizes its layer in configure_model, whether or not the gate is fitted."""

    def __init__(self, compact=False, unpack=tuple):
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


class Documented(LightningModule):
    """The module of the manual."""

    def __init__(self, compact=True):
        super().__init__()
        self.gate, self.head = KnoopGate(20, compact=compact), None

    def configure_model(self):
        if self.head is None and self.gate.fitted:
            self.head = nn.Linear(self.gate.out_features, 1)

    def on_load_checkpoint(self, checkpoint):
        self.gate.load_state_dict({"mask": checkpoint["state_dict"]["gate.mask"]})
        self.configure_model()

    def forward(self, x):
        return self.head(self.gate(x))

    def training_step(self, batch, _):
        return nn.functional.mse_loss(self(batch[0])[:, 0], batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


class Sharded(GatedModel):
    def configure_model(self):
        super().configure_model()
        if self.device_mesh is not None and not hasattr(self.network, "unshard"):
            fully_shard(self.network, mesh=self.device_mesh["data_parallel"])


def loader(X=X, y=y):
    return DataLoader(TensorDataset(X, y), 50, shuffle=True)


def trainer(folder, *callbacks, **options):
    defaults = {
        "accelerator": "cpu",
        "default_root_dir": folder,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "logger": CSVLogger(folder),
        "max_epochs": 1,
    }
    return Trainer(callbacks=list(callbacks), **defaults | options)


def saved_mask(folder):
    """The mask of the newest screening file below `folder`."""
    return Screening.load(max(folder.rglob("screening.json"))).mask.tolist()
