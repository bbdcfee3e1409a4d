"""Dropping what is in a file but is not data: blank rows, notes, totals, an unnamed index."""

import re
import unicodedata

import numpy as np
import pandas as pd

from knoop_torch.data.cells import place
from knoop_torch.data.names import folded
from knoop_torch.data.numerals import is_word
from knoop_torch.files.escapes import unguarded
from knoop_torch.files.layout import Cells, Request
from knoop_torch.runtime.messages import counted, listing, warn

_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?|\.\.\.\d+)?")
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
_LONGEST_FOOTER = 20
# A few columns rule out nearly all rows as blank, at a small part of the cost of all columns.
_FIRST_LOOK = 8


def tidy(cells: Cells, request: Request, source: str) -> pd.DataFrame:
    """Return the data rows and columns, under trimmed names."""
    frame = cells.frame
    names = [trimmed(str(name), cells.by_hand) for name in frame.columns]
    unnamed = [at for at, name in enumerate(names) if _UNNAMED.fullmatch(name)]
    empty = {at for at in unnamed if frame.iloc[:, at].isna().all()}
    if used := [at for at in range(len(names)) if at not in empty]:
        frame = _data_rows(cells, used, names, request, source)
    for at in unnamed:
        names[at] = f"column {at + 1}"
    if used and used[0] in unnamed and not request.wants_text(names[used[0]]):
        index = _is_index(frame.iloc[:, used[0]]) and not request.expects(names[used[0]])
        used = used[index:]
    frame.columns = pd.Index(names, dtype=object)
    return frame if len(used) == len(names) else frame.iloc[:, used].copy()


def trimmed(text: str, guarded: bool) -> str:
    """Remove padding, and the apostrophe that keeps a spreadsheet from running a cell."""
    text = unicodedata.normalize("NFC", text).strip()
    return unguarded(text).strip() if guarded else text


def _data_rows(
    cells: Cells, used: list[int], names: list[str], request: Request, source: str
) -> pd.DataFrame:
    frame = cells.frame
    if request.every_row and not cells.by_hand:
        return frame
    first, bare = frame.iloc[:, used[0]], frame.index.isin(cells.bare)
    # `alone` marks the rows with no cell but the first, and `blank` those without that one too.
    alone = _without_cells(frame, used[1:])
    blank, remarks = alone & first.isna().to_numpy(), np.zeros(len(frame), dtype=bool)
    if first.dtype.kind == "O" and cells.by_hand and len(used) > 1:
        blank[alone] |= np.array([not str(cell).strip() for cell in first[alone]], dtype=bool)
        remarks = _repeated_names(frame, first, names[used[0]], names)
        if request.every_row:
            # Only what cannot be a row is a note: a bare line, or a word in place of a number.
            needed = request.expects(name := names[used[0]]) and not request.wants_text(name)
            remarks |= _notes(first, alone, blank | remarks, bare | needed, spaced=True)
        else:
            remarks |= _notes(first, alone, blank | remarks, np.ones_like(bare), len(used) < 3)
    if remarks.any():
        warn(
            f"{source}: skipped {counted(int(remarks.sum()), 'row')} of notes, totals or repeated "
            f"names, at {frame.index.name} {listing(frame.index[remarks].tolist())}."
        )
    if (unsplit := bare & ~blank & ~remarks).any():
        warn(
            f"{source} has {counted(int(unsplit.sum()), 'line')} without the delimiter, first line "
            f"{frame.index[unsplit][0]}. All cells there but the first are taken as missing."
        )
    if request.every_row:
        after = np.arange(len(frame)) > (~(blank | remarks)).nonzero()[0].max(initial=-1)
        if (within := blank & bare & ~after).any():
            warn(
                f"{source} has {counted(int(within.sum()), 'empty line')} between its rows, first "
                f"line {frame.index[within][0]}. A line without delimiters gets no prediction."
            )
        # Blank rows before a footer only set it apart.
        blank &= bare | (after & (remarks & after).any())
    return frame.loc[~(blank | remarks)].copy() if (blank | remarks).any() else frame


def _without_cells(frame: pd.DataFrame, columns: list[int]) -> np.ndarray:
    none = np.ones(len(frame), dtype=bool)
    for at in columns[:_FIRST_LOOK]:
        none &= frame.iloc[:, at].isna().to_numpy()
    if none.any() and len(columns) > _FIRST_LOOK:
        none[none] = frame.loc[none].iloc[:, columns].isna().all(axis=1).to_numpy()
    return none


def _repeated_names(
    frame: pd.DataFrame, first: pd.Series, name: str, names: list[str]
) -> np.ndarray:
    repeats = first.isin([name, frame.columns[0]]).to_numpy(copy=True)
    if repeats.any():
        rows = frame.loc[repeats].astype(object).to_numpy()
        wanted = list(map(folded, names))
        repeats[repeats] = [
            ["" if pd.isna(cell) else folded(str(cell)) for cell in row] == wanted for row in rows
        ]
    return repeats


def _notes(
    first: pd.Series, alone: np.ndarray, known: np.ndarray, doubtful: np.ndarray, spaced: bool
) -> np.ndarray:
    """Find comment rows and a footer by their `first` cell.

    Only `doubtful` rows can be notes, and `known` ones are dropped already. If `spaced`, a note
    must have several words, as a lone word could be data.
    """
    notes = np.zeros(len(first), dtype=bool)
    for at in (alone & doubtful & ~known).nonzero()[0]:
        notes[at] = is_word(cell := first.iloc[at]) and cell.lstrip().startswith("#")
    for at in reversed((~(known | notes)).nonzero()[0][-_LONGEST_FOOTER:]):
        text = folded(str(cell := first.iloc[at]))
        total = text.rstrip(":") in _TOTALS and (first == cell).sum() == 1
        note = alone[at] and is_word(cell) and (" " in text or not spaced)
        if total and not doubtful[at]:
            warn(f"The row at {place(first.iloc[at:])} looks like a total, but gets a prediction.")
        if not ((total or note) and doubtful[at]):
            break
        notes[at] = True
    return notes


def _is_index(cells: pd.Series) -> bool:
    """Row names are unique. Row numbers are whole, and repeat if tables were stacked."""
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.isna().any():
        return bool(cells.is_unique)
    return bool((numbers % 1 == 0).all() and cells.nunique() > len(cells) / 20)
