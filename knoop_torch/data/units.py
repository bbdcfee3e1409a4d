"""Numbers that are written with their unit, as 73.5 kg or USD 12."""

import re
from collections import Counter
from dataclasses import dataclass

import pandas as pd

from knoop_torch.data.cells import FEW_LEVELS, MISSING_AMONG_NUMBERS, are_identifiers, mapped, place
from knoop_torch.data.numerals import evident_mark, parse
from knoop_torch.runtime.messages import listing

_QUANTITY = re.compile(
    r"(?:(?P<money>USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD)\s?)?(?P<number>[-+\u2212]?[.,]?\d.*?)"
    r"(?:\s?(?P<unit>(?:°|[^\W\d_])(?:[^\W\d_]|[ /.^]){0,11}[23]?))?"
)
# With more endings than this they are part of a code, as in 12ab and 34cd.
_MOST_UNITS = 4
# A longer cell is a sentence, and not worth matching.
_LONGEST = 40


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
