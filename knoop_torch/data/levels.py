"""The levels of a category, and finding them again in a later table."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from knoop_torch.data.cells import MISSING_MARKS, as_text
from knoop_torch.data.names import folded
from knoop_torch.data.table import MOST_LEVELS

# The codes of cells without an indicator: a known level that needs none, no level, a new one.
OTHER, MISSING, UNSEEN = -1, -2, -3
_WHOLE = re.compile(r"0*(\d+)(?:\.0+)?")


def level_names(cells: pd.Series) -> pd.Series:
    """Return each cell's level as text, with NaN where it has none."""
    if pd.api.types.infer_dtype(cells) == "string":
        return as_text(cells)
    # 3 and 3.0 are one level: a missing cell elsewhere is enough to turn one into the other.
    whole = cells.astype(object).map(
        lambda cell: str(int(cell)) if isinstance(cell, float) and cell.is_integer() else cell
    )
    return as_text(whole)


def choose_levels(text: pd.Series) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the levels that get an indicator, and the others, which share the row of zeros."""
    counts = text.value_counts().sort_index()
    # Of two levels, one indicator says it all.
    levels = counts.index[1:] if len(counts) == 2 else counts.nlargest(MOST_LEVELS).index
    return tuple(sorted(levels)), tuple(sorted(set(counts.index) - set(levels)))


def level_codes(text: pd.Series, levels: Sequence[str], others: Sequence[str] | None) -> np.ndarray:
    """Return each cell's place in `levels`, or OTHER, MISSING or UNSEEN.

    A cell matches the level that it spells, or else the only one that it spells loosely.
    `others` is None for an encoding from before version 3, which did not record them.
    """
    places, found = pd.factorize(text)
    exact = dict.fromkeys(others or (), OTHER) | {level: at for at, level in enumerate(levels)}
    loose: dict[str, int] = {}
    if any(cell not in exact for cell in found):
        for level, code in exact.items():
            key = _loosely(level)
            loose[key] = code if loose.get(key, code) == code else UNSEEN

    def code_of(cell: str) -> int:
        if cell in exact:
            return exact[cell]
        near = loose.get(_loosely(cell), UNSEEN)
        # Beside "aa", the level that was not recorded may well be "Aa". "Male" is hardly one.
        if others is None and _may_be_unrecorded(cell, levels) and (near < 0 or len(cell) < 3):
            return OTHER
        return MISSING if near == UNSEEN and cell.casefold() in MISSING_MARKS else near

    return np.array([*map(code_of, found), MISSING])[places]


def _loosely(level: str) -> str:
    """Drop case and padding, and the zeros that a spreadsheet or pandas adds or takes off."""
    key = folded(level)
    return whole[1] if (whole := _WHOLE.fullmatch(key)) else key


def _may_be_unrecorded(cell: str, levels: Sequence[str]) -> bool:
    """Those were the first of two levels in sorted order, and the rarest of very many."""
    possible = len(levels) == MOST_LEVELS or (len(levels) == 1 and cell < levels[0])
    return possible and cell.casefold() not in MISSING_MARKS
