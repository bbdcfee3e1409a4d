"""Reading a table for training or prediction, and splitting its rows."""

import os
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from knoop_torch.data.arrays import as_matrix, column_names, is_frame
from knoop_torch.data.containers import unwrapped
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.frames import as_pandas
from knoop_torch.data.intake import Declared, read_rows
from knoop_torch.data.names import find_columns
from knoop_torch.data.splits import dependent_parts
from knoop_torch.data.targets import Target
from knoop_torch.files.layout import Layout, as_names
from knoop_torch.files.reading import read_file, split_target, without_columns
from knoop_torch.runtime.devices import CPU, host_range
from knoop_torch.runtime.messages import counted, warn
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.training.encoding import Given, as_given, first_cells

_PARTS = ("train", "validation", "test")


@dataclass(frozen=True)
class TrainingTable:
    """The features, the target and the facts of the rows that have a target and a weight.

    They are these `rows` of the target as it was `given`, and as a file had it `typed`.
    """

    frame: pd.DataFrame
    target: Target
    facts: RowFacts
    rows: Tensor
    given: Any
    typed: pd.DataFrame | None

    def class_labels(self) -> tuple[list[Given], list[str] | None]:
        """Return each class as the first of its rows gives it, and as a file spells it there."""
        classes, codes, counts = self.target.classes()
        firsts = self.rows[codes.argsort(stable=True)[counts.cumsum(0) - counts]]
        labels = list(map(as_given, first_cells(self.given, firsts), classes))
        if self.typed is None:
            return labels, None
        cells = zip(first_cells(self.typed, firsts), labels, strict=True)
        return labels, [
            cell.strip() if isinstance(cell, str) else str(label) for cell, label in cells
        ]


def as_frame(table: Any, layout: Layout) -> pd.DataFrame:
    """Return a frame or a matrix as a pandas frame."""
    if layout.transpose:
        raise ValueError("transpose is for files. Pass the frame or matrix transposed, as table.T.")
    if is_frame(table := unwrapped(table)):
        return as_pandas(table)
    values = as_matrix(table, "The table").to_dense().cpu().double().numpy()
    names = column_names(table) or [f"x{at}" for at in range(values.shape[1])]
    return pd.DataFrame(values, columns=names)


def read_training_table(
    table: Any, target: Any, exclude: Any, task: str, declared: Declared, layout: Layout
) -> TrainingTable:
    """Read a file, a frame or a matrix, with the target's names or its values."""
    target = unwrapped(target)
    named = isinstance(target, str) or (
        isinstance(target, list | tuple) and all(isinstance(name, str) for name in target)
    )
    typed = None
    if isinstance(table, str | os.PathLike):
        labels = [name for role, name in declared.columns.items() if role == "clusters"]
        found = read_file(
            table, layout, as_names(target) if named else (), as_names(exclude), labels
        )
        frame, typed = found.frame, found.typed if named else None
    else:
        frame = without_columns(as_frame(table, layout), as_names(exclude))
        named = named and (isinstance(target, str) or len(target) != len(frame))
    if named:
        frame, target = split_target(frame, as_names(target))
    places = find_columns([*declared.columns.values()], list(map(str, frame.columns)))
    cells = {role: frame.iloc[:, at] for role, at in zip(declared.columns, places, strict=True)}
    values, facts, notes = read_rows(frame, target, task, replace(declared, **cells))
    values = replace(values, values=values.values.cpu())
    if dropped := int((~values.present).sum()):
        notes.append(f"Dropped {counted(dropped, 'row')} without a target.")
    for note in notes:
        warn(note)
    rows = facts.counting(values.present).nonzero()[:, 0]
    features = frame.iloc[rows.numpy(), [at for at in range(frame.shape[1]) if at not in places]]
    return TrainingTable(features, values.rows(rows), facts.rows(rows), rows, target, typed)


def split_rows(
    rows: int, codes: Tensor | None, facts: RowFacts, validation: float, test: float, seed: int
) -> dict[str, Tensor]:
    """Return the rows of each part: classes in proportion, clusters whole, a series in order."""
    generator = make_generator(seed, "split", CPU)
    held = [max(1, round(share * rows)) if share else 0 for share in (validation, test)]
    if rows - sum(held) < 2:
        raise ValueError(f"Too few rows: {rows} cannot be split for training. Pass more.")
    sizes = [rows - sum(held), *held]
    if facts.dependent:
        parts = dependent_parts(facts, [size / rows for size in sizes], codes, generator)
        return {name: (parts == at).nonzero()[:, 0] for at, name in enumerate(_PARTS)}
    order = torch.randperm(rows, generator=generator, device="cpu")
    if codes is not None:
        # Spread each class evenly along the order, so that every stretch of it is in proportion.
        by_class = order[codes[order].argsort(stable=True)]
        counts = codes.bincount()
        seat = host_range(rows) - (counts.cumsum(0) - counts)[codes[by_class]]
        order = by_class[((seat.float() + 0.5) / counts[codes[by_class]]).argsort(stable=True)]
    return {name: part.sort().values for name, part in zip(_PARTS, order.split(sizes), strict=True)}
