"""CSV and TSV: finding the delimiter and the header, then letting pandas parse the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from knoop_torch.data.names import folded
from knoop_torch.data.numerals import evident_mark
from knoop_torch.files.decoding import read_text
from knoop_torch.files.layout import Layout, find_header
from knoop_torch.runtime.messages import counted, warn

# In order of preference: a file with tabs or semicolons may well have commas in its cells.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS, _SAMPLE_CELLS = 300, 200_000
Row = tuple[int, list[str]]


def read_delimited(
    path: Path, layout: Layout, expected: Sequence[str]
) -> tuple[pd.DataFrame, str | None]:
    """Return the cells, indexed by line, and the decimal mark that is usual in the file."""
    text = read_text(path, layout.encoding)
    delimiter = "\t" if layout.delimiter in ("tab", "\\t") else layout.delimiter
    if declared := re.match(r'"?sep=(.)"?[^\n\w]*\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _find_delimiter(text, path)
    sample = _sample(text, delimiter, layout.header or 0)
    if layout.header is None:
        at = find_header([cells for _, cells in sample], expected, str(path))
    else:
        at = -1 if layout.header == 0 else 0
    body = [cells for _, cells in sample[at + 1 :] if any(cells)]
    if not body:
        raise ValueError(f"{path} has no rows below its header. Pass a table with data.")
    width = Counter(map(len, body)).most_common(1)[0][0]
    skipped, names = sample[at] if at >= 0 else (0, [f"x{place}" for place in range(width)])
    if width == len(names) + 1 and any(cells[-1].strip() for cells in body if len(cells) == width):
        _check_row_names(body, path)
        names = ["", *names]
    names = names + [""] * (max(map(len, body)) - len(names))
    usual = layout.decimal or _usual_mark([cell for cells in body for cell in cells], delimiter)
    as_text = set(map(folded, layout.categorical))
    texts = [place for place, name in enumerate(names) if folded(name) in as_text]
    rest = text.split("\n", skipped)[-1]
    # While the mark is in doubt, all cells are kept as text.
    frame = _parse(
        rest, delimiter, len(names), usual, None if usual is None else texts, path, skipped
    )
    frame.index = pd.Index(frame.index + skipped + 1, name="line")
    if frame.iloc[:, width - 1 :].isna().any(axis=None) or len(names) > width:
        _check_lengths(rest, delimiter, names, skipped, path)
    return frame.set_axis(names, axis=1), usual


def _usual_mark(cells: list[str], delimiter: str) -> str | None:
    """Return the file's decimal mark, or None where it could be either."""
    in_doubt = delimiter == ";" or (delimiter != "," and any("," in cell for cell in cells))
    return evident_mark(cells) or (None if in_doubt else ".")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield each record with the number of its last line."""
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error:
        # An endless cell: the wrong delimiter, or an open quote, which pandas then reports.
        return


def _sample(text: str, delimiter: str, first_line: int = 0) -> list[Row]:
    rows: list[Row] = []
    for line, cells in _rows(text, delimiter):
        if line >= first_line:
            rows.append((line, cells))
        if len(rows) >= _SAMPLE_ROWS or (
            len(rows) >= 30 and len(rows) * len(cells) > _SAMPLE_CELLS
        ):
            break
    return rows


def _find_delimiter(text: str, path: Path) -> str:
    def regularity(delimiter: str) -> float:
        widths = [len(cells) for _, cells in _sample(text, delimiter) if any(cells)]
        usual = Counter(width for width in widths if width > 1).most_common(1)
        # R leaves the row names out of the header, and some programs end each row with one more.
        return (
            sum(w > 1 and abs(w - usual[0][0]) <= 1 for w in widths) / len(widths) if usual else 0
        )

    scores = {delimiter: regularity(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 0.5:
        return best
    if regularity(" ") > 0.5:
        return " "
    if not text.strip():
        raise ValueError(f"{path} is empty. Pass a table with a header and rows.")
    if scores[best]:
        return best
    raise ValueError(f"{path} seems to have one column only. If it has more, pass its --delimiter.")


def _parse(
    text: str,
    delimiter: str,
    width: int,
    mark: str | None,
    texts: list[int] | None,
    path: Path,
    skipped: int,
) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BytesIO(text.encode()),
                sep=delimiter,
                header=None,
                names=range(width),
                index_col=False,
                dtype=object if texts is None else dict.fromkeys(texts, object),
                decimal=mark or ".",
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        cause = re.sub(
            r"(line|row) (\d+)",
            lambda found: f"line {int(found[2]) + skipped + (found[1] == 'row')}",
            str(error).rpartition("error: ")[2].strip(),
        )
        raise ValueError(
            f"{path} cannot be split into columns: {cause}. Check the quotes there, or pass "
            "--delimiter or --header."
        ) from error


def _check_row_names(body: list[list[str]], path: Path) -> None:
    if len({cells[0] for cells in body}) < len(body):
        raise ValueError(
            f"{path} has more cells in its rows than names in its header. Add the missing name, "
            "or pass --header or --delimiter."
        )


def _check_lengths(text: str, delimiter: str, names: list[str], skipped: int, path: Path) -> None:
    """Catch rows whose cells may have slipped sideways."""
    named = max(at for at, name in enumerate(names) if name.strip()) + 1
    rows = [
        (skipped + line, len(cells), any(cells[named:]))
        for line, cells in _rows(text, delimiter)
        if any(cells[1:])
    ]
    usual = Counter(length for _, length, _ in rows).most_common(1)
    if long := [line for line, length, spills in rows if spills and length > usual[0][0]]:
        raise ValueError(
            f"{path} has more cells on line {long[0]} than its header has names. Put quotes around "
            "the cell that holds the delimiter, or pass --delimiter or --header."
        )
    if short := [line for line, length, _ in rows if length < named]:
        warn(
            f"{path} has {counted(len(short), 'row')} with fewer cells than its header, first on "
            f"line {short[0]}. The last cells there are taken as missing."
        )
