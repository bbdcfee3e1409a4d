"""Letting pandas parse the rows of a text table, piece by piece on several threads."""

import io
import warnings
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import pandas as pd
import torch

from knoop_torch.data.cells import MISSING_AMONG_NUMBERS, mapped
from knoop_torch.files.lines import Lines

# Each piece costs some time for each column, so a wide table gets fewer pieces.
_PIECE_BYTES, _PIECE_BYTES_FOR_A_COLUMN = 2**23, 2**14
# Put before text while it is parsed, so that NA stays a word there. To give pandas the marks for
# each column apart would take longer than the parsing of a wide table.
_SHIELD = "_"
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
            pieces = list(pool.map(lambda cut: self._piece(lines, *cut), pairwise(cuts)))
            frame = pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True)
        for at in self.text:
            frame.isetitem(at, mapped(frame[at], lambda cell: cell[1:] or None))
        return frame

    def _piece(self, lines: Lines, start: int, end: int) -> pd.DataFrame:
        words = {*MISSING_AMONG_NUMBERS, *self.missing}
        spellings = {spelled for w in words for spelled in (w, w.upper(), w.capitalize())}
        return pd.read_csv(
            _Window(memoryview(lines.data)[start:end]),
            sep=lines.delimiter,
            header=None,
            names=range(self.width),
            index_col=False,
            converters=dict.fromkeys(self.text, _SHIELD.__add__),
            decimal=self.mark,
            keep_default_na=False,
            na_values=[*spellings, "NaN"],
            skipinitialspace=lines.data.find(b" ", start, end) >= 0,
            skip_blank_lines=False,
            low_memory=False,
            **({} if _parses_exactly() else {"float_precision": "round_trip"}),
        )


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
