"""How a table's columns and target become a network's numbers, kept as plain values."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from knoop_torch.data.arrays import is_frame
from knoop_torch.data.cells import place, plain_number
from knoop_torch.data.dataset import filling
from knoop_torch.data.frames import Column, as_pandas, encode_frame, schema_of
from knoop_torch.data.levels import OTHER, UNSEEN, level_codes, level_names
from knoop_torch.data.names import find_columns
from knoop_torch.data.scaling import Scaling, check_finite, standardise
from knoop_torch.data.table import Schema
from knoop_torch.data.targets import Label, Target
from knoop_torch.runtime.devices import host_tensor
from knoop_torch.runtime.messages import check_version, counted, listing, warn

VERSION = 3
Given = bool | int | float | str


@dataclass(frozen=True)
class Encoding:
    """The columns with their scaling, and the target's `classes` or else its own scaling.

    The classes of an ordinal target are in their order. A `censored` one is not scaled.
    `labels` are the classes as the user gave them, and `spellings` as a file had them. The words
    that the user named as `missing` in that file are so in later files too.
    """

    columns: list[Column]
    mean: list[float]
    spread: list[float]
    classes: list[Label] | None
    target_mean: list[float]
    target_spread: list[float]
    censored: bool = False
    labels: list[Given] | None = None
    spellings: list[str] | None = None
    missing: list[str] = field(default_factory=list)

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, columns: list[Column], target: Target, classes: list[Label] | None
    ) -> "Encoding":
        """Learn the scaling from training rows."""
        _, features = standardise(encode_frame(frame, columns), schema_of(columns))
        _, outputs = standardise(target.values)
        return cls(
            columns, features.mean.tolist(), features.spread.tolist(),
            classes, outputs.mean.tolist(), outputs.spread.tolist(), target.kind == "survival",
        )  # fmt: skip

    def to_dict(self) -> dict[str, Any]:
        """Return what `from_dict` reads, in values that load without unpickling."""
        return {"version": VERSION, **asdict(self)}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Encoding":
        """Read a stored encoding."""
        fields = dict(fields)
        check_version("The table's encoding", fields.pop("version", None), VERSION)
        return cls([_column(**column) for column in fields.pop("columns")], **fields)

    @property
    def schema(self) -> Schema:
        """Which input column each of the network's inputs comes from."""
        return schema_of(self.columns)

    @property
    def class_names(self) -> list[str]:
        """Each class as text, and none for a target of numbers."""
        return self.spellings or list(map(str, self._labels()))

    def features(self, frame: pd.DataFrame, watched: Sequence[int] = ()) -> Tensor:
        """Encode and scale a frame whose columns are in the order of `columns`.

        A warning names those of the `watched` columns that have unseen levels or filled cells.
        """
        values = encode_frame(frame, self.columns)
        check_finite(values, self.schema)
        self._warn_of_gaps(frame, values, watched)
        return _scaling(self.mean, self.spread).apply(values)

    def aligned(self, frame: pd.DataFrame, needed: Sequence[int]) -> pd.DataFrame:
        """Find the `needed` columns by name. The others become missing, and need not be there."""
        names = [column.name for column in self.columns]
        repeats = (
            [names[:at].count(names[at]) for at in needed] if len(set(names)) < len(names) else None
        )
        found = find_columns([names[at] for at in needed], list(map(str, frame.columns)), repeats)
        chosen = frame.iloc[:, found].set_axis(list(needed), axis=1)
        return chosen.reindex(columns=range(len(names)))

    def targets(self, target: Target) -> Tensor:
        """Return class numbers, or float32 `(rows, outputs)` in standard units and NaN if missing.

        For survival they are the event and the time.
        """
        if self.censored:
            return target.values.float()
        if self.classes is None:
            scaled = _scaling(self.target_mean, self.target_spread).apply(target.values)
            return scaled.masked_fill_(target.values.isnan(), torch.nan)
        labels, codes, _ = target.classes()
        return host_tensor([_place(label, self.classes) for label in labels])[codes]

    def predictions(self, outputs: Tensor) -> np.ndarray:
        """Turn a network's outputs into labels, values in the target's units, or log hazards."""
        outputs = outputs.cpu().double()
        if self.censored:
            return outputs[:, 0].numpy()
        if self.classes is not None:
            return as_array(self._labels())[outputs.argmax(dim=1).numpy()]
        scaling = _scaling(self.target_mean, self.target_spread)
        return (outputs * scaling.spread + scaling.mean).squeeze(1).numpy()

    def _labels(self) -> list[Given]:
        return self.labels or [as_given(label, label) for label in self.classes or ()]

    def _warn_of_gaps(self, frame: pd.DataFrame, values: Tensor, watched: Sequence[int]) -> None:
        if not watched:
            return
        missing = dict(
            zip(self.schema.owners[::-1], values.isnan().sum(0).tolist()[::-1], strict=True)
        )
        filled = {}
        for at in watched:
            column, count = self.columns[at], missing.get(at, 0)
            if column.kind == "category":
                count -= _warn_of_levels(column, level_names(frame.iloc[:, at]))
            # With an input for its gaps, the network has learned what a missing cell means.
            if count and not column.gaps:
                filled[at] = count
        if filled:
            warn(f"The model {filling(filled, self.schema.names)}.")
            if len(empty := frame.index.to_series()[frame.isna().all(axis=1).to_numpy()]):
                warn(
                    f"The table has {counted(len(empty), 'row')} with none of the model's columns, "
                    f"first at {place(empty)}. The prediction there is that for an average row."
                )


def _warn_of_levels(column: Column, text: pd.Series) -> int:
    """Name the levels that training did not see, and return how many cells have one."""
    codes = level_codes(text, column.levels, column.others)
    if len(unseen := text[codes == UNSEEN]):
        warn(
            f"Column {column.name!r} has {counted(len(unseen), 'cell')} with a level that training "
            f"did not see: {listing(list(unseen.unique()))}. Those were treated as missing."
        )
    unrecorded = column.others is None and len(column.levels) == 1
    if unrecorded and len(others := list(text[codes == OTHER].unique())) > 1:
        warn(
            f"Column {column.name!r} had at most one level besides {column.levels[0]!r}, which "
            f"this older model did not record. {counted(int((codes == OTHER).sum()), 'cell')} with "
            f"{listing(others)} were all taken for it. Correct the cells, or train again."
        )
    return len(unseen)


def _column(levels: Sequence[str], others: Sequence[str] | None = None, **fields: Any) -> Column:
    return Column(levels=tuple(levels), others=None if others is None else tuple(others), **fields)


def _place(label: Label, classes: list[Label]) -> int:
    """Find a class, which a checkpoint from before version 3 holds as 7.0 if it is typed 007."""
    for form in (label, plain_number(str(label))):
        if form in classes:
            return classes.index(form)
    raise ValueError(
        f"The target has the class {label!r}, which the checkpoint was not trained with. Pass the "
        "table that it was trained on, or train anew."
    )


def _scaling(mean: list[float], spread: list[float]) -> Scaling:
    centre, width = host_tensor([mean, spread], dtype=torch.float64)
    return Scaling(centre, width, 0 * centre)


def first_cells(y: Any, rows: Tensor) -> list[Any]:
    """Return the cells at `rows` of a target of one column, in whatever container it came."""
    if isinstance(y, Tensor):
        return y.detach().to_dense().reshape(-1)[rows.to(y.device)].tolist()
    if is_frame(y):
        y = as_pandas(y).iloc[:, 0]
    if isinstance(y, pd.Series | pd.Categorical):
        y = y.astype(object)
    elif hasattr(y, "to_list"):
        y = y.to_list()
    cells = np.asarray(y.toarray() if hasattr(y, "toarray") else y, dtype=object).reshape(-1)
    return [cell.item() if hasattr(cell, "item") else cell for cell in cells[rows.numpy()]]


def as_given(cell: Any, label: Label) -> Given:
    """Return a class's cell as a plain value that a checkpoint can hold, or else its label."""
    plain = cell if type(cell) in (bool, int, float, str) else label
    return int(plain) if isinstance(plain, float) and plain.is_integer() else plain


def as_array(labels: list[Given]) -> np.ndarray:
    """Return the labels in an array that changes none of them."""
    kinds = {float if type(label) is int else type(label) for label in labels}
    return np.array(labels, dtype=object if len(kinds) > 1 else None)
