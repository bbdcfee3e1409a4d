"""Numeric columns that count or name the rows, and measure nothing."""

import re
from collections.abc import Collection

from torch import Tensor

from knoop_torch.data.table import Schema, Table
from knoop_torch.runtime.messages import listing
from knoop_torch.runtime.sharing import once

# The fewest rows to judge by, and the first rows that rule most columns out quickly.
_FEWEST_ROWS, _FIRST_ROWS = 10, 32
# The share of distinct values that an id has: in the first rows, and in all.
_DISTINCT_AT_FIRST, _DISTINCT = 0.8, 0.95
# Row numbers still fill this share of their range after some rows were filtered out.
_DENSE = 0.5
# A number with these digits in every row is a serial number, and no count or price.
_SERIAL_DIGITS = 8
# A column that is named as an id holds category codes if it has at most this number of values.
_FEW_CODES = 20
# Beyond this number of columns that are permutations of 1 to n, they are ranks and not ids.
_MOST_SHUFFLED = 3
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|#")
_ID_WORDS = frozenset({"id", "uid", "pid", "eid", "identifier", "userid", "seqn", "mrn"})
_COUNTER_WORDS = frozenset({"#", "no", "nr", "number", "index", "idx", "row", "key", "serial"})


def identifier_note(table: Table, keep: Collection[int] = ()) -> str | None:
    """Name the features of a frame that look like row numbers or ids, but for those to keep."""
    return _note(table.values, schema=table.schema, keep=keep)


@once
def _note(values: Tensor, *, schema: Schema, keep: Collection[int]) -> str | None:
    if not schema.named or values.is_sparse or len(values) < _FEWEST_ROWS:
        return None
    first = values[:_FIRST_ROWS].cpu().double().nan_to_num()
    whole = (first == first.round()).all(dim=0)
    distinct = first.sort(dim=0).values.diff(dim=0).count_nonzero(dim=0) >= _DISTINCT_AT_FIRST * (
        len(first) - 1
    )
    reasons = {}
    for column, differs in zip(whole.nonzero()[:, 0].tolist(), distinct[whole], strict=True):
        words = [word.lower() for word in _WORDS.findall(schema.names[schema.owners[column]])]
        if differs or _ID_WORDS.intersection(words):
            reasons[schema.owners[column]] = _reason(values[:, column].cpu().double(), words)
    ranks = sum(reason == "shuffled" for reason in reasons.values()) > _MOST_SHUFFLED
    names = [
        schema.names[at]
        for at, reason in reasons.items()
        if reason and at not in keep and not (ranks and reason == "shuffled")
    ]
    if not names:
        return None
    return (
        f"X seems to hold row numbers or identifiers: {listing(names)}. They were used as numbers, "
        "and can pass for signal if the rows are sorted. Drop them (--exclude NAME), or pass one "
        "that names subjects as clusters."
    )


def _reason(cells: Tensor, words: list[str]) -> str | None:
    cells = cells[~cells.isnan()]
    if len(cells) < _FEWEST_ROWS or (cells != cells.round()).any():
        return None
    count, low, high = len(cells.unique()), float(cells.min()), float(cells.max())
    unique = count >= _DISTINCT * len(cells)
    if _ID_WORDS.intersection(words) and (unique or count > _FEW_CODES):
        return "named"
    if not unique or low < 0:
        return None
    if _COUNTER_WORDS.intersection(words[-1:]):
        return "named"
    if (cells.diff() > 0).all() or (cells.diff() < 0).all():
        return "in order"
    if count >= _DENSE * (high - low + 1) and (count > _FEW_CODES or count == high - low + 1):
        return "shuffled"
    return "serial" if len(f"{low:.0f}") == len(f"{high:.0f}") >= _SERIAL_DIGITS else None
