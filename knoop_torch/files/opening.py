"""From a path to its cells, through whatever wraps them."""

import io
from pathlib import Path
from typing import IO

from knoop_torch.files.arff import read_arff
from knoop_torch.files.arrays import read_matlab, read_npy, read_npz
from knoop_torch.files.arrow import read_feather, read_parquet, read_parquet_folder
from knoop_torch.files.decoding import as_utf8
from knoop_torch.files.delimited import read_delimited
from knoop_torch.files.formats import HEAD_BYTES, identify, identify_archive, refuse
from knoop_torch.files.json_lines import read_json_lines
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.limits import check_room
from knoop_torch.files.lines import with_line_feeds
from knoop_torch.files.unpacking import STREAMS, expanded, members, only_table
from knoop_torch.files.workbook import read_workbook

_OF_TEXT = {"text": read_delimited, "JSON Lines": read_json_lines, "ARFF": read_arff}
_OF_BYTES = {
    "Parquet": read_parquet,
    "Feather": read_feather,
    "xlsx": read_workbook,
    "npz": read_npz,
    "npy": read_npy,
    "MATLAB": read_matlab,
}
_MOST_WRAPPINGS = 3


def read_cells(path: Path, layout: Layout, request: Request) -> Cells:
    """Read a file, a pipe, or a folder of Parquet files."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    if path.is_dir():
        return read_parquet_folder(path, layout, request)
    with path.open("rb") as opened:
        source = str(path)
        file, kind = _unwrapped(opened if path.is_file() else io.BytesIO(opened.read()), source)
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        if kind in _OF_BYTES:
            return _OF_BYTES[kind](file, source, layout, request)
        if kind not in _OF_TEXT:
            refuse(kind, source)
        held = size if isinstance(file, io.BytesIO) else 0
        check_room(size, source, file.read(HEAD_BYTES), held)
        file.seek(0)
        text = with_line_feeds(as_utf8(file.read(), layout.encoding, source))
        file.close()
    return _OF_TEXT[kind](text, source, layout, request)


def _unwrapped(file: IO[bytes], source: str) -> tuple[IO[bytes], str]:
    name = source
    for _ in range(_MOST_WRAPPINGS + 1):
        file.seek(0)
        kind = identify(file.read(HEAD_BYTES), name)
        if kind in STREAMS:
            file, name = expanded(file, kind, source), name.rpartition(".")[0]
        elif kind == "zip" and (kind := identify_archive(names := members(file, source))) == "zip":
            file, name = only_table(file, names, source)
        else:
            return file, kind
    raise ValueError(
        f"{source} has archives within archives, and the limit is {_MOST_WRAPPINGS}. Unpack it."
    )
