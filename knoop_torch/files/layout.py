"""What the user may say about a file, and finding its header when they have not."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from knoop_torch.data.names import folded
from knoop_torch.runtime.messages import check_choice, check_integer

_LOOKED_AT = 50
_MEASUREMENT = re.compile(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?|-\d+", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """How to read a table file. Whatever is left at None is detected.

    Args:
        encoding: The text encoding, such as cp1251.
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark: "." or ",".
        header: The line that holds the column names, counted from 1, or 0 if there is none.
        sheet: The name of the worksheet.
        missing: Further words that mark a missing cell.
        categorical: Columns to read as categories, whatever they hold.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.header is not None:
            check_integer("header", self.header, 0)
        if self.delimiter not in (None, "tab", "\\t") and len(self.delimiter or "") != 1:
            raise ValueError(
                f"The delimiter must be one character or 'tab', not {self.delimiter!r}."
            )


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str], source: str) -> int:
    """Return the position of the header among the first rows, which may begin with a title.

    It is the first full-looking row that has an `expected` name, or else the first such row at all.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise ValueError(f"{source} is empty. Pass a table with a header and rows.")
    usual = Counter(sorted(filter(None, filled), reverse=True)).most_common(1)[0][0]
    full = [at for at, count in enumerate(filled) if 2 * count > usual or count == usual - 1 > 0]
    names = {folded(name) for name in expected}
    named = [at for at in full[:_LOOKED_AT] if names & {folded(cell) for cell in rows[at]}]
    header = max(named, key=lambda at: (filled[at] >= usual - 1, -at)) if named else full[0]
    cells = [cell.strip() for cell in rows[header] if cell.strip()]
    if not named and 2 * sum(bool(_MEASUREMENT.fullmatch(cell)) for cell in cells) >= len(cells):
        raise ValueError(
            f"{source} seems to have no header: its first row holds numbers such as {cells[0]!r}. "
            "Pass --header 0 to name the columns x0, x1, ..., or --header N for the line of names."
        )
    return header
