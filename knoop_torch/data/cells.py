"""Telling what a column of text holds: numbers, dates, identifiers or categories."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from knoop_torch.runtime.messages import listing, warn

MISSING_MARKS = frozenset(
    {"", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "#null!"}
    | {"#div/0!", "#value!", "#num!", "#ref!", "#name?"}
)
# Among numbers these mean "no value". Among words they can be a category.
MISSING_AMONG_NUMBERS = MISSING_MARKS | {"none", "-", "--", ".", "\u2013", "\u2014"}

ZERO_PADDED = re.compile(r"0[0-9]+")
# A column with at most this number of distinct values is a category, whatever they look like.
FEW_LEVELS = 20
# Beyond this number of changed columns, building a new frame is quicker than replacing each.
_FEW_COLUMNS = 200
# The distinct values that are tested for being dates, and the share of cells that may be strays.
_DATES_TRIED, _STRAY_SHARE = 1000, 0.1
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{4}-(?:0\d|1[012])"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(rf"(?:{_DAY})(?:[ t]{_TIME})?|{_TIME}", re.IGNORECASE)


class StrayCellError(ValueError):
    """A column of numbers has a few cells that are none."""


class Strays:
    """Collects the columns with stray cells, so that one error names them all."""

    def __init__(self) -> None:
        self._errors: list[tuple[str, StrayCellError]] = []

    @contextmanager
    def of(self, name: str) -> Iterator[None]:
        """Hold back such an error from the reading of a column."""
        try:
            yield
        except StrayCellError as error:
            self._errors.append((name, error))

    def check(self) -> None:
        """Raise if there was any."""
        if self._errors:
            (_, first), others = self._errors[0], [name for name, _ in self._errors[1:]]
            more = f" Such cells are also in {listing(others, len(others))}." if others else ""
            raise ValueError(f"{first}{more}")


def is_nested(cells: pd.Series) -> bool:
    """Tell whether a column holds lists, arrays or records."""
    if cells.dtype != object or pd.api.types.infer_dtype(cells) not in ("mixed", "mixed-integer"):
        return False
    return any(isinstance(cell, list | tuple | dict) or getattr(cell, "ndim", 0) for cell in cells)


def mapped(cells: pd.Series, change: Callable[[Any], object]) -> pd.Series:
    """Change each distinct value once. Missing cells become NaN, as do those changed to None."""
    codes, found = pd.factorize(cells.to_numpy(dtype=object))
    values = [np.nan if (value := change(cell)) is None else value for cell in found]
    changed = np.array([*values, np.nan], dtype=object)[codes]
    return pd.Series(changed, cells.index, object, cells.name)


def with_cells(frame: pd.DataFrame, columns: Mapping[int, Any]) -> pd.DataFrame:
    """Put other cells in the columns at some places. The frame that is given may change too."""
    if len(columns) <= _FEW_COLUMNS:
        for at, cells in columns.items():
            frame.isetitem(at, cells)
        return frame
    # Each change in place takes a pass over all columns.
    parts = {at: columns.get(at, cells) for at, (_, cells) in enumerate(frame.items())}
    joined = pd.DataFrame(parts, frame.index, copy=False)
    joined.columns = frame.columns
    return joined


def place(cells: pd.Series) -> str:
    """Say where the first of these cells is, as 'line 7' or 'row 5'."""
    return f"{cells.index.name or 'row'} {cells.index[0]}"


def as_text(cells: pd.Series) -> pd.Series:
    """Return trimmed Python strings, with NaN where a cell is missing or blank."""
    if pd.api.types.infer_dtype(cells) == "string":
        return mapped(cells, lambda cell: cell.strip() or None)
    text = cells.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
    return text.astype(object).mask(text == "")


def are_dates(text: pd.Series) -> bool:
    """Tell whether nearly all distinct values are dates or times of day."""
    values = text.dropna().unique()[:_DATES_TRIED]
    return sum(bool(_DATE.fullmatch(value)) for value in values) > (1 - _STRAY_SHARE) * len(values)


def are_identifiers(text: pd.Series) -> bool:
    """Tell whether the values repeat too seldom to be categories."""
    distinct, filled = text.nunique(), text.count()
    return bool(distinct == filled > 2 or distinct > max(FEW_LEVELS, filled / 2))


def numbers_in_text(cells: pd.Series, subject: str, remedy: str) -> pd.Series | None:
    """Return the column as float64 if it holds numbers, and None if it holds words.

    Numbers with a few stray words raise a ValueError, as either reading could be wrong.
    """
    text = mapped(as_text(cells), lambda c: None if c.casefold() in MISSING_AMONG_NUMBERS else c)
    parsed = mapped(text, plain_number).astype(float)
    words = text[text.notna() & parsed.isna()]
    if words.empty:
        return parsed
    if 2 * len(words) >= text.count() and parsed.nunique() <= max(FEW_LEVELS, words.nunique()):
        return None
    if len(words) >= max(3, _STRAY_SHARE * text.count()):
        if words.nunique() > FEW_LEVELS and are_identifiers(text):
            return None
        if text.nunique() <= FEW_LEVELS:
            warn(f"{subject} mixes numbers with words like {words.iloc[0]!r}: read as categories.")
            return None
    cause = f"{subject} holds numbers, but {place(words)} has {words.iloc[0]!r}"
    raise StrayCellError(f"{cause}. {remedy}")


def plain_number(cell: str) -> float | None:
    """Return the value of a number as a program prints it, and None for any other text."""
    try:
        return float(cell) if cell.isascii() and "_" not in cell else None
    except ValueError:
        return None
