"""A table as Lightning data."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from knoop_torch.data.arrays import as_matrix, is_frame
from knoop_torch.data.encoding import Encoding
from knoop_torch.data.files.layout import Layout
from knoop_torch.data.files.reading import read_file, split_target, without_columns
from knoop_torch.data.frames import as_pandas, describe_columns
from knoop_torch.data.alignment import check_alignment
from knoop_torch.data.targets import Target, read_target, resolve_task
from knoop_torch.runtime.messages import check_choice, check_integer, check_number, counted, warn
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.training.internals.packages import explain_the_other_package


class TableDataModule(LightningDataModule):
    """Seeded training, validation and test splits of a table, encoded and scaled for a network.

    Categories, means and spreads are learned from the training rows alone. Classes are split in
    proportion. Batches are float32 features, with class numbers or `(rows, outputs)` in standard
    units.

    Args:
        table: A file's path, a data frame, or a matrix of features.
        target: The name of the target column, several names, or the target's values.
        exclude: Names of columns to ignore.
        task: "regression", "classification", or "auto" to tell from the target.
        validation: The share of rows for validation.
        test: The share of rows for testing.
        batch_size: Rows per batch.
        seed: Decides the split and the order of the batches.
        file_options: encoding, delimiter, decimal, header, sheet, missing and categorical, as the
            flags of `knoop screen`.
    """

    def __init__(
        self,
        table: Any,
        target: Any,
        *,
        exclude: Sequence[str] = (),
        task: str = "auto",
        validation: float = 0.15,
        test: float = 0.15,
        batch_size: int = 64,
        seed: int = 0,
        **file_options: Any,
    ) -> None:
        super().__init__()
        explain_the_other_package()
        check_choice("task", task, ("auto", "regression", "classification"))
        if check_number("validation", validation) + check_number("test", test) >= 1:
            raise ValueError("validation and test must leave rows to train on: lower their sum.")
        self.batch_size, self.seed = (
            check_integer("batch_size", batch_size, 1),
            check_integer("seed", seed),
        )
        self._frame, self._target = _read(
            table, target, _names(exclude), task, Layout(**file_options)
        )
        self.task = resolve_task(self._target, task)
        if self.task == "classification" and self._target.values.shape[1] > 1:
            self.task = "regression"
        classes, codes, _ = self._target.classes() if self.task == "classification" else (None,) * 3
        self.rows = _split(len(self._frame), codes, validation, test, self.seed)
        training = self._frame.iloc[self.rows["train"].numpy()]
        columns = describe_columns(training)
        if not any(column.width for column in columns):
            raise ValueError(
                "The table has no usable feature. Pass numeric or categorical columns."
            )
        self._use(Encoding.learn(training, columns, self._target.rows(self.rows["train"]), classes))

    @property
    def in_features(self) -> int:
        """The width of a batch. A category takes one column for each level."""
        return len(self.encoding.mean)

    @property
    def outputs(self) -> int:
        """The number of classes, or of regression outputs."""
        return len(self.encoding.classes or self.encoding.target_mean)

    def train_dataloader(self) -> DataLoader:
        """Return the shuffled training batches."""
        return self._loader("train")

    def val_dataloader(self) -> Any:
        """Return the validation batches."""
        return self._loader("validation") if len(self.rows["validation"]) else []

    def test_dataloader(self) -> Any:
        """Return the test batches."""
        return self._loader("test") if len(self.rows["test"]) else []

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

    def _loader(self, part: str) -> DataLoader:
        rows = TensorDataset(*(tensor[self.rows[part]] for tensor in self._tensors))
        generator = make_generator(self.seed, "batches", torch.device("cpu"))
        return DataLoader(rows, self.batch_size, shuffle=part == "train", generator=generator)


def as_frame(
    table: Any,
    layout: Layout,
    expected: Sequence[str],
    exclude: Sequence[str] = (),
    others: bool = True,
) -> pd.DataFrame:
    """Return a file, a frame or a matrix as a pandas frame."""
    if isinstance(table, str | os.PathLike):
        return read_file(table, layout, expected, exclude, others)
    if is_frame(table):
        return without_columns(as_pandas(table), exclude)
    values = as_matrix(table, "The table").to_dense().cpu().double().numpy()
    return without_columns(pd.DataFrame(values).add_prefix("x"), exclude)


def _names(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(value)


def _read(
    table: Any, target: Any, exclude: list[str], task: str, layout: Layout
) -> tuple[pd.DataFrame, Target]:
    named = isinstance(target, str | list | tuple) and all(
        isinstance(n, str) for n in _names(target)
    )
    from_file = isinstance(table, str | os.PathLike)
    named = named and (from_file or isinstance(target, str) or len(target) != table.shape[0])
    frame = as_frame(table, layout, _names(target) if named else (), exclude)
    if named:
        frame, target = split_target(frame, _names(target))
    values = read_target(target, task)
    values = Target(values.values.cpu(), values.labels)
    check_alignment(frame, target, len(values.values))
    present = values.present.nonzero()[:, 0]
    if dropped := len(frame) - len(present):
        warn(f"Dropped {counted(dropped, 'row')} without a target.")
    return frame.iloc[present.numpy()], values.rows(present)


def _split(
    rows: int, codes: Tensor | None, validation: float, test: float, seed: int
) -> dict[str, Tensor]:
    order = torch.randperm(rows, generator=make_generator(seed, "split", torch.device("cpu")))
    if codes is not None:
        # Spread each class evenly along the order, so that every stretch of it is in proportion.
        by_class = order[codes[order].argsort(stable=True)]
        counts = codes.bincount()
        seat = torch.arange(rows) - (counts.cumsum(0) - counts)[codes[by_class]]
        order = by_class[((seat.float() + 0.5) / counts[codes[by_class]]).argsort(stable=True)]
    held = [max(1, round(share * rows)) if share else 0 for share in (validation, test)]
    if rows - sum(held) < 2:
        raise ValueError(f"Too few rows: {rows} cannot be split for training. Pass more.")
    parts = order.split([rows - sum(held), *held])
    return {
        name: part.sort().values
        for name, part in zip(("train", "validation", "test"), parts, strict=True)
    }
