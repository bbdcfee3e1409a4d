"""The first lines of a text table, from which its form is judged."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from knoop_torch.files.lines import Row, each_line, records, split_plainly

_MOST_LINES, _FEWEST_LINES, _ENOUGH_BYTES = 300, 6, 2**19
_LAST_COMMENTS = 5
_PREAMBLE = re.compile(rb"(?:(?:##|[#%][ \t]|//|#?\r?(?=\n))[^\n]*\n)*")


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
