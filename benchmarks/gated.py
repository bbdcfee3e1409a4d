"""Gates in real networks: published tabular models among decoys, and a CNN's hidden channels."""

import argparse
import logging
from functools import partial
from itertools import product

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import harness, tables
from knoop_torch import KnoopGate
from knoop_torch.gate import set_mask
from knoop_torch.training import KnoopCallback

TABULAR = ("TabM", "FT-Transformer")
CHOICES = ("all", "KnoopCallback", "weight norms", "random")
CHANNELS, AT_EPOCH, EPOCHS = 128, 15, 20
# What stands between the convolution and the gate, the pooling behind it, and the cells it leaves.
CNNS = {
    "maximum": (nn.Identity, partial(nn.AdaptiveMaxPool2d, 1), 1),
    "batch norm, mean": (nn.BatchNorm2d, partial(nn.AdaptiveAvgPool2d, 1), 1),
    "dense": (nn.Identity, partial(nn.MaxPool2d, 2), 4),
}


def _fit(model: LightningModule, rows: list, callbacks: list, epochs: int, batch: int) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.ERROR)
    trainer = Trainer(
        accelerator="cpu", max_epochs=epochs, callbacks=callbacks, logger=False,
        enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
    )  # fmt: skip
    trainer.fit(model, DataLoader(TensorDataset(*rows), batch, shuffle=True))
    model.eval().requires_grad_(False)


class Published(LightningModule):
    """A model from its authors' package. It keeps the weights that do best on `validation`."""

    def __init__(
        self, name: str, width: int, levels: list[int], gated: bool, validation: list
    ) -> None:
        from rtdl_revisiting_models import FTTransformer
        from tabm import TabM

        super().__init__()
        if name == "TabM":
            options = {"k": 8, "d_block": 128, "n_blocks": 2}
            self.network = TabM.make(
                n_num_features=width, cat_cardinalities=levels, d_out=2, **options
            )
        else:
            options = FTTransformer.get_default_kwargs(n_blocks=2) | {"d_block": 32}
            self.network = FTTransformer(
                n_cont_features=width, cat_cardinalities=levels, d_out=2, **options
            )
        gate = KnoopGate if gated else nn.Identity
        self.numbers, self.codes = gate(width), gate(len(levels))
        self.validation, self.best = validation, (np.inf, {})

    def forward(self, x_num: torch.Tensor, x_cat: torch.Tensor) -> torch.Tensor:
        """Return `(rows, members, classes)` logits."""
        return self.network(self.numbers(x_num), self.codes(x_cat)).reshape(len(x_num), -1, 2)

    def training_step(self, batch: list) -> torch.Tensor:
        logits = self(*batch[:2])
        return cross_entropy(logits.mT, batch[2][:, None].expand(logits.shape[:2]))

    @torch.no_grad()
    def scores(self, x_num: torch.Tensor, x_cat: torch.Tensor, y: torch.Tensor) -> dict:
        """Return the log loss and the accuracy of the members' mean."""
        logs = self.eval()(x_num, x_cat).softmax(dim=2).mean(dim=1).log()
        return {"loss": float(cross_entropy(logs, y)), "accuracy": _accuracy(logs, y)}

    def on_train_epoch_end(self) -> None:
        if (loss := self.scores(*self.validation)["loss"]) < self.best[0]:
            self.best = loss, {name: value.clone() for name, value in self.state_dict().items()}
        self.train()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 2e-3, weight_decay=3e-4)


def tabular(options: argparse.Namespace, method: str, name: str, seed: int) -> dict:
    """Train on `adult` among four shuffled copies of each column."""
    X, y = tables.real("adult", options)
    generator = np.random.default_rng(seed)
    numbers, codes = _numbers_and_codes(X)
    rows = generator.permutation(len(X))[: 400 if options.quick else 6000]
    numbers, codes = (
        np.hstack([part[rows], *(part[generator.permutation(rows)] for _ in range(4))])
        for part in (numbers, codes)
    )
    numbers = torch.tensor(tables.standardised(numbers, numbers)[0]).float()
    columns = numbers, torch.tensor(codes), torch.tensor(y[rows] > y.mean()).long()
    train, validation, test = zip(
        *(part.tensor_split([len(rows) // 3, len(rows) // 2]) for part in columns), strict=True
    )
    torch.manual_seed(seed)
    gated = method == "Knoop"
    model = Published(name, numbers.shape[1], (codes.max(axis=0) + 1).tolist(), gated, validation)
    _fit(
        model,
        train,
        [KnoopCallback(top_k="auto", seed=seed)] * gated,
        1 if options.quick else 15,
        128,
    )
    model.load_state_dict(model.best[1])
    kept = sum(
        getattr(gate, "mask", torch.ones(part.shape[1])).sum()
        for gate, part in zip((model.numbers, model.codes), columns, strict=False)
    )
    return model.scores(*test) | {"kept": int(kept)}


def _numbers_and_codes(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn each run of indicators that exclude each other back into one column of codes."""
    binary = np.isin(X, (0, 1)).all(axis=0)
    runs: list[list[int]] = []
    for at in np.flatnonzero(binary):
        if runs and X[:, [*runs[-1], at]].sum(axis=1).max() == 1:
            runs[-1].append(at)
        else:
            runs.append([at])
    codes = [X[:, run] @ np.arange(1, len(run) + 1) for run in runs] or [X[:, 0] > 0]
    return X[:, ~binary], np.column_stack(codes).astype(np.int64)


class Convolutional(LightningModule):
    """Two convolutions, a gate and a head. It notes its accuracy on `test` as the gate closes."""

    def __init__(self, kind: str, test: list) -> None:
        super().__init__()
        norm, pool, cells = CNNS[kind]
        first = nn.Conv2d(1, 16, 3), nn.ReLU()
        self.filters, self.gate = nn.Conv2d(16, CHANNELS, 3), KnoopGate(CHANNELS, dim=1)
        head = pool(), nn.Flatten(), nn.Linear(cells * CHANNELS, 10)
        self.network = nn.Sequential(
            *first, self.filters, norm(CHANNELS), nn.ReLU(), self.gate, *head
        )
        self.test_rows, self.at_once = test, 0.0

    @torch.no_grad()
    def accuracy(self) -> float:
        """Return the accuracy on the test rows."""
        found = _accuracy(self.network.eval()(self.test_rows[0]), self.test_rows[1])
        self.network.train()
        return found

    def on_train_epoch_start(self) -> None:
        if self.current_epoch == AT_EPOCH:
            self.at_once = self.accuracy()

    def training_step(self, batch: list) -> torch.Tensor:
        return cross_entropy(self.network(batch[0]), batch[1])

    def configure_optimizers(self) -> dict:
        optimiser = torch.optim.Adam(self.parameters(), 1e-2)
        schedule = torch.optim.lr_scheduler.MultiStepLR(optimiser, [AT_EPOCH], 0.3)
        return {"optimizer": optimiser, "lr_scheduler": schedule}


class Pruning(Callback):
    """Closes the gate at the same epoch as `KnoopCallback`, by another choice of channels."""

    def __init__(self, method: str, seed: int) -> None:
        self.method, self.generator = method, torch.Generator().manual_seed(seed)

    def on_train_epoch_start(self, trainer: Trainer, model: Convolutional) -> None:
        if not trainer.current_epoch:
            set_mask(model.gate, torch.ones(CHANNELS, dtype=torch.bool))
        if trainer.current_epoch == AT_EPOCH and self.method != "all":
            merit = model.filters.weight.abs().sum(dim=(1, 2, 3))
            if self.method == "random":
                merit = torch.rand(CHANNELS, generator=self.generator)
            set_mask(model.gate, merit.argsort(descending=True).argsort() < CHANNELS // 4)


def convolutional(options: argparse.Namespace, method: str, kind: str, seed: int) -> dict:
    """Train on the digits, and drop three quarters of the second layer's channels on the way."""
    torch.manual_seed(seed)
    images, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))
    images, order = images.view(-1, 1, 8, 8).float() / 16, torch.randperm(len(images))
    train, test = (
        [images[at], labels[at]] for at in order.tensor_split([200 if options.quick else 1200])
    )
    model, callback = Convolutional(kind, test), Pruning(method, seed)
    if method == "KnoopCallback":
        callback = KnoopCallback(top_k=CHANNELS // 4, at_epoch=AT_EPOCH, seed=seed)
    _fit(model, train, [callback], EPOCHS, 64)
    return {"at once": model.at_once, "in the end": model.accuracy()}


def _accuracy(logits: torch.Tensor, y: torch.Tensor) -> float:
    return float((logits.argmax(dim=1) == y).float().mean())


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=20).parse_args()
    seeds, methods = harness.seeds(options), ("no gate", "Knoop")
    results = harness.run("gated-tabular", tabular, product(methods, TABULAR, seeds), options)
    rows = [
        [name, method, *(harness.mean(harness.values(results, field, method, name), digits, True)
                         for field, digits in (("kept", 1), ("loss", 3), ("accuracy", 3)))]
        for name, method in product(TABULAR, methods)
    ]  # fmt: skip
    harness.table("Among decoys", ["model", "gate", "features", "log loss", "accuracy"], rows)
    kinds = [*CNNS][: 1 if options.quick else None]
    results = harness.run("gated-cnn", convolutional, product(CHOICES, kinds, seeds), options)
    rows = []
    for kind, when in product(kinds, ("at once", "in the end")):
        found = {method: harness.values(results, when, method, kind) for method in CHOICES}
        gaps = (harness.mean(found["KnoopCallback"] - found[m], 3, True) for m in CHOICES[2:])
        rows.append([kind, when, *map(harness.mean, found.values()), *gaps])
    header = ["head", "accuracy", *CHOICES, "ahead of norms by", "ahead of random by"]
    harness.table("On a quarter of the channels", header, rows)


if __name__ == "__main__":
    main()
