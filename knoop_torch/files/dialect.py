"""The first lines of a text table, and the delimiter and decimal mark that they show."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from knoop_torch.data.numerals import evident_mark, is_number
from knoop_torch.files.header import has_name
from knoop_torch.files.layout import Request
from knoop_torch.files.lines import Row, each_line, records, split_plainly

_MOST_LINES, _FEWEST_LINES, _ENOUGH_BYTES = 300, 6, 2**19
_LAST_COMMENTS = 5
_PREAMBLE = re.compile(rb"(?:(?:##|[#%][ \t]|//|#?\r?(?=\n))[^\n]*\n)*")
# In order of preference: a file with tabs or semicolons may well have commas in its cells.
DELIMITERS = "\t;|, "
# For a file of one column: the unit separator, which nobody types.
_NO_DELIMITER = "\x1f"
_TITLE_LINES, _JUDGED_ROWS, _JUDGED_CELLS = 5, 20, 50


@dataclass(frozen=True)
class Head:
    """The first lines of a file, from the one with the number `first`. Some are `comments`."""

    lines: list[str]
    first: int
    comments: int

    @classmethod
    def of(cls, data: bytes, header: int | None) -> "Head":
        """Take lines from the given header on, or else from near the end of any comments."""
        preamble = 0 if header else _PREAMBLE.match(data)[0].count(b"\n")  # type: ignore[index]
        skipped = header - 1 if header else max(0, preamble - _LAST_COMMENTS)
        lines, size, quotes, comments = [], 0, 0, preamble - skipped if preamble else 0
        for line in islice(each_line(data), skipped, skipped + 10 * _MOST_LINES):
            lines.append(line.decode())
            size, quotes = size + len(line), quotes + line.count(b'"')
            enough = _FEWEST_LINES + comments if size > _ENOUGH_BYTES else _MOST_LINES
            if len(lines) >= enough and not quotes % 2:
                break
        return cls(lines, skipped + 1, comments)

    def split(self, delimiter: str) -> list[Row]:
        """Return the records below the comments. Rows with a stray quote are left out."""
        lines = self.lines[self.comments :]
        if odd := {at for at, line in enumerate(lines) if line.count('"') % 2}:
            widths = {len(split_plainly(lines[at], delimiter)) for at in {0, *odd}}
            if len(widths) == 1 and 0 not in odd and len(odd) < len(lines) - 1:
                lines = ["\n" if at in odd else line for at, line in enumerate(lines)]
        return list(records(lines, delimiter, self.first + self.comments))


def usual_width(rows: Sequence[Row]) -> int:
    """Return the commonest number of cells."""
    widths = Counter(len(cells) for _, cells in rows if any(cells) or len(cells) > 1)
    return widths.most_common(1)[0][0] if widths else 0


class _Fit(NamedTuple):
    """How well a delimiter splits the first lines, with the weightiest sign first."""

    gives_names: bool
    splits_most: bool
    splits_some: bool
    is_no_space: bool
    share_of_equal_rows: float
    share_of_numbers: float
    width: int


def usual_mark(rows: Sequence[Sequence[str]], delimiter: str) -> str | None:
    """Return the decimal mark of these cells, or None where it could be either."""
    if mark := evident_mark(chain.from_iterable(rows)):
        return mark
    commas = delimiter != "," and any("," in cell for cell in chain.from_iterable(rows))
    return None if delimiter == ";" or commas else "."


def find_delimiter(head: Head, request: Request, source: str) -> str:
    """Choose the delimiter that gives the expected names, even rows, numbers, and more columns."""
    text = "".join(head.lines)
    if not text.strip():
        raise ValueError(f"{source} is empty. Pass a table with a header and rows.")
    if request.every_row and _has_one_column(head, request):
        return _NO_DELIMITER
    if len(found := [d for d in DELIMITERS if d in text]) == 1 and found != [" "]:
        return found[0]
    fits = {delimiter: _fit(head, delimiter, request) for delimiter in found}
    best = max(fits, key=fits.__getitem__, default=None)
    if best is None or not fits[best].splits_some:
        if request.every_row:
            return _NO_DELIMITER
        raise ValueError(
            f"{source} seems to have one column only. If it has more, pass its --delimiter."
        )
    for other, fit in fits.items():
        alike = fit.width == fits[best].width and fit.share_of_equal_rows == 1 and other != " "
        if alike and fit.share_of_numbers == 1 and fits[best].share_of_numbers < 0.5:
            raise ValueError(
                f"{source} has {best!r} between its names, but seems to have {other!r} between its "
                "numbers. Use one for both, or pass the --delimiter."
            )
    return best


def _fit(head: Head, delimiter: str, request: Request) -> _Fit:
    lines = head.split(delimiter)
    rows = [cells for _, cells in lines if any(cells)]
    width = usual_width([row for row in lines if len(row[1]) > 1])
    # R leaves the row names out of the header, and some programs end each row with one more.
    even = [row for row in rows if len(row) > 1 and abs(len(row) - width) <= 1]
    most = 2 * len(even) > len(rows)
    comments = (split_plainly(line, delimiter) for line in head.lines[: head.comments])
    above = [cells for cells in comments if abs(len(cells) - width) <= 1]
    named = most and any(has_name(row, request) for row in [*above, *even[:_JUDGED_ROWS]])
    cells = [c.strip() for row in even[1:_JUDGED_ROWS] for c in row[:_JUDGED_CELLS] if c.strip()]
    numbers = sum(map(is_number, cells))
    equal = sum(len(row) == width for row in rows[1:]) / max(1, len(rows) - 1)
    # Any text splits at its spaces, so they must give the names, or be the only choice.
    space = delimiter == " "
    return _Fit(
        named, named if space else most, most if space else bool(even), not space,
        round(equal, 1), round(numbers / max(1, len(cells)), 1), width,
    )  # fmt: skip


def _has_one_column(head: Head, request: Request) -> bool:
    """Tell whether the one expected name is a whole line, above rows without R's row names."""
    if len(request.expected) != 1:
        return False
    for line, cells in islice(records(head.lines, _NO_DELIMITER), _TITLE_LINES):
        if cells and request.expects(cells[0]):
            below = next((text for text in head.lines[line:] if text.strip()), "")
            return not re.match(r'"[^"]*"[\t;|, ]', below)
    return False
