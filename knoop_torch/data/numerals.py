"""Numbers as people write them: decimal commas, thousands separators, units and signs."""

import re
from collections.abc import Iterable

import pandas as pd

from knoop_torch.data.cells import MISSING_AMONG_NUMBERS, mapped

_GAPS = " '\u2019\u00a0\u202f\u2009"
_TYPOGRAPHIC = str.maketrans("\u2212\uff0d\uff0e\uff0c", "--.,")
_CURRENCY = "$€£¥₹"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?[{_CURRENCY}]?\s?(?P<inner>-)?(?P<body>[\d.,][\d.,{_GAPS}]*?"
    rf"(?:[eE][-+]?\d+)?)\s?(?P<unit>[%{_CURRENCY}])?(?P<after>-)?(?(open)\))"
)
_FORMS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
# A number without any dressing or padding, for each decimal mark.
BARE = {mark: re.compile(rf"-?(?:0|[1-9][0-9]*)(?:[{mark}][0-9]+)?") for mark in ".,"}
# float64 holds every number of so many digits.
EXACT_DIGITS = 15
_SEPARATORS = {mark: str.maketrans(mark, ".", other + _GAPS) for mark, other in (".,", ",.")}


def parse(cell: str, mark: str) -> float | None:
    """Return the cell's value with `mark` as the decimal mark, or None if it is no such number."""
    parts = _DRESSED.fullmatch(cell.translate(_TYPOGRAPHIC))
    if not parts or not _FORMS[mark].fullmatch(parts["body"]):
        return None
    try:
        value = float(parts["body"].translate(_SEPARATORS[mark]))
    except ValueError:
        return None
    negative = parts["open"] or parts["inner"] or parts["after"] or parts["sign"] == "-"
    return (-value if negative else value) / (100 if parts["unit"] == "%" else 1)


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number under either decimal mark."""
    return any(parse(cell, mark) is not None for mark in ".,")


def is_word(cell: object) -> bool:
    """Tell whether the cell is text that has no place among numbers, not even as a missing one."""
    if not isinstance(cell, str):
        return False
    return cell.strip().casefold() not in MISSING_AMONG_NUMBERS and not is_number(cell.strip())


def evident_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that most of the cells which allow only one point to, if any do."""
    lead = 0
    for cell in cells:
        if "." in cell or "," in cell or "\uff0e" in cell or "\uff0c" in cell:
            lead += (parse(cell.strip(), ".") is not None) - (parse(cell.strip(), ",") is not None)
            if abs(lead) > 200:
                break
    return "." if lead > 0 else "," if lead < 0 else None


def with_numbers(text: pd.Series, given: str | None, usual: str | None) -> pd.Series:
    """Replace the cells that spell numbers by their values. Other text stays as it is.

    The mark is the user's, or the one evident in the column, or the one `usual` in the file.
    """
    cells = [cell for cell in text.dropna().unique() if isinstance(cell, str)]
    mark = given or evident_mark(cells) or usual
    values = {cell: value for cell in cells if (value := parse(cell, mark or ".")) is not None}
    if mark is None and (unclear := [c for c, value in values.items() if parse(c, ",") != value]):
        raise ValueError(
            f"Column {text.name!r} has {unclear[0]!r}, where the mark may stand for decimals or "
            "for thousands. Pass --decimal . or --decimal , to settle it."
        )
    return mapped(text, lambda cell: values.get(cell, cell)) if values else text
