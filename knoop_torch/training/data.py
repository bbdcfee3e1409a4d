"""A table as Lightning data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from knoop_torch.data.dataset import filling
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.frames import Column, describe_columns, encode_frame, identities, schema_of
from knoop_torch.data.intake import Declared
from knoop_torch.data.repeats import row_hashes
from knoop_torch.data.table import Schema, Table
from knoop_torch.data.targets import Target
from knoop_torch.data.tasks import check_class_count, resolve_task
from knoop_torch.diagnostics.class_codes import codes_note
from knoop_torch.diagnostics.dependence import dependence_note
from knoop_torch.diagnostics.identifiers import identifier_note
from knoop_torch.files.layout import Layout
from knoop_torch.models.gaps import plain_gaps, telling_gaps, with_gaps
from knoop_torch.options import check
from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.messages import (
    check_integer,
    check_number,
    counted,
    naming,
    warn,
)
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.training.encoding import Encoding
from knoop_torch.training.internals.loading import building_nothing
from knoop_torch.training.internals.packages import explain_the_other_package, stop_explaining
from knoop_torch.training.tables import read_training_table, split_rows


class TableDataModule(LightningDataModule):
    """Seeded training, validation and test splits of a table, encoded and scaled for a network.

    Categories, means and spreads are learned from the training rows alone. Classes are split in
    proportion, clusters are held out whole, and a series is tested on its end. Batches are float32
    features, with class numbers, `(rows, outputs)` in standard units, or (event, time). If any of
    the three is declared, a third item maps "sample_weight", "clusters" and "time" to the rows'.

    Args:
        table: A file's path, a data frame, or a matrix of features.
        target: The name of the target column, several names, or the target's values.
        exclude: Names of columns to ignore.
        task: "regression", "classification", "ordinal", "survival", or "auto" to tell which.
        sample_weight: One weight for each row, or the name of their column.
        clusters: One label for each row, or the name of their column.
        series: Whether the rows are in time order, within each cluster if there are any.
        validation: The share of rows for validation.
        test: The share of rows for testing.
        batch_size: Rows per batch.
        seed: Decides the split and the order of the batches.
        file_options: encoding, delimiter, decimal, header, sheet, missing, categorical and
            transpose, as the flags of `knoop screen`.
    """

    def __init__(
        self,
        table: Any,
        target: Any,
        *,
        exclude: str | Sequence[str] = (),
        task: str = "auto",
        sample_weight: Any = None,
        clusters: Any = None,
        series: bool = False,
        validation: float = 0.15,
        test: float = 0.15,
        batch_size: int = 64,
        seed: int = 0,
        **file_options: Any,
    ) -> None:
        super().__init__()
        explain_the_other_package()
        check("task", task)
        if check_number("validation", validation) + check_number("test", test) >= 1:
            raise ValueError("validation and test must leave rows to train on: lower their sum.")
        self.batch_size, self.seed = (
            check_integer("batch_size", batch_size, 1),
            check_integer("seed", seed),
        )
        declared = Declared(sample_weight, clusters, check("series", series))
        layout = Layout(**file_options)
        found = read_training_table(table, target, exclude, task, declared, layout)
        self._frame, self._target, self.facts = found.frame, found.target, found.facts
        with naming(table):
            self.task_given, self.task = task, resolve_task(self._target, task)
        if self.task == "classification" and self._target.values.shape[1] > 1:
            self.task = "regression"
        classes = strata = labels = spellings = None
        if self.task in ("classification", "ordinal"):
            classes, strata, _ = self._target.classes()
            with naming(table):
                check_class_count(len(classes))
            labels, spellings = found.class_labels()
        elif self.task == "survival":
            strata = self._target.values[:, 0].long()
        self.rows = split_rows(len(self._frame), strata, self.facts, validation, test, self.seed)
        train = self.rows["train"]
        frame, known = self._frame.iloc[train.numpy()], self._target.rows(train)
        columns = _described(frame, known, self.facts.rows(train), self.task, task == "auto")
        encoding = Encoding.learn(frame, columns, known, classes)
        self._use(replace(encoding, labels=labels, spellings=spellings, missing=[*layout.missing]))

    @property
    def in_features(self) -> int:
        """The width of a batch. A category takes one column per level, and telling gaps one."""
        return len(self.encoding.mean)

    @property
    def outputs(self) -> int:
        """The number of classes, or of regression outputs. Survival has one, the log hazard."""
        encoding = self.encoding
        return 1 if encoding.censored else len(encoding.classes or encoding.target_mean)

    def batch_schema(self) -> Schema:
        """Describe the batches' columns. They lack the identifiers that tell the rows apart."""
        if (own := identities(self._frame, self.encoding.columns)) is None:
            return self.encoding.schema
        rows = own + row_hashes(self._tensors[0])
        return replace(self.encoding.schema, distinct=len(rows.unique()) == len(rows))

    def setup(self, stage: str) -> None:
        """Note that a trainer has accepted this data module."""
        stop_explaining()

    def train_dataloader(self) -> DataLoader:
        """Return the shuffled training batches."""
        return self._loader("train")

    def val_dataloader(self) -> Any:
        """Return the validation batches."""
        return self._loader("validation") if len(self.rows["validation"]) else []

    def test_dataloader(self) -> Any:
        """Return the test batches."""
        return self._loader("test") if len(self.rows["test"]) else []

    load_from_checkpoint = building_nothing(LightningDataModule)

    def state_dict(self) -> dict[str, Any]:
        """Keep the encoding and scaling in every checkpoint."""
        return {"encoding": self.encoding.to_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on with the encoding and scaling that the checkpoint was trained with."""
        encoding = Encoding.from_dict(state_dict["encoding"])
        used = sorted(set(encoding.schema.owners))
        self._frame = encoding.aligned(self._frame, used).set_axis(encoding.schema.names, axis=1)
        self._use(encoding)

    def _use(self, encoding: Encoding) -> None:
        self.encoding = encoding
        self._tensors = encoding.features(self._frame), encoding.targets(self._target)

    def _usable(self, rows: Tensor) -> Tensor:
        """Give rows that lack some outputs only to a module whose loss is known to allow for it."""
        module = self.trainer.lightning_module if self.trainer else None
        whole = rows[~self._target.values[rows].isnan().any(dim=1)]
        if len(whole) == len(rows) or getattr(module, "takes_missing_targets", False):
            return rows
        warn(
            f"Dropped {counted(len(rows) - len(whole), 'row')} without a whole target. To get "
            "them, with NaN for what is missing, train a GatedModel on this data module, or set "
            "takes_missing_targets = True on your own module."
        )
        return whole

    def _loader(self, part: str) -> DataLoader:
        at, facts = self._usable(self.rows[part]), self.facts
        X, y = (tensor[at] for tensor in self._tensors)
        rows = TensorDataset(X, y)
        if facts:
            carried = {
                "sample_weight": None if (w := facts.weights) is None else (w / w.mean()).float(),
                "clusters": facts.clusters,
                "time": None if facts.times is None else facts.times.long(),
            }
            given = {name: fact[at] for name, fact in carried.items() if fact is not None}
            rows = _Rows(X, y, given)
        # A loader draws on the default device.
        generator = make_generator(self.seed, "batches", torch.get_default_device())
        return DataLoader(rows, self.batch_size, shuffle=part == "train", generator=generator)


class _Rows(TensorDataset):
    """Features and targets, with a mapping of the rows' facts as a third item."""

    def __init__(self, X: Tensor, y: Tensor, facts: dict[str, Tensor]) -> None:
        super().__init__(X, y)
        self.facts = facts

    def __getitem__(self, index: Any) -> Any:
        return *super().__getitem__(index), {name: f[index] for name, f in self.facts.items()}


def _described(
    frame: pd.DataFrame, target: Target, facts: RowFacts, task: str, guessed: bool
) -> list[Column]:
    """Decide how to read the columns, and which of them also say where a cell is missing."""
    columns = describe_columns(frame)
    if not any(column.width for column in columns):
        raise ValueError("The table has no usable feature. Pass numeric or categorical columns.")
    table = Table(encode_frame(frame, columns), target, schema_of(columns), 0, facts.simplified())
    with full_precision(CPU):
        # The batches are shuffled, so their screening cannot see this.
        if not facts.dependent and (note := dependence_note(table, task, CPU)):
            warn(note)
        if guessed and task == "regression" and (note := codes_note(table)):
            warn(note)
        if note := identifier_note(table):
            warn(note)
        gappy = plain_gaps(table)
        gappy += [alike[0] for alike in telling_gaps(with_gaps(table, gappy), task, 0, CPU)]
    missing = dict(zip(table.schema.owners, table.values.isnan().sum(dim=0).tolist(), strict=True))
    if filled := {at: count for at, count in missing.items() if count and at not in gappy}:
        warn(f"Training {filling(filled, table.schema.names)}.")
    return [replace(column, gaps=at in gappy) for at, column in enumerate(columns)]
