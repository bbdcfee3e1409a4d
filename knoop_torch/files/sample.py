"""The names of a text table, and what its first rows show of each column."""

import re
from dataclasses import dataclass
from itertools import chain, filterfalse

from knoop_torch.data.cells import MISSING_AMONG_NUMBERS, ZERO_PADDED, plain_number
from knoop_torch.data.numerals import BARE
from knoop_torch.files.dialect import DELIMITERS, Head, usual_width
from knoop_torch.files.header import find_header, has_name
from knoop_torch.files.layout import Layout, Request
from knoop_torch.files.lines import Row, is_comment, records
from knoop_torch.runtime.messages import warn

_MARK = re.compile(r"(?:#+|%|//)\s")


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
        rows = head.split(delimiter)
        if layout.header == 0:
            width = usual_width(rows)
            rows.insert(0, (head.first + head.comments - 1, [f"x{at}" for at in range(width)]))
        elif layout.header is None:
            rows = _commented_header(head, delimiter, rows, request) + rows
            rows = rows[
                find_header([cells for _, cells in rows], request, source, layout.transpose) :
            ]
        (line, names), *rest = rows or [(0, [])]
        body = [c for _, c in rest if c and not is_comment(c, len(names), delimiter)]
        if not any(map(any, body)) and not (request.every_row and rest):
            raise ValueError(f"{source} has no rows below its header. Pass a table with data.")
        text = head.lines[max(0, line - head.first - "".join(names).count("\n"))]
        if layout.header:
            names = _names_in(text, delimiter, usual_width(rest)) or names
        quoted = text.startswith('"')
        return cls(_with_row_names(names, body, quoted, source), line, body, quoted)

    def kinds(self, mark: str | None) -> tuple[set[int], set[int]]:
        """Return the columns that have a word or a code like 007, and those with numbers only."""
        plain = plain_number if mark != "," else _with_comma
        cells = set(filterfalse(BARE[mark or "."].fullmatch, chain.from_iterable(self.rows)))
        others = {cell for cell in cells if plain(cell) is None or cell.lower() == "nan"}
        gaps = {cell for cell in others if cell.strip().casefold() in MISSING_AMONG_NUMBERS}
        text = (others - gaps) | set(filter(ZERO_PADDED.fullmatch, cells))
        wordy = [row for row in self.rows if not text.isdisjoint(row)]
        words = {at for row in wordy for at, cell in enumerate(row) if cell in text}
        waiting = set(range(len(self.names))) - words
        for row in self.rows:
            waiting = {at for at in waiting if at >= len(row) or row[at] in gaps}
        return words, set(range(len(self.names))) - words - waiting


def _commented_header(head: Head, delimiter: str, rows: list[Row], request: Request) -> list[Row]:
    """Return the last comment that is as wide as the table, unless a row is the likelier header."""
    width, fitting = usual_width(rows), []
    for line, text in enumerate(head.lines[: head.comments], head.first):
        # NumPy writes the header as it is given, with whatever delimiter.
        splits = (_names_in(text, other, width) for other in dict.fromkeys(delimiter + DELIMITERS))
        if names := next((names for names in splits if len(names) == width), None):
            fitting.append((line, names))
    first = next((cells for _, cells in rows if any(cells)), [])
    numbers = any(plain_number(cell) is not None for cell in first)
    named = [row for row in fitting if has_name(row[1], request)]
    if has_name(first, request):
        return named[-1:] if numbers else []
    return named[-1:] or (fitting[-1:] if numbers else [])


def _names_in(line: str, delimiter: str, width: int) -> list[str]:
    """Split a header without the "# " that NumPy puts first, but with that of "# of rooms"."""
    if not (mark := _MARK.match(line)):
        return []
    whole, bare = (
        next(records([text.strip()], delimiter), (0, []))[1] for text in (line, line[mark.end() :])
    )
    counts = re.match(r"# of |%", line.lower()) or any(name.startswith("#") for name in whole[1:])
    return whole if len(whole) == width and (counts or len(bare) != width) else bare


def _with_row_names(
    names: list[str], body: list[list[str]], quoted: bool, source: str
) -> list[str]:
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
    numbers = [number for cell in firsts if (number := plain_number(cell)) is not None]
    if not quoted and numbers != sorted(numbers):
        warn(
            f"{source} has one more cell in its rows than names in its header, so the first was "
            "taken for a row's name. If it is not, add the missing name or pass --delimiter."
        )
    return ["", *names]


def _with_comma(cell: str) -> float | None:
    return None if "." in cell else plain_number(cell.replace(",", "."))
