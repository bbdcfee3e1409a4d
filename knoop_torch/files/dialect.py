"""What the first lines of a text table show: its delimiter, its names, its columns of words."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, filterfalse, islice

from knoop_torch.data.cells import MISSING_AMONG_NUMBERS, ZERO_PADDED, plain_number
from knoop_torch.data.numerals import evident_mark, parse
from knoop_torch.files.header import find_header, has_name
from knoop_torch.files.layout import Layout, Request
from knoop_torch.files.lines import Row, is_comment, records, split_plainly
from knoop_torch.files.text import Text, each_line

# In order of preference: a file with tabs or semicolons may well have commas in its cells.
_DELIMITERS = "\t;|, "
# For a file of one column: the unit separator, which nobody types.
_NO_DELIMITER = "\x1f"
_MOST_LINES, _FEWEST_LINES, _ENOUGH_BYTES = 300, 6, 2**19
_LAST_COMMENTS = 5
_COMMENT_MARKS = ("#", "##", "%", "//")
_SIMPLE = {mark: re.compile(rf"-?(?:0|[1-9][0-9]*)(?:[{mark}][0-9]+)?") for mark in ".,"}
_PREAMBLE = re.compile(rb"(?:(?:##|[#%] |//|#?\r?(?=\n))[^\n]*\n)*")


@dataclass(frozen=True)
class Head:
    """The first lines of a file, from the one with the number `first`. Some are `comments`."""

    lines: list[str]
    first: int
    comments: int

    @classmethod
    def of(cls, data: Text, header: int | None) -> "Head":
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

    def split(self, delimiter: str) -> tuple[list[Row], list[Row]]:
        """Return the comments and the records. Rows with a stray quote are left out."""
        above, lines = self.lines[: self.comments], self.lines[self.comments :]
        comments = [(self.first + at, split_plainly(c, delimiter)) for at, c in enumerate(above)]
        if odd := {at for at, line in enumerate(lines) if line.count('"') % 2}:
            widths = {len(split_plainly(lines[at], delimiter)) for at in {0, *odd}}
            if len(widths) == 1 and 0 not in odd and len(odd) < len(lines) - 1:
                lines = ["\n" if at in odd else line for at, line in enumerate(lines)]
        return comments, list(records(lines, delimiter, self.first + self.comments))


@dataclass(frozen=True)
class Sample:
    """The names, the number of the header's last line, and the first rows below it.

    `quoted` names show a writer that quotes properly.
    """

    names: list[str]
    line: int
    rows: list[list[str]]
    quoted: bool

    @classmethod
    def of(
        cls, head: Head, delimiter: str, layout: Layout, request: Request, source: str
    ) -> "Sample":
        """Find the header, which may be the last of the comments."""
        comments, rows = head.split(delimiter)
        width = _usual_width(rows[1:] if layout.header else rows)
        if layout.header == 0:
            rows.insert(0, (head.first + head.comments - 1, [f"x{at}" for at in range(width)]))
        elif layout.header is None:
            rows = _commented_header(comments, rows, width, request) + rows
            rows = rows[find_header([cells for _, cells in rows], request, source) :]
        (line, names), *rest = rows or [(0, [])]
        body = [c for _, c in rest if c and not is_comment(c, len(names), delimiter)]
        if not any(map(any, body)) and not (request.every_row and rest):
            raise ValueError(f"{source} has no rows below its header. Pass a table with data.")
        text = head.lines[max(0, line - head.first - "".join(names).count("\n"))]
        names = _with_row_names(_unmarked(names, _usual_width(rest), text), body, source)
        return cls(names, line, body, text.startswith('"'))

    def kinds(self, mark: str | None) -> tuple[set[int], set[int]]:
        """Return the columns that have a word or a code like 007, and those with numbers only."""
        plain = plain_number if mark != "," else _with_comma
        cells = set(filterfalse(_SIMPLE[mark or "."].fullmatch, chain.from_iterable(self.rows)))
        others = {cell for cell in cells if plain(cell) is None or cell.lower() == "nan"}
        gaps = {cell for cell in others if cell.strip().casefold() in MISSING_AMONG_NUMBERS}
        text = (others - gaps) | set(filter(ZERO_PADDED.fullmatch, cells))
        wordy = [row for row in self.rows if not text.isdisjoint(row)]
        words = {at for row in wordy for at, cell in enumerate(row) if cell in text}
        waiting = set(range(len(self.names))) - words
        for row in self.rows:
            waiting = {at for at in waiting if at >= len(row) or row[at] in gaps}
        return words, set(range(len(self.names))) - words - waiting


def usual_mark(rows: Sequence[Sequence[str]], delimiter: str) -> str | None:
    """Return the decimal mark of these cells, or None where it could be either."""
    if mark := evident_mark(chain.from_iterable(rows)):
        return mark
    commas = delimiter != "," and any("," in cell for cell in chain.from_iterable(rows))
    return None if delimiter == ";" or commas else "."


def find_delimiter(head: Head, request: Request, source: str) -> str:
    """Choose the delimiter that gives even rows, the expected names, numbers, and more columns."""
    text = "".join(head.lines)
    if not text.strip():
        raise ValueError(f"{source} is empty. Pass a table with a header and rows.")
    if request.every_row and _has_one_column(head, request):
        return _NO_DELIMITER
    if len(found := [d for d in _DELIMITERS if d in text]) == 1 and found != [" "]:
        return found[0]
    scores = {delimiter: _score(head, delimiter, request) for delimiter in found}
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or not any(scores[best][:3]):
        raise ValueError(
            f"{source} seems to have one column only. If it has more, pass its --delimiter."
        )
    return best


def _score(head: Head, delimiter: str, request: Request) -> tuple[float, ...]:
    comments, lines = head.split(delimiter)
    rows = [cells for _, cells in lines if any(cells)]
    usual = _usual_width([row for row in lines if len(row[1]) > 1])
    # R leaves the row names out of the header, and some programs end each row with one more.
    even = [row for row in rows if len(row) > 1 and abs(len(row) - usual) <= 1]
    share = len(even) / max(1, len(rows))
    above = [cells for _, cells in comments if abs(len(cells) - usual) <= 1]
    named = any(has_name(row, request) for row in [*above, *even[:20]])
    cells = [cell.strip() for row in even[1:20] for cell in row[:50] if cell.strip()]
    numbers = sum(any(parse(cell, mark) is not None for mark in ".,") for cell in cells)
    # Any text splits at its spaces, so they must give the names, or be the only choice.
    fit = share if delimiter != " " or (named and share > 0.5) else 0.5 * (share > 0.5)
    exact = sum(len(row) == usual for row in rows[1:]) / max(1, len(rows) - 1)
    return (
        named and fit > 0.5, fit > 0.5, fit > 0, delimiter != " ", round(exact, 1),
        round(numbers / max(1, len(cells)), 1), usual,
    )  # fmt: skip


def _has_one_column(head: Head, request: Request) -> bool:
    """Tell whether the one expected name is a whole line, above rows without R's row names."""
    if len(request.expected) != 1:
        return False
    for line, cells in islice(records(head.lines, _NO_DELIMITER), _LAST_COMMENTS):
        if cells and request.expects(cells[0]):
            below = next((text for text in head.lines[line:] if text.strip()), "")
            return not re.match(r'"[^"]*"[\t;|, ]', below)
    return False


def _usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(cells) for _, cells in rows if any(cells) or len(cells) > 1)
    return widths.most_common(1)[0][0] if widths else 0


def _commented_header(
    comments: list[Row], rows: list[Row], width: int, request: Request
) -> list[Row]:
    """Return the last comment that is as wide as the table, if no row has the names."""
    fitting = [
        row for row in comments if any(row[1]) and width in (len(row[1]), len(_bare(row[1])))
    ]
    first = next((cells for _, cells in rows if any(cells)), [])
    if not fitting or has_name(first, request):
        return []
    named = [row for row in fitting if has_name(row[1], request)]
    return named[-1:] or (fitting[-1:] if any(plain_number(c) is not None for c in first) else [])


def _bare(cells: list[str]) -> list[str]:
    return cells[1:] if cells and cells[0].strip() in _COMMENT_MARKS else cells


def _unmarked(names: list[str], width: int, line: str) -> list[str]:
    """Take off the "# " that NumPy puts before a header, but not that of "# of rooms"."""
    if not line.startswith(_COMMENT_MARKS):
        return names
    if len(names) == width + 1:
        return _bare(names)
    counts = line.lower().startswith("# of ") or any(name.startswith("#") for name in names[1:])
    return names if counts else [names[0].removeprefix("# "), *names[1:]]


def _with_row_names(names: list[str], body: list[list[str]], source: str) -> list[str]:
    """Give a place to the row names that R leaves out of its header."""
    longer = [cells for cells in body if len(cells) == len(names) + 1]
    if 2 * len(longer) <= len(body) or not any(cells[-1].strip() for cells in longer):
        return names
    firsts = [cells[0] for cells in body]
    if len(set(firsts)) < len(firsts) or all((plain_number(cell) or 0) % 1 for cell in firsts[:5]):
        raise ValueError(
            f"{source} has more cells in its rows than names in its header. Add the missing name, "
            "or pass --header or --delimiter."
        )
    return ["", *names]


def _with_comma(cell: str) -> float | None:
    return None if "." in cell else plain_number(cell.replace(",", "."))
