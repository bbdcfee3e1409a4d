"""Files with a row for each feature: turning their text, and dropping what is no sample."""

import csv
import io
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, islice

import numpy as np

from knoop_torch.data.cells import MISSING_AMONG_NUMBERS
from knoop_torch.data.names import folded, listed_names
from knoop_torch.data.numerals import is_word
from knoop_torch.files.dialect import Head, usual_width
from knoop_torch.files.grid import turned
from knoop_torch.files.layout import Cells
from knoop_torch.files.lines import each_line, records
from knoop_torch.runtime.messages import counted, listing, warn

# The features that are sampled to tell annotation columns from samples.
_FEATURES_SEEN = 300


def transposed(data: bytes, head: Head, delimiter: str, source: str) -> bytes:
    """Swap rows and columns, without comments and titles. The parser is fastest on text."""
    first = head.first + head.comments
    text = (line.decode() for line in islice(each_line(data), first - 1, None))
    rows = [(n, cells) for n, cells in records(text, delimiter, first) if any(cells)]
    width = usual_width(rows)
    table = [(n, cells) for n, cells in rows if len(cells) > 1 or width == 1]
    table = list(dropwhile(lambda row: 2 * len(row[1]) < width, table))
    if table and len(table[0][1]) == width - 1:
        table[0][1].insert(0, "")
    for line, cells in table:
        if (len(cells) < width and any(cells[1:])) or any(cells[width:]):
            raise ValueError(
                f"{source} has {counted(len(cells), 'cell')} on line {line} and {width:,} on most, "
                "so they cannot be matched to samples. Check the quotes there, or the --delimiter."
            )
    writer = csv.writer(result := io.StringIO(), delimiter=delimiter, quoting=csv.QUOTE_ALL)
    writer.writerows(turned([cells for _, cells in table]))
    return result.getvalue().encode()


def without_annotations(
    cells: Cells, exclude: Sequence[str], source: str
) -> tuple[Cells, list[str]]:
    """Drop what were columns of the file: those in `exclude`, and those that describe the features.

    A description has words, and no number, for the features of which most samples have numbers.
    Also returns the other names in `exclude`.
    """
    frame = cells.frame
    if frame.empty or frame.iloc[:, 0].dtype.kind != "O":
        return cells, list(exclude)
    names = [str(name) for name in frame.iloc[:, 0]]
    features = set(map(folded, map(str, frame.columns)))
    wanted = listed_names(exclude, [*names, *features])
    named = set(map(folded, wanted)).intersection(map(folded, names)) - features
    excluded = np.array([folded(name) in named for name in names])
    seen = frame.iloc[:, 1 :: 1 + frame.shape[1] // _FEATURES_SEEN]
    given, words = seen.notna().to_numpy(copy=True), np.zeros(seen.shape, dtype=bool)
    for at in (at for at, dtype in enumerate(seen.dtypes) if dtype.kind == "O"):
        given[:, at] &= [
            folded(str(cell)) not in MISSING_AMONG_NUMBERS for cell in seen.iloc[:, at]
        ]
        words[:, at] = given[:, at] & np.array([*map(is_word, seen.iloc[:, at])], dtype=bool)
    numeric = 2 * words.sum(axis=0) < given.sum(axis=0)
    counts = words[:, numeric].sum(axis=1)
    describing = (counts > 1) & (counts == given[:, numeric].sum(axis=1)) & ~excluded
    if describing.any():
        warn(
            f"{source}: left out {listing([names[at] for at in describing.nonzero()[0]])}, with "
            "words where the samples have numbers. Drop any other column that is no sample with "
            "--exclude NAME."
        )
    rest = [name for name in wanted if folded(name) not in named]
    if not (dropped := describing | excluded).any():
        return cells, rest
    return replace(cells, frame=frame.loc[~dropped].infer_objects()), rest
