"""A gate before a network, ready to train."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MetricCollection

from knoop_torch.data import TASKS
from knoop_torch.data.targets import IGNORED
from knoop_torch.files.layout import Layout, as_names
from knoop_torch.gate import KnoopGate, check_fitted
from knoop_torch.runtime.messages import check_choice, check_integer, check_number, check_version
from knoop_torch.streams.unpacking import as_parts
from knoop_torch.training.copies import restore_averaging, stop_averaging_masks
from knoop_torch.training.data import TableDataModule
from knoop_torch.training.internals.loading import building_nothing
from knoop_torch.training.internals.packages import explain_the_other_package, stop_explaining
from knoop_torch.training.losses import LOSSES
from knoop_torch.training.outputs import log_hyperparameters
from knoop_torch.training.predictions import predictions
from knoop_torch.training.scores import metrics_for

VERSION = 2


class GatedModel(LightningModule):
    """A `KnoopGate` before a multilayer perceptron, or before your own network.

    It logs `train_loss`, `val_loss` and `test_loss`, with `mse` and `r2` for numbers, `accuracy`
    for classes, `mae` in levels too if they are ordered, and `concordance` for survival. A batch
    may carry weights, as for `screen`. Missing outputs count for nothing.

    Args:
        in_features: The width of the input.
        outputs: The number of classes, or of regression outputs. Survival has one.
        task: "regression", "classification", "ordinal" or "survival".
        network: A module, or a function from the gate's `out_features` to one. It is not stored in
            checkpoints, only its weights: pass it to `load_from_checkpoint` again.
        hidden: The widths of the default network's hidden layers.
        dropout: The default network's dropout rate.
        compact: Remove the dropped columns, in place of zeroing them.
        learning_rate: AdamW's learning rate.
        weight_decay: AdamW's weight decay.
        encoding: How `predict` reads a table. `for_data` fills it in.

    >>> GatedModel(20, 3, task="classification").gate
    KnoopGate(in_features=20, compact=False, not fitted)
    """

    takes_missing_targets = True
    load_from_checkpoint = building_nothing(LightningModule)

    def __init__(
        self,
        in_features: int,
        outputs: int = 1,
        *,
        task: str = "regression",
        network: nn.Module | Callable[[int], nn.Module] | None = None,
        hidden: Sequence[int] = (128, 64),
        dropout: float = 0.1,
        compact: bool = False,
        learning_rate: float = 3e-3,
        weight_decay: float = 1e-2,
        # Under `Any`, LightningCLI would build whatever class a stored value names.
        encoding: dict | None = None,
    ) -> None:
        super().__init__()
        explain_the_other_package()
        check_choice("task", task, TASKS)
        self.gate = KnoopGate(in_features, compact=compact)
        self.task, self.outputs = (
            task,
            check_integer("outputs", outputs, 1 if task in ("regression", "survival") else 2),
        )
        if task == "survival" and outputs != 1:
            raise ValueError("task='survival' has one output, the log hazard: pass outputs=1.")
        # Plain values only: anything else would stop a checkpoint from loading safely.
        self.save_hyperparameters(
            {
                "in_features": self.gate.in_features,
                "outputs": self.outputs,
                "task": str(task),
                "hidden": [check_integer("hidden", width, 1) for width in hidden],
                "dropout": check_number("dropout", dropout),
                "compact": bool(compact),
                "learning_rate": check_number("learning_rate", learning_rate),
                "weight_decay": check_number("weight_decay", weight_decay),
                "encoding": encoding,
            },
            logger=False,
        )
        self._own_network = network is not None
        self.network = network if isinstance(network, nn.Module) else None
        self._build = None if isinstance(network, nn.Module) else network
        metrics = metrics_for(task)
        self.val_metrics, self.test_metrics = metrics.clone("val_"), metrics.clone("test_")
        self.configure_model()

    @classmethod
    def for_data(cls, data: TableDataModule, **options: Any) -> Self:
        """Build a model that fits `data` and keeps its encoding and scaling, for `predict`."""
        encoding = data.encoding.to_dict()
        return cls(data.in_features, data.outputs, task=data.task, encoding=encoding, **options)

    def logged_hparams(self) -> dict[str, Any]:
        """Return the hyperparameters without the encoding, which holds the table's every level."""
        return {name: value for name, value in self.hparams.items() if name != "encoding"}

    def configure_model(self) -> None:
        """Build the network, as soon as the gate's width is known."""
        if self.network is None and (self.gate.fitted or not self.gate.compact):
            self.network = (self._build or self._perceptron)(self.gate.out_features).to(self.device)

    def forward(self, x: Tensor) -> Tensor:
        """Map a batch of scaled features to logits, outputs in standard units, or log hazards."""
        gated = self.gate(x)
        if self.network is None:
            self.configure_model()
        network: Any = self.network
        result: Tensor = network(gated)
        return result

    def predict(
        self,
        table: Any,
        *,
        keep: str | Sequence[str] | None = None,
        probabilities: bool = False,
        **file_options: Any,
    ) -> Any:
        """Predict labels, values in the target's units or log hazards for a file, frame or matrix.

        Every row gets one, in order. Columns are matched by name, and only the selected ones need
        to be there. A level that training did not see counts as missing, with a warning.

        Args:
            table: A file's path, a data frame, or a matrix of features.
            keep: Columns of the table to put before the predictions, such as an identifier.
            probabilities: Whether to add a column `probability_<label>` for each class.
            file_options: As for `TableDataModule`.

        Returns:
            An array. With `keep` or `probabilities`, a pandas frame with a column `prediction`.
        """
        found = predictions(self, table, as_names(keep), probabilities, Layout(**file_options))
        return found.values() if keep is None and not probabilities else found.table(probabilities)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the loss."""
        return self._step(batch, "train", None)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        """Log the loss and the metrics."""
        self._step(batch, "val", self.val_metrics)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        """Log the loss and the metrics."""
        self._step(batch, "test", self.test_metrics)

    def predict_step(self, batch: Any, batch_idx: int) -> Any:
        """Return the outputs for a batch of features, with or without its target."""
        return self(self._cast(batch[0] if isinstance(batch, list | tuple) else batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Return AdamW."""
        if self.network is None:
            check_fitted(self.gate.fitted)
        rate, decay = self.hparams["learning_rate"], self.hparams["weight_decay"]
        return torch.optim.AdamW(self.parameters(), rate, weight_decay=decay)

    def configure_callbacks(self) -> Any:
        """Add none, but build the network behind a fitted gate before any callback copies it."""
        if self.network is None and self.gate.fitted:
            self.configure_model()
        return []

    def on_fit_start(self) -> None:
        """Keep the mask out of weight averaging and log the settings, also without the callback."""
        stop_explaining()
        stop_averaging_masks(self.trainer)
        log_hyperparameters(self.trainer, {})

    def on_fit_end(self) -> None:
        """Give the averaging callbacks their own update back."""
        restore_averaging(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Record the format's version."""
        checkpoint["knoop_torch"] = {"version": VERSION, "own_network": self._own_network}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the mask first, so that the network behind a compact gate gets its width."""
        saved = checkpoint.get("knoop_torch", {})
        check_version("The checkpoint", saved.get("version"), VERSION)
        if saved["own_network"] and not self._own_network:
            raise ValueError(
                "This checkpoint holds the weights of your own network. Pass that network again: "
                "GatedModel.load_from_checkpoint(path, network=...)."
            )
        self._size_for(checkpoint.get("state_dict", {}).get("gate.mask"))

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if self.network is None:
            self._size_for(state_dict.get(f"{prefix}gate.mask"))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _size_for(self, mask: Tensor | None) -> None:
        # A strategy that shards the model has loaded its state already, and gives none here.
        if mask is not None:
            self.gate.load_state_dict({"mask": mask})
            self.configure_model()

    def _perceptron(self, width: int) -> nn.Module:
        widths, layers = [width, *self.hparams["hidden"]], nn.Sequential()
        for fan_in, fan_out in pairwise(widths):
            layers.extend(
                [nn.Linear(fan_in, fan_out), nn.ReLU(), nn.Dropout(self.hparams["dropout"])]
            )
        return layers.append(nn.Linear(widths[-1], self.outputs))

    def _step(self, batch: Any, stage: str, metrics: MetricCollection | None) -> Tensor:
        x, y, *rest = batch
        weights = as_parts((x.flatten(1), y, *rest))[2].get("sample_weight") if rest else None
        outputs = self(self._cast(x)).reshape(len(x), -1).float()
        classes = self.task in ("classification", "ordinal")
        y = y.reshape(-1).long() if classes else y.reshape(len(x), -1).float()
        weights = outputs.new_ones(len(x)) if weights is None else weights.reshape(-1).float()
        if classes:
            weights, y = weights * (y != IGNORED), y.masked_fill(y == IGNORED, 0)
        loss = LOSSES[self.task](outputs, y, weights)
        self._report(stage, loss, metrics, outputs, y, weights)
        return loss

    def _cast(self, x: Tensor) -> Tensor:
        """A table's batches are float32, whatever dtype the perceptron was built in."""
        return x if self._own_network else x.to(next(self.parameters(), x).dtype)

    # The compiler fails inside `log`.
    @torch.compiler.disable
    def _report(
        self, stage: str, loss: Tensor, metrics: MetricCollection | None, *scored: Tensor
    ) -> None:
        self.log(
            f"{stage}_loss", loss, on_step=False, on_epoch=True, batch_size=len(scored[0]),
            sync_dist=True,
        )  # fmt: skip
        if metrics is not None:
            metrics.update(*scored)
            self.log_dict(metrics)
