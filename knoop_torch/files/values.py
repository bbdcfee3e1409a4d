"""From the text in a file's cells to numbers, truth values, words and missing cells."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from knoop_torch.data.cells import (
    FEW_LEVELS,
    MISSING_MARKS,
    ZERO_PADDED,
    mapped,
    numbers_in_text,
    plain_number,
)
from knoop_torch.data.frames import is_plain
from knoop_torch.data.numerals import BARE, EXACT_DIGITS, is_word, parse, with_numbers
from knoop_torch.files.layout import Layout
from knoop_torch.files.tidying import trimmed

# These marks of a missing cell can also be words: North America, sodium, a null mutant.
WORDLIKE_MARKS = frozenset(mark for mark in MISSING_MARKS if mark[:1].isalpha())
_TRUTH = {"true": True, "false": False}
_CODE = re.compile(r"[A-Z]{2,5}")
_FIRST_CELLS = 300


@dataclass(frozen=True)
class Interpreter:
    """Reads the columns of one file, which has this usual decimal `mark` and may be `guarded`.

    The `remedy` is for a word among numbers.
    """

    layout: Layout
    mark: str | None
    guarded: bool
    remedy: str = "Correct it, or pass --missing WORD, --categorical NAME or --exclude NAME."

    @cached_property
    def codes(self) -> list[float]:
        """The numbers that the user has named as marks of a missing cell."""
        return [code for w in self.layout.missing if (code := parse(w.strip(), ".")) is not None]

    @cached_property
    def _words(self) -> set[object]:
        """Cells that are known to stay as they are. A wide table has the same in every column."""
        return set()

    def as_found(self, cells: pd.Series, is_feature: bool) -> pd.Series:
        """Return numbers or truth values if the column holds them, and else its words."""
        if not is_text(cells):
            return self._without_codes(cells)
        if self._words and cells.dtype == object and self._words.issuperset(cells.to_numpy()):
            return cells
        first = [cell for cell in cells.iloc[:_FIRST_CELLS].tolist() if isinstance(cell, str)]
        padded = any(map(ZERO_PADDED.fullmatch, first))
        simple = (self.layout.decimal or self.mark) == "." and not (padded or self.layout.missing)
        # Python's float also takes 1_000, which is more likely a code.
        if simple and first and all(plain_number(cell) is not None for cell in first):
            with suppress(ValueError, TypeError):
                return _whole_if_typed_so(cells.astype(object).astype(float), first)
        text = self._cleaned(cells, MISSING_MARKS)
        found = text.dropna().unique()
        if len(found) and all(str(cell).casefold() in _TRUTH for cell in found):
            return mapped(text, lambda cell: _TRUTH[str(cell).casefold()]).infer_objects()
        if _are_words(found):
            same = [c for c in found[:FEW_LEVELS] if "'" not in c and c.casefold() not in _TRUTH]
            self._words.update([np.nan, *same])
        else:
            parsed = with_numbers(text, self.layout.decimal, self.mark)
            numbers = numbers_in_text(parsed, f"Column {cells.name!r}", self.remedy)
            if numbers is not None:
                numbers = self._without_codes(numbers)
                codes = padded and all(
                    str(cell).isdigit() for cell in text[numbers.notna()].unique()
                )
                return text.mask(numbers.isna()) if codes else _whole_if_typed_so(numbers, first)
        if is_feature and len(found) and all(_CODE.fullmatch(str(c)) for c in found[:_FIRST_CELLS]):
            return self._cleaned(cells, MISSING_MARKS, but="NA")
        # Dates and durations were objects only because of the marks among them.
        return text if any(isinstance(cell, str) for cell in found) else text.infer_objects()

    def as_levels(self, cells: pd.Series, among_numbers: bool = False) -> pd.Series:
        """Return a category. A mark like NA is a level among words, or also `among_numbers`."""
        if is_text(cells):
            text = self._cleaned(cells, MISSING_MARKS)
            found = text.dropna().unique()
            if among_numbers or any(plain_number(str(cell)) is None for cell in found):
                text = self._cleaned(cells, MISSING_MARKS - WORDLIKE_MARKS)
            cells = text
        return self._without_codes(cells).astype("category")

    def as_labels(self, cells: pd.Series) -> pd.Series:
        """Return a category in which every mark is a missing cell."""
        cells = self._cleaned(cells, MISSING_MARKS) if is_text(cells) else cells
        return self._without_codes(cells).astype("category")

    def _cleaned(self, cells: pd.Series, marks: Collection[str], but: str = "") -> pd.Series:
        given = {word.strip().casefold() for word in self.layout.missing}
        missing = {"", *given, *marks}

        def clean(cell: object) -> object:
            if not isinstance(cell, str):
                return cell
            plain = cell.isascii() and "'" not in cell
            text = cell.strip() if plain else trimmed(cell, self.guarded)
            if (key := text.casefold()) not in missing:
                return text
            return text if text == but != "" and key not in given else None

        return mapped(cells, clean)

    def _without_codes(self, cells: pd.Series) -> pd.Series:
        if not self.codes:
            return cells
        if is_plain(cells.dtype) and not np.isin(cells.to_numpy(), self.codes).any():
            return cells
        return cells.mask(cells.isin(self.codes))


def exact_numbers(cells: pd.Series) -> pd.Series:
    """Return numbers if all cells are short plain ones. 007 and a long identifier stay text."""
    found = [str(cell) for cell in cells.dropna().unique()]
    if not found or not all(
        len(cell) <= EXACT_DIGITS and BARE["."].fullmatch(cell) for cell in found
    ):
        return cells
    if any("." in cell for cell in found):
        return cells.astype(float)
    return cells.astype(float).astype("Int64" if cells.hasnans else np.int64)


def is_text(cells: pd.Series) -> bool:
    """Tell whether a column holds strings or other objects."""
    return cells.dtype.kind == "O" and not isinstance(cells.dtype, pd.CategoricalDtype)


def _are_words(found: np.ndarray) -> bool:
    """Tell from the first distinct cells that a column is text, without parsing all of them."""
    first = found[:_FIRST_CELLS]
    words = [cell for cell in first if is_word(cell) and plain_number(cell) is None]
    return len(words) == len(first) and (len(found) == len(first) > 0 or len(words) > FEW_LEVELS)


def _whole_if_typed_so(numbers: pd.Series, first: list[str]) -> pd.Series:
    """Give integers where pandas would, so that they are written as such again."""
    if first and all(cell.strip().lstrip("+-").isdigit() for cell in first):
        values = numbers.to_numpy()
        if (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
            return numbers.astype(np.int64)
    return numbers
