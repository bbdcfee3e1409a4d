"""Numbers as people write them: decimal commas, thousands separators, signs and units."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from knoop_torch.data.cells import FEW_LEVELS, MISSING_AMONG_NUMBERS, are_identifiers, mapped, place
from knoop_torch.runtime.messages import listing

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
# The significant digits that float64 always holds exactly.
EXACT_DIGITS = 15
_SEPARATORS = {mark: str.maketrans(mark, ".", other + _GAPS) for mark, other in (".,", ",.")}
_QUANTITY = re.compile(
    r"(?:(?P<money>USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD)\s?)?(?P<number>[-+\u2212]?[.,]?\d.*?)"
    r"(?:\s?(?P<unit>(?:°|[^\W\d_])(?:[^\W\d_]|[ /.^]){0,11}[23]?))?"
)
# With more endings than this they are part of a code, as in 12ab and 34cd.
_MOST_UNITS = 4
# A longer cell is a sentence, and not worth matching.
_LONGEST = 40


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


@dataclass(frozen=True)
class Unit:
    """What a column's numbers are written in. A `flaw` is the reason that they cannot be used."""

    name: str
    mark: str
    flaw: str = ""


def find_unit(text: pd.Series) -> Unit | None:
    """Return the unit of a column of quantities. A few, such as 36 and 60 months, are levels."""
    cells = [cell for cell in text.dropna().unique() if not _is_missing(cell)]
    if len(cells) < 3 or sum(bool(_split(cell)[1]) for cell in cells[:50]) <= len(cells[:50]) / 2:
        return None
    parts = dict(zip(cells, map(_split, cells), strict=True))
    mark = evident_mark(number for number, _ in parts.values()) or "."
    strays = [cell for cell, (number, _) in parts.items() if parse(number, mark) is None]
    spelled = Counter(unit for _, unit in parts.values() if unit)
    units = list({_loosely(unit): unit for unit, _ in spelled.most_common()[::-1]}.values())
    if len(units) > _MOST_UNITS or 10 * len(strays) > len(cells):
        return None
    name, seldom_repeat = spelled.most_common(1)[0][0], are_identifiers(text)
    if len(units) == 1 and not strays:
        return Unit(name, mark) if seldom_repeat or len(cells) > FEW_LEVELS else None
    flaw = f"text such as {strays[0]!r} among numbers in {name!r}" if strays else ""
    flaw = flaw or f"numbers in several units: {listing(sorted(units))}"
    return Unit(name, mark, flaw) if seldom_repeat else None


def without_unit(text: pd.Series, unit: Unit, subject: str) -> pd.Series:
    """Return float64 numbers. A cell may lack the unit, but not have another."""
    mark = evident_mark(_split(cell)[0] for cell in text.dropna().unique()) or unit.mark

    def value(cell: str) -> float | None:
        number, name = _split(cell)
        found = parse(number, mark) if _loosely(name) in ("", _loosely(unit.name)) else None
        if found is None and not _is_missing(cell):
            raise ValueError(
                f"{subject} holds numbers in {unit.name!r}, but {place(text[text == cell])} has "
                f"{cell!r}. Convert it to that unit."
            )
        return found

    return mapped(text, value).astype(float)


def _split(cell: str) -> tuple[str, str]:
    parts = _QUANTITY.fullmatch(cell) if len(cell) <= _LONGEST else None
    return (parts["number"], parts["unit"] or parts["money"] or "") if parts else ("", "")


def _loosely(unit: str) -> str:
    """Take kg for KG and day for days, but not milli for mega."""
    name = unit.casefold().rstrip(".")
    name = name.removesuffix("s") if len(name) > 2 else name
    return unit[0] + name[1:] if name.startswith("m") and len(name) < 4 else name


def _is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING_AMONG_NUMBERS
