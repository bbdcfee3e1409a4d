"""Finding the row of names, and saying what is wrong where there is none."""

import re
from collections import Counter
from collections.abc import Sequence

from knoop_torch.data.cells import plain_number
from knoop_torch.files.layout import Request
from knoop_torch.runtime.messages import warn

Rows = Sequence[Sequence[str]]
_LOOKED_AT = 50
_MEASUREMENT = re.compile(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?|-\d+", re.IGNORECASE)
NO_HEADER = "Pass --header 0 to name the columns x0, x1, ..., or --header N for the line of names."


def find_header(rows: Rows, request: Request, source: str, turned: bool = False) -> int:
    """Return the position of the header among the first rows, which may begin with a title.

    It is the first full-looking row that has an expected name, or else the first such row at all.
    """
    filled = [sum(map(bool, map(str.strip, row))) for row in rows]
    if not any(filled):
        raise ValueError(f"{source} is empty. Pass a table with a header and rows.")
    usual = Counter(sorted(filter(None, filled), reverse=True)).most_common(1)[0][0]
    full = [at for at, count in enumerate(filled) if 2 * count > usual or count == usual - 1 > 0]
    # A title can have the name too, so a row that is as full as the others comes first.
    fullest_first = sorted(full[:_LOOKED_AT], key=lambda at: filled[at] < usual - 1)
    header = next((at for at in fullest_first if has_name(rows[at], request)), None)
    if header is None:
        cells = [cell.strip() for cell in rows[full[0]] if cell.strip()]
        measured = sum(bool(_MEASUREMENT.fullmatch(cell)) for cell in cells)
        if 2 * measured >= len(cells) and not any(row and request.expects(row[0]) for row in rows):
            raise ValueError(
                f"{source} seems to have no header: its first row holds numbers such as "
                f"{cells[0]!r}. {NO_HEADER}"
            )
        return full[0]
    if _is_a_feature(rows[header], [rows[at] for at in full if at != header], request):
        raise ValueError(seems_transposed(rows[header][0], source, turned))
    if _are_data(rows[header]):
        warn(f"{source} may have no header, as its names are numbers in no order. {NO_HEADER}")
    return header


def has_name(row: Sequence[str], request: Request) -> bool:
    """Tell whether a row holds an expected name."""
    return not set(request.expected).isdisjoint(row) or any(map(request.expects, set(row)))


def seems_transposed(name: str, source: str, turned: bool) -> str:
    """Say that a wanted column is a row, in a file that may have been `turned` already."""
    if turned:
        return f"{source} has {name.strip()!r} as a column already. Leave out --transpose."
    return (
        f"{source} seems to be transposed: {name.strip()!r} begins a row, and heads no column. If "
        "each row is a feature, pass --transpose. Otherwise pass --header N for the line of names."
    )


def _is_a_feature(row: Sequence[str], others: Rows, request: Request) -> bool:
    """Tell whether the row is a name and its values, among other rows that begin with a name."""
    cells = [cell.strip() for cell in row[1:] if cell.strip()]
    if len(cells) < 2 or not request.expects(row[0]) or has_name(cells, request):
        return False
    numbers = sum(plain_number(cell.replace(",", ".")) is not None for cell in cells)
    names = [other[0] for other in others if other[0].strip()]
    return (
        (2 * numbers > len(cells) or 2 * len(set(cells)) <= len(cells))
        and len(set(names)) > 0.9 * len(names) > 0
        and 2 * sum(plain_number(name.replace(",", ".")) is None for name in names) > len(names)
    )


def _are_data(row: Sequence[str]) -> bool:
    """Years, wavelengths and positions can be names, but come in order."""
    numbers: list[float] = []
    for cell in filter(str.strip, row):
        if (number := plain_number(cell)) is None:
            return False
        numbers.append(number)
    rising = sorted(set(numbers))
    return numbers not in (rising, rising[::-1])
