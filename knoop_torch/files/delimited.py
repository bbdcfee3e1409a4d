"""CSV and TSV: one row for each record, or a message that gives the line."""

import re
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from knoop_torch.data.cells import plain_number
from knoop_torch.files.dialect import Head, find_delimiter, usual_mark
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.lines import Lines, each_line
from knoop_torch.files.parsing import Parser, ParserFault
from knoop_torch.files.sample import Sample
from knoop_torch.files.transposing import transposed
from knoop_torch.runtime.messages import counted, warn

_DECLARED = re.compile(rb'"?sep=(.)"?[^\n\w]*\n')


def read_delimited(data: bytes, source: str, layout: Layout, request: Request) -> Cells:
    """Read UTF-8 text."""
    delimiter = "\t" if layout.delimiter in ("tab", "\\t") else layout.delimiter
    if declared := _DECLARED.match(data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() - 1 :]
    if layout.transpose:
        head = Head.of(data, None)
        delimiter = delimiter or find_delimiter(head, Request(), source)
        data = transposed(data, head, delimiter, source)
    head = Head.of(data, layout.header)
    delimiter = delimiter or find_delimiter(head, request, source)
    sample = Sample.of(head, delimiter, layout, request, source)
    mark = layout.decimal or usual_mark(sample.rows, delimiter)
    words, numeric = sample.kinds(mark)
    width = max([len(sample.names), *map(len, sample.rows)])
    text = words | _wanted_as_text(sample, request)
    start = sum(map(len, islice(each_line(data), sample.line)))
    if mark is None and max(data.find(b".", start), data.find(b",", start)) >= 0:
        # While the decimal mark is unknown, all cells are kept as text.
        text = set(range(width))
    lines = Lines(data, start, delimiter, len(sample.names), numeric, sample.line + 1)
    parser = Parser(width, mark or ".", text, layout.missing)
    frame, lines, spans = _parse(lines.replaced(lines.comments()), parser, sample.quoted, source)
    if late := {at for at in set(range(width)) - text - numeric if frame[at].dtype.kind == "O"}:
        # These columns were empty in the first rows and hold words later, among which NA may be a
        # level.
        frame = replace(parser, text=text | late).parse(lines, whole=spans.max() > 1)
    firsts = spans.cumsum() - spans
    bare = _check_lengths(frame, lines, firsts, spans, sample.names, source)
    frame.index = pd.Index(firsts + lines.first, name="column" if layout.transpose else "line")
    frame.columns = pd.Index([*sample.names, *[""] * (width - len(sample.names))], dtype=object)
    return Cells(frame, mark, by_hand=True, bare=bare)


def _wanted_as_text(sample: Sample, request: Request) -> set[int]:
    """Return the columns to keep as text: those requested, and a target that may be classes."""
    text = {at for at, name in enumerate(sample.names) if request.wants_text(name)}
    if request.every_row or len(request.expected) != 1:
        return text
    for at, name in enumerate(sample.names):
        if request.expects(name):
            cells = [row[at] for row in sample.rows if at < len(row)]
            whole = not any((plain_number(cell) or 0) % 1 > 0 for cell in cells)
            text |= {at} if whole or len(set(cells)) < len(cells) * 0.8 else set()
    return text


def _parse(
    lines: Lines, parser: Parser, trusted: bool, source: str
) -> tuple[pd.DataFrame, Lines, np.ndarray]:
    """Return the records, the text that they were read from, and how many lines each spans."""
    try:
        frame = parser.parse(lines)
        if lines.data.find(b'"', lines.start) < 0 or len(frame) == len(lines):
            return frame, lines, np.ones(len(frame), dtype=int)
    except ParserFault:
        pass
    if not trusted and (requoted := lines.stray_quotes()):
        warn(
            f"{source} has a quote without a partner on {counted(len(requoted), 'line')}, first on "
            f"line {min(requoted) + lines.first}. Each was read as a row, with its quote as a "
            "letter."
        )
        lines = lines.replaced(requoted)
    try:
        frame = parser.parse(lines, whole=True)
    except ParserFault as error:
        cause = re.sub(
            r"(line|row) (\d+)",
            lambda found: f"line {int(found[2]) + lines.first - (found[1] == 'line')}",
            str(error).rpartition("error: ")[2].strip(),
        )
        raise ValueError(
            f"{source} cannot be split into columns: {cause}. Check the quotes there, or pass "
            "--delimiter or --header."
        ) from error
    return frame, lines, _spans(frame, lines, source)


def _spans(frame: pd.DataFrame, lines: Lines, source: str) -> np.ndarray:
    """Count each record's lines, and warn of one whose quotes seem to have swallowed rows."""
    spans = np.ones(len(frame), dtype=int)
    for _, cells in frame.select_dtypes(exclude=["number", "bool"]).items():
        spans += [cell.count("\n") if isinstance(cell, str) else 0 for cell in cells.tolist()]
    ends = np.minimum(spans.cumsum(), len(lines))
    for end, span in zip(ends[spans > 1].tolist(), spans[spans > 1].tolist(), strict=True):
        if sum(map(lines.is_row, range(end - span, end))) > 1:
            warn(
                f"{source}: a quoted cell spans lines {end - span + lines.first}-"
                f"{end - 1 + lines.first}, which look like rows. If they are, mend its quotes."
            )
            break
    return spans


def _check_lengths(
    frame: pd.DataFrame, lines: Lines, firsts: np.ndarray, spans: np.ndarray, names: list[str],
    source: str,
) -> list[int]:  # fmt: skip
    """Catch rows whose cells may have slipped sideways. Return the lines that are no full rows."""
    named = max((at + 1 for at, name in enumerate(names) if name.strip()), default=len(names))

    def lengths(which: np.ndarray) -> dict[int, int]:
        places = zip(firsts[which].tolist(), spans[which].tolist(), strict=True)
        return {at + lines.first: lines.cells_in(at, span) for at, span in places}

    if frame.shape[1] > len(names):
        spilled = lengths(frame.iloc[:, named:].notna().any(axis=1).to_numpy())
        if long := [line for line, count in spilled.items() if count > len(names)]:
            raise ValueError(
                f"{source} has more cells on line {long[0]} than its header has names. Put quotes "
                "around the cell that holds the delimiter, or pass --delimiter or --header."
            )
    open_ended = frame[named - 1].isna().to_numpy()
    if not open_ended.any() or _all_full(lines, *frame.shape):
        return []
    counts = lengths(open_ended)
    if short := [line for line, count in counts.items() if 1 < count < named]:
        warn(
            f"{source} has {counted(len(short), 'row')} with fewer cells than its header, first on "
            f"line {short[0]}. The last cells there are taken as missing."
        )
    if len(names) > 1:
        return [line for line, count in counts.items() if count < 2]
    # In a table of one column, an empty line is an empty cell, unless only such lines follow.
    last = lines.first + len(lines) - 1
    while counts.get(last) == 0:
        last -= 1
    return [line for line in counts if line > last]


def _all_full(lines: Lines, rows: int, width: int) -> bool:
    """Tell from one count that no row is short. Quotes and runs of spaces would upset that."""
    if width == 1 or lines.delimiter not in "\t;|," or lines.data.find(b'"', lines.start) >= 0:
        return False
    return lines.data.count(lines.delimiter.encode(), lines.start) == rows * (width - 1)
