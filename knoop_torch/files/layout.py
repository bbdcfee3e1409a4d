"""What the user may say about a file, what a command asks of it, and what a format gives back."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from knoop_torch.data.names import unmarked
from knoop_torch.files.escapes import unguarded
from knoop_torch.runtime.messages import check_choice, check_integer


@dataclass(frozen=True)
class Layout:
    """How to read a table file. Whatever is left at None is detected.

    Args:
        encoding: The text encoding, such as cp1251.
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark: "." or ",".
        header: The line that holds the column names, counted from 1, or 0 if there is none.
        sheet: The name of the worksheet, or of a MATLAB file's struct.
        missing: Further words that mark a missing cell.
        categorical: Columns to read as categories, whatever they hold.
        transpose: Whether the file has a row for each feature, with its name first.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing: Sequence[str] = field(default_factory=list)
    categorical: Sequence[str] = field(default_factory=list)
    transpose: bool = False

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.header is not None:
            check_integer("header", self.header, 0)
        if self.delimiter not in (None, "tab", "\\t") and len(self.delimiter or "") != 1:
            raise ValueError(
                f"The delimiter must be one character or 'tab', not {self.delimiter!r}."
            )
        for name in ("missing", "categorical"):
            object.__setattr__(self, name, as_names(getattr(self, name)))


@dataclass(frozen=True)
class Request:
    """What a command needs of a file.

    The `expected` names show where the header is. Columns of `text` are wanted as they were typed.
    With `every_row` the expected names are features, and otherwise targets.
    """

    expected: Sequence[str] = ()
    text: Sequence[str] = ()
    every_row: bool = False

    def expects(self, cell: str) -> bool:
        """Tell whether a cell of the file is one of the expected names."""
        return _is_among(cell, self._expected)

    def wants_text(self, name: str) -> bool:
        """Tell whether the column of this name is wanted as it was typed."""
        return bool(self.text) and _is_among(name, self._text)

    @cached_property
    def _expected(self) -> set[str]:
        return set(map(unmarked, self.expected))

    @cached_property
    def _text(self) -> set[str]:
        return set(map(unmarked, self.text))


@dataclass(frozen=True)
class Cells:
    """A file's cells under its names, indexed by their line or row, with NaN where there is none.

    `mark` is the file's usual decimal mark, if it has one. `by_hand` formats can hold notes and
    totals, and text that is guarded against spreadsheets. `bare` lines have no delimiter.
    """

    frame: pd.DataFrame
    mark: str | None = "."
    by_hand: bool = False
    bare: Collection[int] = ()

    @classmethod
    def numbered(cls, frame: pd.DataFrame) -> "Cells":
        """Wrap the frame of a format that only programs write."""
        frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
        return cls(frame)


def as_names(value: object) -> list[str]:
    """Return one name, several or none as a list."""
    if value is None:
        return []
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(map(str, value))
    return [str(value)]


def _is_among(cell: str, names: set[str]) -> bool:
    return unmarked(cell) in names or ("'" in cell and unmarked(unguarded(cell.strip())) in names)
