"""Telling what a column of text holds: numbers, dates, identifiers or categories."""

import re

import pandas as pd

from knoop_torch.runtime.messages import warn

MISSING_MARKS = frozenset(
    {"", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "#null!"}
    | {"#div/0!", "#value!", "#num!", "#ref!", "#name?"}
)
# Among numbers these mean "no value". Among words they can be a category.
MISSING_AMONG_NUMBERS = MISSING_MARKS | {"none", "-", "--", ".", "\u2013", "\u2014"}

_FEW_LEVELS = 20
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{4}-(?:0\d|1[012])"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(rf"(?:{_DAY})(?:[ t]{_TIME})?|{_TIME}", re.IGNORECASE)


def as_text(cells: pd.Series) -> pd.Series:
    """Return trimmed Python strings, with NaN where a cell is missing or blank."""
    text = cells.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
    return text.astype(object).mask(text == "")


def are_dates(text: pd.Series) -> bool:
    """Tell whether nearly all distinct values are dates or times of day."""
    values = text.dropna().unique()[:1000]
    return sum(bool(_DATE.fullmatch(value)) for value in values) > 0.9 * len(values)


def are_identifiers(text: pd.Series) -> bool:
    """Tell whether the values repeat too seldom to be categories."""
    distinct, filled = text.nunique(), text.count()
    return bool(distinct == filled > 2 or distinct > max(_FEW_LEVELS, filled / 2))


def numbers_in_text(cells: pd.Series, subject: str, remedy: str) -> pd.Series | None:
    """Return the column as float64 if it holds numbers, and None if it holds words.

    Numbers with a few stray words raise a ValueError, as either reading could be wrong.
    """
    text = as_text(cells)
    text = text.mask(text.map(lambda cell: str(cell).casefold() in MISSING_AMONG_NUMBERS))
    parsed = pd.to_numeric(text, errors="coerce").astype(float)
    words = text[text.notna() & parsed.isna()]
    if words.empty:
        return parsed
    if 2 * len(words) >= text.count() and parsed.nunique() <= max(_FEW_LEVELS, words.nunique()):
        return None
    if len(words) >= max(3, 0.1 * text.count()):
        if words.nunique() > _FEW_LEVELS and are_identifiers(text):
            return None
        if text.nunique() <= _FEW_LEVELS:
            warn(f"{subject} mixes numbers with words like {words.iloc[0]!r}: read as categories.")
            return None
    place = f"{cells.index.name or 'row'} {words.index[0]}"
    raise ValueError(f"{subject} holds numbers, but {place} has {words.iloc[0]!r}. {remedy}")
