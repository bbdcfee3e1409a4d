"""Reading a table for training or prediction, and splitting its rows."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from knoop_torch.data.arrays import as_matrix, is_frame
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.frames import as_pandas
from knoop_torch.data.intake import Declared, read_rows
from knoop_torch.data.names import find_columns
from knoop_torch.data.splits import dependent_parts
from knoop_torch.data.targets import Target
from knoop_torch.files.layout import Layout
from knoop_torch.files.reading import read_file, split_target, without_columns
from knoop_torch.runtime.messages import counted, warn
from knoop_torch.runtime.seeding import make_generator

_PARTS = ("train", "validation", "test")


def as_frame(
    table: Any,
    layout: Layout,
    expected: Sequence[str],
    exclude: Sequence[str] = (),
    others: bool = True,
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """Return a file, a frame or a matrix as a pandas frame."""
    if isinstance(table, str | os.PathLike):
        return read_file(table, layout, expected, exclude, others, labels)
    if is_frame(table):
        return without_columns(as_pandas(table), exclude)
    values = as_matrix(table, "The table").to_dense().cpu().double().numpy()
    return without_columns(pd.DataFrame(values).add_prefix("x"), exclude)


def read_training_table(
    table: Any, target: Any, exclude: Any, task: str, declared: Declared, layout: Layout
) -> tuple[pd.DataFrame, Target, RowFacts]:
    """Return the features, the target and the facts of the rows that have a target and a weight."""
    named = isinstance(target, str | list | tuple) and all(
        isinstance(n, str) for n in _names(target)
    )
    from_file = isinstance(table, str | os.PathLike)
    named = named and (from_file or isinstance(target, str) or len(target) != table.shape[0])
    labels = [name for role, name in declared.columns.items() if role == "clusters"]
    frame = as_frame(table, layout, _names(target) if named else (), _names(exclude), True, labels)
    if named:
        frame, target = split_target(frame, _names(target))
    places = find_columns([*declared.columns.values()], list(map(str, frame.columns)))
    cells = {role: frame.iloc[:, at] for role, at in zip(declared.columns, places, strict=True)}
    values, facts, notes = read_rows(frame, target, task, replace(declared, **cells))
    values = replace(values, values=values.values.cpu())
    if dropped := int((~values.present).sum()):
        notes.append(f"Dropped {counted(dropped, 'row')} without a target.")
    for note in notes:
        warn(note)
    rows = facts.counting(values.present).nonzero()[:, 0]
    features = [at for at in range(frame.shape[1]) if at not in places]
    return frame.iloc[rows.numpy(), features], values.rows(rows), facts.rows(rows)


def split_rows(
    rows: int, codes: Tensor | None, facts: RowFacts, validation: float, test: float, seed: int
) -> dict[str, Tensor]:
    """Return the rows of each part: classes in proportion, clusters whole, a series in order."""
    generator = make_generator(seed, "split", torch.device("cpu"))
    held = [max(1, round(share * rows)) if share else 0 for share in (validation, test)]
    if rows - sum(held) < 2:
        raise ValueError(f"Too few rows: {rows} cannot be split for training. Pass more.")
    sizes = [rows - sum(held), *held]
    if facts.dependent:
        parts = dependent_parts(facts, [size / rows for size in sizes], codes, generator)
        return {name: (parts == at).nonzero()[:, 0] for at, name in enumerate(_PARTS)}
    order = torch.randperm(rows, generator=generator)
    if codes is not None:
        # Spread each class evenly along the order, so that every stretch of it is in proportion.
        by_class = order[codes[order].argsort(stable=True)]
        counts = codes.bincount()
        seat = torch.arange(rows) - (counts.cumsum(0) - counts)[codes[by_class]]
        order = by_class[((seat.float() + 0.5) / counts[codes[by_class]]).argsort(stable=True)]
    return {name: part.sort().values for name, part in zip(_PARTS, order.split(sizes), strict=True)}


def _names(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(value)
