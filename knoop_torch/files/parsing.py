"""Letting pandas parse the rows of a text table, piece by piece on several threads.

On one thread, reading would take more than twice as long as a plain `read_csv`.
"""

import io
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from itertools import count

import numpy as np
import pandas as pd
import torch

from knoop_torch.data.cells import MISSING_AMONG_NUMBERS, with_cells
from knoop_torch.files.lines import Lines

# Each piece costs some time for each column, so a wide table gets fewer pieces.
_PIECE_BYTES, _PIECE_BYTES_FOR_A_COLUMN = 2**23, 2**14
# In a text column, each distinct cell is parsed to a code from here on, and mapped back later. That
# keeps pandas from taking the word NA for a gap, and is faster than per-column `na_values`.
_FIRST_CODE = 2**52 + 1
ParserFault = (pd.errors.ParserError, pd.errors.ParserWarning)


@dataclass(frozen=True)
class Parser:
    """Reads `width` columns: those in `text` as typed, the others as numbers where they are.

    Among numbers, the usual marks and the `missing` words are NaN at once, which is the fast way.
    """

    width: int
    mark: str
    text: Collection[int]
    missing: Collection[str]

    def parse(self, lines: Lines, whole: bool = False) -> pd.DataFrame:
        """Return a row for each record. Pieces end at line ends, so a cell that spans one fails."""
        data = lines.data
        step = len(data) if whole else max(_PIECE_BYTES, _PIECE_BYTES_FOR_A_COLUMN * self.width)
        ends = (data.find(b"\n", at) + 1 for at in range(lines.start + step, len(data), step))
        cuts = sorted({lines.start, *filter(None, ends), len(data)})
        with warnings.catch_warnings(), ThreadPoolExecutor(torch.get_num_threads()) as pool:
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.filterwarnings("ignore", "The behavior of DataFrame concatenation")
            pieces = list(pool.map(partial(self._piece, lines), cuts, cuts[1:]))
            return pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True)

    def _piece(self, lines: Lines, start: int, end: int) -> pd.DataFrame:
        codes: dict[int, dict[str, int]]
        codes = {at: defaultdict(count(_FIRST_CODE).__next__) for at in self.text}
        words = {*MISSING_AMONG_NUMBERS, *self.missing}
        spellings = {spelled for w in words for spelled in (w, w.upper(), w.capitalize())}
        frame = pd.read_csv(
            _Window(memoryview(lines.data)[start:end]),
            sep=lines.delimiter,
            header=None,
            names=range(self.width),
            index_col=False,
            converters={at: found.__getitem__ for at, found in codes.items()},
            decimal=self.mark,
            keep_default_na=False,
            na_values=[*spellings, "NaN"],
            skipinitialspace=lines.data.find(b" ", start, end) >= 0,
            skip_blank_lines=False,
            low_memory=False,
            **({} if _parses_exactly() else {"float_precision": "round_trip"}),
        )
        text = {}
        for at, found in codes.items():
            cells = np.array([cell or np.nan for cell in found], dtype=object)
            places = frame[at].to_numpy(dtype=np.int64) - _FIRST_CODE
            text[at] = pd.Series(cells[places], frame.index, object, copy=False)
        return with_cells(frame, text)


class _Window:
    """Some bytes as a file. pandas would copy a `BytesIO`'s, decode them and encode them again."""

    def __init__(self, data: memoryview) -> None:
        self._rest = data

    def read(self, size: int | None = None) -> bytes:
        """Return the next bytes."""
        taken = bytes(self._rest[:size])
        self._rest = self._rest[len(taken) :]
        return taken

    def __iter__(self) -> Iterator[bytes]:
        return iter(io.BytesIO(self.read()))


@cache
def _parses_exactly() -> bool:
    """Older versions of pandas drop digits unless they are asked not to."""
    number = "0.00012345678901234567"
    return bool(pd.read_csv(io.StringIO(number), header=None).iloc[0, 0] == float(number))
