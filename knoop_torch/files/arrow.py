"""Parquet, as a file or a folder, and Feather."""

import re
from base64 import b64decode
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from knoop_torch.data.cells import ZERO_PADDED
from knoop_torch.files.formats import failing_as
from knoop_torch.files.grid import as_laid_out
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.limits import check_cells, check_room
from knoop_torch.runtime.messages import import_extra, listing

_FIRST_ROWS = 256


def read_parquet(file: IO[bytes], source: str, layout: Layout, request: Request) -> Cells:
    """Read a Parquet file."""
    parquet = import_extra("pyarrow.parquet", "parquet")
    with failing_as("Parquet", source):
        opened = parquet.ParquetFile(file)
    _check_size([opened.metadata], opened.iter_batches(_FIRST_ROWS), source)
    with failing_as("Parquet", source):
        table = _with_categories(opened.read(), opened.metadata)
    return _cells(table, source, layout, request)


def read_parquet_folder(path: Path, layout: Layout, request: Request) -> Cells:
    """Read the parts in the order of their numbers. Subfolders named key=value give columns."""
    source = str(path)
    if (path / "_delta_log").exists():
        raise ValueError(
            f"{source} is a Delta Lake table, whose folder also holds deleted rows. That format is "
            "not read. Export it as Parquet."
        )
    parts = _parts(path)
    datasets, arrow = import_extra("pyarrow.dataset", "parquet"), import_extra("pyarrow", "parquet")
    options = {"format": "parquet", "partitioning": "hive", "partition_base_dir": source}
    with failing_as("Parquet", source):
        dataset = datasets.dataset(parts, **options)
        if padded := _padded_keys(parts, path):
            keys = [
                (f.name, "string") if f.name in padded else f for f in dataset.partitioning.schema
            ]
            options["partitioning"] = datasets.partitioning(arrow.schema(keys), flavor="hive")
            dataset = datasets.dataset(parts, **options)
        fragments = list(dataset.get_fragments())
        sizes = [fragment.metadata for fragment in fragments]
    _check_size(sizes, fragments[0].to_batches(batch_size=_FIRST_ROWS), source)
    if len({frozenset(fragment.physical_schema.names) for fragment in fragments}) > 1:
        raise ValueError(f"{source} is a folder of Parquet files with different columns. Pass one.")
    with failing_as("Parquet", source):
        schemas = [dataset.schema, *(fragment.physical_schema for fragment in fragments)]
        schema = arrow.unify_schemas(schemas, promote_options="permissive")
        table = _with_categories(datasets.dataset(parts, schema, **options).to_table(), sizes[0])
    return _cells(table, source, layout, request)


def read_feather(file: IO[bytes], source: str, layout: Layout, request: Request) -> Cells:
    """Read Feather, which is Arrow's file, or Arrow's stream."""
    arrow = import_extra("pyarrow", "parquet")
    data = file.read()
    if data.startswith(b"ARROW1"):
        with failing_as("Feather", source):
            form = import_extra("pyarrow.dataset", "parquet").IpcFileFormat()
            fragment = form.make_fragment(arrow.py_buffer(data))
            cells = fragment.count_rows() * len(fragment.physical_schema)
        check_cells(cells, source)
    if data.startswith(b"FEA1"):
        with failing_as("Feather", source):
            table = import_extra("pyarrow.feather", "parquet").read_table(arrow.BufferReader(data))
        return _cells(table, source, layout, request)
    # A file is a stream behind eight bytes. Neither states the size of its text beforehand.
    with failing_as("Feather", source):
        stream = arrow.ipc.open_stream(arrow.py_buffer(data)[8 * data.startswith(b"ARROW1") :])
    batches: list[Any] = []
    size = 0
    while True:
        with failing_as("Feather", source):
            batch = next(iter(stream), None)
        if batch is None:
            return _cells(arrow.Table.from_batches(batches, stream.schema), source, layout, request)
        batches.append(batch)
        size += batch.nbytes
        check_room(size, source, held=size)


def _parts(folder: Path) -> list[str]:
    """Return the Parquet files, in a folder that has no others but those hidden by . or _."""
    files = []
    for path in folder.rglob("*"):
        if path.is_file() and not any(p[0] in "._" for p in path.relative_to(folder).parts):
            with path.open("rb") as file:
                if file.read(4) == b"PAR1":
                    files.append(str(path))
                elif path.stat().st_size and not path.name.lower().startswith("readme"):
                    raise ValueError(
                        f"{folder} is a folder, and not one of Parquet files alone: it has "
                        f"{listing([path.name])}. Pass one table file."
                    )
    if not files:
        raise ValueError(f"{folder} is a folder without Parquet files. Pass one table file.")
    return sorted(files, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def _padded_keys(parts: list[str], folder: Path) -> set[str]:
    """Return the keys with a value such as 007, which Arrow would take for the number 7."""
    pairs = (name.partition("=") for part in parts for name in Path(part).relative_to(folder).parts)
    return {unquote(key) for key, _, value in pairs if ZERO_PADDED.fullmatch(value)}


def _with_categories(table: Any, metadata: Any) -> Any:
    """Parquet gives back only categories of text, but the schema that Arrow stored has them all."""
    arrow = import_extra("pyarrow", "parquet")
    if not (stored := (metadata.metadata or {}).get(b"ARROW:schema")):
        return table
    for field in arrow.ipc.read_schema(arrow.py_buffer(b64decode(stored))):
        at, is_category = table.schema.get_field_index(field.name), arrow.types.is_dictionary
        if at >= 0 and is_category(field.type) and not is_category(table.field(at).type):
            levels = table[at].unique().drop_null().sort()
            codes = import_extra("pyarrow.compute", "parquet").index_in(table[at], levels)
            column = arrow.DictionaryArray.from_arrays(
                codes.combine_chunks(), levels, ordered=field.type.ordered
            )
            table = table.set_column(at, field.name, column)
    return table


def _check_size(files: list[Any], batches: Iterable[Any], source: str) -> None:
    groups = [file.row_group(at) for file in files for at in range(file.num_row_groups)]
    # A nested column has more values than rows.
    cells = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
    check_cells(cells, source)
    check_room(sum(group.total_byte_size for group in groups), source)
    # Text that repeats is stored once, so only rows that were read show its size.
    with failing_as("Parquet", source):
        first = next(iter(batches), None)
    if first:
        check_room(first.nbytes / len(first) * sum(file.num_rows for file in files), source)


def _cells(table: Any, source: str, layout: Layout, request: Request) -> Cells:
    """A stored index counts as a column only if it has a name, or names the features."""
    with failing_as("a table", source):
        frame = table.to_pandas()
    for at, name in enumerate(frame.columns):
        wanted = request.wants_text(str(name)) and table.column_names.count(name) == 1
        # A gap turns whole numbers into floats, which cannot hold a long identifier.
        if wanted and table[name].null_count and re.fullmatch(r"u?int\d+", str(table[name].type)):
            frame.isetitem(at, table[name].to_pandas(integer_object_nulls=True).to_numpy())
    named = all(name is not None and name not in frame.columns for name in frame.index.names)
    if layout.transpose and not named and frame.index.dtype.kind == "O":
        frame, named = frame.rename_axis(""), True
    return as_laid_out(frame.reset_index(drop=not named), source, layout, request)
