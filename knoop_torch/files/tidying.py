"""Dropping what is in a file but is not data: blank rows, notes, totals, an unnamed index."""

import re
import unicodedata

import numpy as np
import pandas as pd

from knoop_torch.data.cells import MISSING_MARKS
from knoop_torch.data.names import folded
from knoop_torch.runtime.messages import counted, listing, warn

_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?|\.\.\.\d+)?")
_GUARDED = re.compile(r"^'(?=[-=+@])")
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
_LONGEST_FOOTER = 20


def tidy(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """Return the data rows and columns, under trimmed names."""
    names = [trimmed(str(name)) for name in frame.columns]
    blank, remarks = _other_rows(frame, names)
    if remarks.any():
        warn(
            f"{source}: skipped {counted(int(remarks.sum()), 'row')} of notes, totals or repeated "
            f"names, at {frame.index.name} {listing(frame.index[remarks].tolist())}."
        )
    frame = frame.loc[~(blank | remarks)]
    kept: list[int] = []
    for at, name in enumerate(names):
        if _UNNAMED.fullmatch(name):
            cells = frame.iloc[:, at]
            if cells.isna().all() or (not kept and _is_index(cells)):
                continue
            names[at] = f"column {at + 1}"
        kept.append(at)
    return frame.set_axis(names, axis=1).iloc[:, kept]


def trimmed(text: str) -> str:
    """Remove padding, and the apostrophe that keeps a spreadsheet from running a cell."""
    return _GUARDED.sub("", unicodedata.normalize("NFC", text).strip())


def _other_rows(frame: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return which rows are blank, and which are comments, repeated names or a footer."""
    filled = frame.notna().to_numpy()
    count, first = filled.sum(axis=1), int(filled.any(axis=0).argmax())
    leading = np.array([folded(str(cell)) for cell in frame.iloc[:, first]], dtype=object)
    blank = count <= (leading == "")
    alone = (count == 1) & filled[:, first] & ~blank
    remarks = np.zeros(len(frame), dtype=bool)
    for at in alone.nonzero()[0]:
        remarks[at] = leading[at].startswith("#") and leading[at] not in MISSING_MARKS
    for at in (leading == folded(names[first])).nonzero()[0]:
        cells = frame.iloc[at].astype(object).fillna("")
        remarks[at] = [folded(str(cell)) for cell in cells] == list(map(folded, names))
    for at in reversed((~blank).nonzero()[0][-_LONGEST_FOOTER:]):
        total = leading[at].rstrip(":") in _TOTALS and (leading == leading[at]).sum() == 1
        if not (total or remarks[at] or (alone[at] and len(names) > 2)):
            break
        remarks[at] = True
    return blank, remarks


def _is_index(cells: pd.Series) -> bool:
    """Row names are unique. Row numbers are whole, and repeat if tables were stacked."""
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.isna().any():
        return bool(cells.is_unique)
    return bool((numbers % 1 == 0).all() and cells.nunique() > len(cells) / 20)
