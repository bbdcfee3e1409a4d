"""From what a user passes to a `Table`: the features, the target, and the facts of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from torch import Tensor

from knoop_torch.data.alignment import check_alignment, check_dates, check_index
from knoop_torch.data.arrays import as_matrix, is_frame
from knoop_torch.data.facts import RowFacts, read_facts
from knoop_torch.data.names import find_columns
from knoop_torch.data.survival import looks_censored
from knoop_torch.data.table import ROLES, Schema, Table
from knoop_torch.data.targets import Target, output_names, read_target
from knoop_torch.runtime.devices import host_range, workable
from knoop_torch.runtime.messages import listing
from knoop_torch.runtime.progress import stage


@dataclass(frozen=True)
class Declared:
    """What a user says of the rows. The first two are values, or the name of a column of X.

    The rows of a `series` are in time order, unless `time` gives another.
    """

    sample_weight: Any = None
    clusters: Any = None
    series: bool = False
    time: Any = None

    @property
    def columns(self) -> dict[str, str]:
        """The options that name a column of X, each with that name."""
        return {role: name for role in ROLES if isinstance(name := getattr(self, role), str)}


@stage("Reading the table")
def read_table(
    X: Any, y: Any, task: str, declared: Declared, schema: Schema | None = None,
    is_batch: bool = False,
) -> Table:  # fmt: skip
    """Read X and y onto X's working device, and drop the rows without a target or a weight."""
    values, found, named = _read_features(X, declared.columns)
    home, values = values.device, workable(values)
    if is_batch and not found.plain:
        raise TypeError(
            "A batch holds text or categories, and one batch cannot show all their levels. Encode "
            "them as numbers first, or pass the whole frame to screen(X, y)."
        )
    schema = found if schema is None or len(schema.owners) != values.shape[1] else schema
    target, facts, notes = read_rows(
        X if is_frame(X) else values, y, task, replace(declared, **named), is_batch
    )
    table = Table(values, target, schema, 0, facts, tuple(notes), home).to(values.device)
    if (wanted := facts.counting(present := target.present)).all():
        return table
    return replace(table.rows(wanted.nonzero()[:, 0]), dropped_rows=int((~present).sum()))


def read_rows(
    X: Any, y: Any, task: str, declared: Declared, is_batch: bool = False
) -> tuple[Target, RowFacts, list[str]]:
    """Read the target and the facts of X's rows, with a note for each doubt about them."""
    target = read_target(y, task)
    notes = check_alignment(X, y, len(target.values))
    time = host_range(len(X)) if declared.series and declared.time is None else declared.time
    facts = read_facts(target.present, declared.sample_weight, declared.clusters, time)
    if facts.weights is not None and not is_batch and not facts.weights.any():
        raise ValueError("Every sample_weight is zero. Give some rows a weight above zero.")
    notes += [note for role in ROLES for note in check_index(X, getattr(declared, role), role)]
    notes += check_dates(X, facts) if declared.series and declared.time is None else []
    if task == "auto" and not target.kind and looks_censored(target.values, output_names(y)):
        notes.append(
            f"The target's columns {listing(output_names(y))} look like an event and its time, but "
            "were read as two outputs, so what drives the censoring counts too. Pass "
            "task='survival', or task='regression' if that is meant."
        )
    return target, facts, notes


def keeping(schema: Schema, keep: Sequence[int | str]) -> Schema:
    """Return the schema with the features that `keep` names. Negative positions count back."""
    width, found = len(schema.names), set()
    for entry in keep:
        if not isinstance(entry, str) and not -width <= entry < width:
            raise ValueError(
                f"keep has the position {entry}, but X has {width:,} columns, counted from 0. "
                "Pass a column's name as text."
            )
        at = find_columns([entry], schema.names)[0] if isinstance(entry, str) else entry % width
        if at in schema.left_out:
            raise ValueError(
                f"keep names {schema.names[at]!r}, which cannot be adjusted for "
                f"({schema.left_out[at]}). Encode it as a number or a category, or drop it from "
                "keep. For subjects or sites, clusters= may be what you want."
            )
        found.add(at)
    return replace(schema, keep=tuple(sorted(found))) if found else schema


def _read_features(X: Any, roles: Mapping[str, str]) -> tuple[Tensor, Schema, dict[str, Any]]:
    """Read a tensor, array, sparse matrix or frame as a numeric matrix, and its columns in `roles`.

    Those keep their places among the features, so that a mask still fits X.
    """
    if not is_frame(X):
        return _without_roles(as_matrix(X, "X"), roles)
    from knoop_torch.data.frames import as_pandas, describe_columns, encode_frame

    frame = as_pandas(X)
    places = _places(roles, list(map(str, frame.columns)))
    columns = describe_columns(frame, {at: ROLES[role] for role, at in places.items()})
    schema = Schema.of(columns)
    if not schema.owners:
        raise ValueError(
            "X has no usable column: it is empty, or holds only dates and identifiers. Pass "
            "numeric or categorical features."
        )
    return encode_frame(frame, columns), schema, {r: frame.iloc[:, at] for r, at in places.items()}


def _without_roles(
    values: Tensor, roles: Mapping[str, str]
) -> tuple[Tensor, Schema, dict[str, Any]]:
    schema = _unnamed(values.shape[1])
    if not roles:
        return values, schema, {}
    places, values = _places(roles, schema.names), values.to_dense()
    left_out = {at: ROLES[role] for role, at in places.items()}
    owners = tuple(at for at in schema.owners if at not in left_out)
    named = {role: values[:, at] for role, at in places.items()}
    return values[:, list(owners)], replace(schema, owners=owners, left_out=left_out), named


def _places(roles: Mapping[str, str], names: Sequence[str]) -> dict[str, int]:
    return dict(zip(roles, find_columns([*roles.values()], names), strict=True)) if roles else {}


@lru_cache(maxsize=1)
def _unnamed(width: int) -> Schema:
    return Schema(tuple(f"x{at}" for at in range(width)), tuple(range(width)))
