"""The lines of a text table, and the few that its parser would get wrong."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knoop_torch.data.numerals import is_word

Row = tuple[int, list[str]]

_LONE_RETURN = re.compile(rb"\r(?!\n)")
_LINE_END = re.compile(rb"\r+\n|\r")
_QUOTED_OR_END = re.compile(rb'((?<![^,;|\t \r\n])(?:"[^"]*")+)|\r+\n|\r')


def with_line_feeds(data: bytes) -> bytes:
    """End every line in a line feed. A carriage return within quotes belongs to its cell."""
    if b"\r" not in data or not _LONE_RETURN.search(data):
        return data
    if b'"' not in data or b"\n" not in data:
        return _LINE_END.sub(b"\n", data)
    return _QUOTED_OR_END.sub(lambda found: found[1] or b"\n", data)


def each_line(data: bytes, start: int = 0) -> Iterator[bytes]:
    """Iterate over the lines from the byte `start` on, with their ends."""
    (file := io.BytesIO(data)).seek(start)
    return file


def records(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """Yield each record with the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while True:
        # The limit is global, and by default lower than the cell of a long document.
        limit = csv.field_size_limit(2**31 - 1)
        try:
            cells = next(reader)
        except (StopIteration, csv.Error):
            # A broken line is for the parser to report.
            return
        finally:
            csv.field_size_limit(limit)
        yield first + reader.line_num - 1, cells


def split_plainly(line: str, delimiter: str) -> list[str]:
    """Split a line as if quotes were letters."""
    return line.split() if delimiter == " " else line.rstrip("\r\n").split(delimiter)


def is_comment(cells: list[str], width: int, delimiter: str) -> bool:
    """Tell whether a line below the header is a comment, and not a row that begins with #."""
    if delimiter == " ":
        return cells[0] in ("#", "##")
    return cells[0].startswith(("# ", "##")) and len(cells) != width


@dataclass(frozen=True)
class Lines:
    """UTF-8 text with `width` cells in a row, of which some are `numeric`.

    Lines count from 0 at the byte `start`, which is on line `first` of the file.
    """

    data: bytes
    start: int
    delimiter: str
    width: int
    numeric: Collection[int]
    first: int

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each line begins, and where the last one ends."""
        feeds = np.frombuffer(self.data, np.uint8)[self.start :] == ord("\n")
        unended = [] if self.data[-1:] == b"\n" else [[len(self.data)]]
        return np.concatenate([[self.start], np.flatnonzero(feeds) + self.start + 1, *unended])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def text(self, first: int, count: int = 1) -> str:
        """Return some lines."""
        return self.data[self.starts[first] : self.starts[min(first + count, len(self))]].decode()

    def cells_in(self, first: int, count: int = 1) -> int:
        """Count the cells of the record on these lines. An empty line has none."""
        if not (text := self.text(first, count)).strip(" \r\n"):
            return 0
        if '"' not in text:
            return len(text.split()) if self.delimiter == " " else text.count(self.delimiter) + 1
        return len(next(records([text], self.delimiter), (0, ()))[1])

    def is_row(self, at: int) -> bool:
        """Tell whether a line would be a whole row if its quotes were letters."""
        cells = split_plainly(self.text(at), self.delimiter)
        return len(cells) == self.width > 1 and not any(is_word(cells[n]) for n in self.numeric)

    def stray_quotes(self) -> dict[int, str]:
        """Return the lines with an unpaired quote, properly quoted, if all of them are rows."""
        if not all(map(self.is_row, self._unpaired)):
            return {}
        requoted = {}
        for at in self._unpaired:
            writer = csv.writer(text := io.StringIO(), delimiter=self.delimiter)
            writer.writerow(split_plainly(self.text(at), self.delimiter))
            requoted[at] = text.getvalue()
        return requoted

    def comments(self) -> dict[int, str]:
        """Return the comment lines cut down to their mark, so that none has too many cells."""
        if self.data.find(b"#", self.start) < 0:
            return {}
        places = [found.start() for found in re.finditer(rb"\n#", self.data)]
        if not (places := [at + 1 for at in places if at + 1 >= self.start]):
            return {}
        lines = np.searchsorted(self.starts, places)
        quoted = np.searchsorted(self._unpaired, lines) % 2
        return {
            int(at): "#\n"
            for at, within in zip(lines, quoted, strict=True)
            if not within
            and is_comment(split_plainly(self.text(at), self.delimiter), self.width, self.delimiter)
            and self.cells_in(at) != self.width * (self.delimiter != " ")
        }

    def replaced(self, lines: Mapping[int, str]) -> "Lines":
        """Return the text with other lines in the place of some."""
        if not lines:
            return self
        parts, done = [], 0
        for at in sorted(lines):
            parts += [self.data[done : self.starts[at]], lines[at].encode()]
            done = self.starts[at + 1]
        return replace(self, data=b"".join([*parts, self.data[done:]]))

    @cached_property
    def _unpaired(self) -> list[int]:
        body = each_line(self.data, self.start)
        return [at for at, line in enumerate(body) if line.count(b'"') % 2]
