"""From what a user passes to a `Table`: the features, the target, and the facts of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from knoop_torch.data.arrays import is_frame
from knoop_torch.data.containers import unwrapped
from knoop_torch.data.facts import RowFacts, read_facts
from knoop_torch.data.features import Described, Features, read_features
from knoop_torch.data.inputs import are_several
from knoop_torch.data.names import positions
from knoop_torch.data.survival import looks_censored
from knoop_torch.data.table import ROLES, Schema, Table
from knoop_torch.data.targets import IGNORED_NOTE, Target, output_names, read_target
from knoop_torch.runtime.devices import host_range
from knoop_torch.runtime.messages import as_notes, listing
from knoop_torch.runtime.progress import stage


@dataclass(frozen=True)
class Declared:
    """What a user says of the rows, and of the `features`.

    The first two are values, or the name of a column of X. The rows of a `series` are in time
    order, unless `time` gives another.
    """

    sample_weight: Any = None
    clusters: Any = None
    series: bool = False
    time: Any = None
    features: Described = field(default_factory=Described)

    @property
    def columns(self) -> dict[str, str]:
        """The options that name a column of X, each with that name."""
        return {role: name for role in ROLES if isinstance(name := getattr(self, role), str)}


@stage("Reading the table")
def read_table(
    X: Any, y: Any, task: str, declared: Declared, schema: Schema | None = None,
    is_batch: bool = False, first: Schema | None = None,
) -> Table:  # fmt: skip
    """Read X and y onto X's working device, and drop the rows without a target or a weight."""
    X, y = unwrapped(X), unwrapped(y)
    if isinstance(X, list | tuple) and are_several(X) and len(X) == len(y) != len(X[0]):
        raise ValueError(
            f"X lists {len(X):,} arrays, which would be as many inputs. If they are its rows, "
            "stack them into one array."
        )
    found = features_of(X, declared, schema, first, is_batch)
    return with_target(found, X, y, task, declared, is_batch)


def features_of(
    X: Any, declared: Declared, schema: Schema | None = None, first: Schema | None = None,
    is_batch: bool = False,
) -> Features:  # fmt: skip
    """Read X alone."""
    return read_features(X, declared.features, declared.columns, schema, first, is_batch)


def with_target(
    found: Features, X: Any, y: Any, task: str, declared: Declared, is_batch: bool = False
) -> Table:
    """Join the features that were `found` in X to a target."""
    target, facts, notes = read_rows(
        X if is_frame(X) else found.values, y, task, replace(declared, **found.roles), is_batch
    )
    table = Table(
        found.values, target, found.schema, 0, facts, (*found.notes, *notes), found.home,
        found.identities,
    )  # fmt: skip
    return counted_rows(table.to(found.values.device))


def counted_rows(table: Table) -> Table:
    """Drop the rows without a target or a weight."""
    if (wanted := table.facts.counting(present := table.target.present)).all():
        return table
    dropped = table.dropped_rows + int((~present).sum())
    return replace(table.rows(wanted.nonzero()[:, 0], recurring=True), dropped_rows=dropped)


def read_rows(
    X: Any, y: Any, task: str, declared: Declared, is_batch: bool = False
) -> tuple[Target, RowFacts, list[str]]:
    """Read the target and the facts of X's rows, with any warnings about them."""
    with as_notes() as notes:
        target = read_target(y, task)
    notes += check_alignment(X, y, len(target.values))
    notes += [IGNORED_NOTE] * target.ignored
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
    """Return the schema with the features that `keep` names."""
    found = set(positions("keep", keep, schema.names))
    for at in found:
        if at in schema.left_out:
            raise ValueError(
                f"keep names {schema.names[at]!r}, which cannot be adjusted for "
                f"({schema.left_out[at]}). Encode it as a number or a category, or drop it from "
                "keep. For subjects or sites, clusters= may be what you want."
            )
    return replace(schema, keep=tuple(sorted(found))) if found else schema


def check_alignment(X: Any, y: Any, targets: int) -> list[str]:
    """Raise unless there is one target per row, in the same order. Return any warnings."""
    if len(X) != targets:
        raise ValueError(
            f"X has {len(X):,} rows but y has {targets:,}: their lengths must match. Pass one "
            "target per row of X."
        )
    return check_index(X, y, "y")


def check_index(X: Any, other: Any, name: str) -> list[str]:
    """Raise if `other` has X's index labels in another order.

    A default index may just have been reset on rows that are in order, so it gives only a warning.
    """
    ours, theirs = getattr(X, "index", None), getattr(other, "index", None)
    if not is_frame(X) or ours is None or theirs is None or callable(theirs):
        return []
    if ours.equals(theirs) or not (ours.is_unique and theirs.is_unique and ours.isin(theirs).all()):
        return []
    message = (
        f"X and {name} have the same index labels in a different order, and rows are paired by "
        f"position. Pass {name}.loc[X.index], or {name}.to_numpy() if the order is right."
    )
    if any(type(index).__name__ == "RangeIndex" for index in (ours, theirs)):
        return [message]
    raise ValueError(message)


def check_dates(X: Any, facts: RowFacts) -> list[str]:
    """Return a warning if a series has dates, and none follow its rows in every cluster."""
    if not is_frame(X):
        return []
    from knoop_torch.data.frames import as_pandas

    frame, order = as_pandas(X), facts.order()
    within, orderly = (facts.numbers()[order].diff() == 0).numpy(), []
    for dates in (frame.index, *(cells for _, cells in frame.items())):
        if dates.dtype.kind == "M":
            steps = np.diff(dates.to_numpy("datetime64[us]")[order.numpy()])[within]
            signs = np.sign(steps[~np.isnat(steps)].astype(np.int64))
            orderly.append(not ((signs > 0).any() and (signs < 0).any()))
    if not orderly or any(orderly):
        return []
    return [
        "series=True takes the rows to be in time order, but their dates are not. Sort them by "
        "time, and pass clusters= if there are several series."
    ]
