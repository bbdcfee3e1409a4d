"""JSON Lines."""

import json

import pandas as pd

from knoop_torch.files.grid import as_laid_out
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.limits import check_cells
from knoop_torch.files.lines import each_line


def read_json_lines(data: bytes, source: str, layout: Layout, request: Request) -> Cells:
    """Read an object from each line. pandas' reader would turn the label "007" into a number."""
    rows = {}
    for number, line in enumerate(each_line(data), 1):
        if line.strip():
            try:
                rows[number] = json.loads(line)
                cause = "" if isinstance(rows[number], dict) else "it is no object"
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", str(error))
            if cause:
                raise ValueError(
                    f"{source} cannot be read as JSON Lines at line {number}: {cause}. Put one "
                    "whole object on each line."
                )
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    check_cells(len(rows) * len(names), source)
    index, columns = pd.Index(list(rows), name="line"), {}
    for name in names:
        cells = [row.get(name) for row in rows.values()]
        columns[name] = pd.Series(cells, index, object if request.wants_text(name) else None)
    frame = pd.DataFrame(columns, index)
    if len(frame) == 1 and all(isinstance(cell, dict | list) for cell in frame.iloc[0]):
        raise ValueError(
            f"{source} is one JSON document, and not JSON Lines. Save one object on each line: "
            "frame.to_json(orient='records', lines=True)."
        )
    return as_laid_out(frame, source, layout, request) if layout.transpose else Cells(frame)
