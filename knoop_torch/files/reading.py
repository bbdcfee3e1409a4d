"""The one reader behind `knoop screen`, `TableDataModule` and `GatedModel.predict`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from knoop_torch.data.cells import ZERO_PADDED, Strays, is_nested, mapped, plain_number, with_cells
from knoop_torch.data.names import find_columns, folded, listed_names
from knoop_torch.data.tasks import MOST_GUESSED_CLASSES
from knoop_torch.files.escapes import unguarded
from knoop_torch.files.header import NO_HEADER, has_name, seems_transposed
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.opening import read_cells
from knoop_torch.files.tidying import tidy
from knoop_torch.files.transposing import without_annotations
from knoop_torch.files.values import WORDLIKE_MARKS, Interpreter, exact_numbers, is_text
from knoop_torch.runtime.files import PathLike
from knoop_torch.runtime.messages import counted, listing, warn
from knoop_torch.runtime.progress import stage


@dataclass(frozen=True)
class FileTable:
    """Numbers, text, dates and categories, indexed by their lines in the file.

    `typed` has some of the columns once more, with their cells as they were typed. In a file that
    is made `by_hand`, those are text even where they are numbers.
    """

    frame: pd.DataFrame
    typed: pd.DataFrame
    by_hand: bool

    def typed_values(self) -> pd.DataFrame:
        """Return `typed` with numbers in each column of text that loses nothing by that."""
        values = self.typed.copy()
        for at in range(values.shape[1] if self.by_hand else 0):
            values.isetitem(at, exact_numbers(values.iloc[:, at]))
        return values


@stage("Reading the file")
def read_file(
    path: PathLike,
    layout: Layout,
    targets: Sequence[str] = (),
    exclude: Sequence[str] = (),
    labels: Sequence[str] = (),
) -> FileTable:
    """Read a table to learn from, with its `targets` as typed.

    Columns of `labels` are categories, as subject 7 and subject 7b may both be among them.
    """
    with _in_memory(path):
        request = Request(targets, [*layout.categorical, *labels])
        frame, reader, exclude = _opened(path, layout, request, exclude)
        frame = without_columns(frame, exclude) if exclude else frame
        names = list(frame.columns)
        outputs = list(dict.fromkeys(find_columns(targets, names)))
        levels, subjects = (set(find_columns(n, names)) for n in (layout.categorical, labels))
        typed = _as_typed(frame, outputs, reader)
        objects = {at for at, dtype in enumerate(frame.dtypes) if dtype.kind == "O"}
        changed, nested, strays = {}, [], Strays()
        for at in range(len(names)) if reader.codes else sorted(objects | levels | subjects):
            if is_nested(cells := frame.iloc[:, at]):
                nested.append(at)
            elif at in levels:
                changed[at] = reader.as_levels(cells)
            elif at in subjects:
                changed[at] = reader.as_labels(cells)
            else:
                with strays.of(names[at]):
                    if (values := reader.as_found(cells, at not in outputs)) is not cells:
                        changed[at] = values
        strays.check()
        _refuse_nested([names[at] for at in nested if at in {*outputs, *levels, *subjects}], path)
        for at in set(outputs) - levels if len(outputs) == 1 else ():
            if is_text(cells := frame.iloc[:, at]):
                changed[at] = _checked_target(cells, changed.get(at, cells), layout)
        frame = with_cells(frame, changed)
    if nested:
        warn(
            f"{path}: left out {counted(len(nested), 'column')} of nested lists or records: "
            f"{listing([names[at] for at in nested])}. Flatten those that may matter."
        )
        frame = frame.iloc[:, sorted(set(range(len(names))) - set(nested))]
    return FileTable(frame, typed, reader.guarded)


@stage("Reading the file")
def read_every_row(
    path: PathLike,
    layout: Layout,
    features: Sequence[str],
    categories: Sequence[str],
    keep: Sequence[str],
) -> FileTable:
    """Read the `features` of a table to predict for, and the columns to `keep` as typed.

    The `categories` among the features stay text, even if this file has only digits there.
    """
    request = Request(features, [*categories, *keep, *",".join(keep).split(",")], every_row=True)
    with _in_memory(path):
        frame, reader, _ = _opened(path, layout, request)
        reader = replace(reader, remedy="Correct it, or pass --missing WORD.")
        names = list(frame.columns)
        typed = _as_typed(frame, find_columns(listed_names(keep, names), names), reader)
        frame = frame.loc[:, [request.expects(name) for name in names]].copy()
        levels, changed, strays = Request(categories), {}, Strays()
        for at, (name, dtype) in enumerate(frame.dtypes.items()):
            if dtype.kind == "O" or reader.codes:
                cells = frame.iloc[:, at]
                _refuse_nested([name] if is_nested(cells) else [], path)
                if levels.expects(name):
                    changed[at] = reader.as_levels(cells, among_numbers=True)
                else:
                    with strays.of(name):
                        changed[at] = reader.as_found(cells, is_feature=False)
        strays.check()
    return FileTable(with_cells(frame, changed), typed, reader.guarded)


def without_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Drop columns by name. One entry may list several, separated by commas."""
    columns = list(map(str, frame.columns))
    wanted = listed_names(names, columns)
    dropped = {columns[at] for at in find_columns(wanted, columns, [0] * len(wanted))}
    return frame.loc[:, [name not in dropped for name in columns]].copy()


def split_target(frame: pd.DataFrame, targets: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the features and the target columns."""
    found = list(dict.fromkeys(find_columns(targets, list(map(str, frame.columns)))))
    others = [at for at in range(frame.shape[1]) if at not in found]
    return frame.iloc[:, others], frame.iloc[:, found]


@contextmanager
def _in_memory(path: PathLike) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise MemoryError(
            f"{path} does not fit in the free memory once it is read. Pass a sample of its rows."
        ) from error


def _opened(
    path: PathLike, layout: Layout, request: Request, exclude: Sequence[str] = ()
) -> tuple[pd.DataFrame, Interpreter, Sequence[str]]:
    """Return the cells, their reader, and the names in `exclude` that have yet to be dropped."""
    cells = read_cells(Path(path).expanduser(), layout, request)
    if layout.transpose:
        cells, exclude = without_annotations(cells, exclude, str(path))
    frame = tidy(cells, request, str(path))
    try:
        find_columns(request.expected, list(frame.columns), [0] * len(request.expected))
    except ValueError as error:
        raise ValueError(_not_found(str(error), cells, layout, request, str(path))) from None
    return frame, Interpreter(layout, cells.mark, cells.by_hand), exclude


def _not_found(message: str, cells: Cells, layout: Layout, request: Request, source: str) -> str:
    """Add the likely cause to the message that a column is not there."""
    frame = cells.frame
    if frame.empty or has_name(list(frame.columns), request):
        return message
    first = [cell for cell in frame.iloc[:, 0].tolist() if isinstance(cell, str)]
    if name := next(filter(request.expects, first), None):
        return seems_transposed(name, source, layout.transpose)
    if cells.by_hand and layout.header is None and not layout.transpose:
        for name, column in frame.iloc[:300, :50].items():
            if plain_number(name) is not None or name in column.astype(str).str.strip().tolist():
                return f"{message} {source} may have no header. {NO_HEADER}"
    return message


def _as_typed(frame: pd.DataFrame, places: list[int], reader: Interpreter) -> pd.DataFrame:
    typed = frame.iloc[:, places].copy()
    for at in range(len(places)):
        if reader.guarded and is_text(cells := typed.iloc[:, at]):
            plain = [unguarded(c) if type(c) is str and "'" in c else c for c in cells.tolist()]
            typed.isetitem(at, pd.Series(plain, cells.index, object))
    return typed


def _refuse_nested(names: list[str], path: PathLike) -> None:
    if names:
        raise ValueError(
            f"Column {names[0]!r} of {path} holds nested lists or records. Flatten it to one "
            "value in each cell."
        )


def _checked_target(cells: pd.Series, values: pd.Series, layout: Layout) -> pd.Series:
    """Make classes of codes like 007, and warn where labels are lost to a mark or to each other."""
    found = values.dropna().unique()
    if not 0 < len(found) <= MOST_GUESSED_CLASSES:
        return values
    remedy = f"pass --categorical {cells.name!r}"
    if not is_text(values) or not isinstance(found[0], str):
        spellings = pd.DataFrame({"cell": mapped(cells, _plainly), "value": values}).dropna()
        spellings = spellings.drop_duplicates()
        same = spellings[spellings["value"].duplicated(keep=False)].sort_values("value")["cell"]
        if len(same) and 2 * len(found) <= len(cells):
            warn(
                f"The target's {listing(list(same[:2]))} are one number. For two classes, {remedy}."
            )
        return values
    if any(ZERO_PADDED.fullmatch(str(c)) for c in found) and all(str(c).isdigit() for c in found):
        return values.astype("category") if 2 * len(found) <= len(cells) else values
    marks = WORDLIKE_MARKS - set(map(folded, layout.missing))
    if lost := [
        cell for cell in cells[values.isna()].dropna().tolist() if folded(str(cell)) in marks
    ]:
        warn(
            f"The target is {lost[0].strip()!r} in {counted(len(lost), 'row')}, which was taken as "
            f"missing. If it is a class, {remedy}."
        )
    return values


def _plainly(cell: object) -> str:
    """Spell 1.0 as 1 and TRUE as true, as nobody means two classes by those."""
    return folded(str(cell)).removesuffix(".0")
