"""From X in any container to a numeric matrix, and the schema that says what its columns are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import column_names, is_frame
from knoop_torch.data.inputs import Input, Inputs
from knoop_torch.data.names import find_columns, positions
from knoop_torch.data.slices import described
from knoop_torch.data.table import ROLES, Schema, Vectors
from knoop_torch.runtime.devices import workable
from knoop_torch.runtime.messages import as_notes, counted, listing

_GAPS = "Screening filled each missing value in a slice with the mean of that slice's others."


@dataclass(frozen=True)
class Described:
    """What a user says of the features: their axis, their names, and which hold category codes."""

    dim: int | None = None
    names: tuple[str, ...] | None = None
    categorical: tuple[int | str, ...] = ()


@dataclass(frozen=True)
class Features:
    """The matrix on its working device, and the device that was its `home`.

    The columns that were named for some `roles` are no part of it, but keep their places among the
    features, so that a mask still fits X. See `Table` for the `identities`.
    """

    values: Tensor
    schema: Schema
    roles: Mapping[str, Any]
    home: torch.device
    notes: tuple[str, ...] = ()
    identities: Tensor | None = None


def read_features(
    X: Any, said: Described, roles: Mapping[str, str], known: Schema | None = None,
    first: Schema | None = None, is_batch: bool = False,
) -> Features:  # fmt: skip
    """Read a frame, or one array or several.

    A `known` schema takes the place of X's own if it fits. Slices are described like those of the
    `first` batch.
    """
    if is_frame(X):
        with as_notes() as notes:
            found = _from_frame(X, said, roles)
        found = replace(found, notes=tuple(notes))
    else:
        if own := column_names(X):
            check_own_names(said.names, own)
        found = _from_arrays(Inputs.of(X, said.dim), own or said.names, first)
        found = _without_roles(found, roles) if roles else found
    if is_batch and not found.schema.plain:
        raise TypeError(
            "A batch holds text or categories, and one batch cannot show all their levels. Encode "
            "them as numbers first, or pass the whole frame to screen(X, y)."
        )
    if known is not None and len(known.owners) == found.values.shape[1]:
        check_own_names(said.names, known.names)
        found = replace(found, schema=known)
    return replace(found, schema=_with_codes(found.schema, said.categorical))


def checked_names(names: Sequence[str] | None, default: tuple[str, ...]) -> tuple[str, ...]:
    """Return the user's names for as many features as there are `default` ones, or else those."""
    if names is not None and len(names) != len(default):
        raise ValueError(
            f"feature_names has {counted(len(names), 'name')}, but X has "
            f"{counted(len(default), 'feature')}. Give one for each, in the order of X."
        )
    return default if names is None else tuple(names)


def _from_frame(X: Any, said: Described, roles: Mapping[str, str]) -> Features:
    from knoop_torch.data.frames import (
        as_pandas,
        describe_columns,
        encode_frame,
        identities,
        schema_of,
        with_codes,
    )

    if said.dim not in (None, 1, -1):
        raise ValueError(f"dim={said.dim!r} is no axis of a data frame's features. Leave it out.")
    frame = as_pandas(X)
    check_own_names(said.names, names := tuple(map(str, frame.columns)))
    places, wanted = _places(roles, names), positions("categorical", said.categorical, names)
    columns = describe_columns(frame, {at: ROLES[role] for role, at in places.items()}, wanted)
    coded, columns, codes = with_codes(frame, columns, wanted)
    schema = schema_of(columns)
    if not schema.owners:
        raise ValueError(
            f"X has no usable column, but only these kinds: "
            f"{listing([*dict.fromkeys(schema.left_out.values())]) or 'none'}. Pass columns of "
            "numbers or categories."
        )
    schema = replace(schema, plain=schema.plain and not codes, levels={**schema.levels, **codes})
    schema = _with_codes(schema, [*codes])
    values = encode_frame(coded, columns)
    named = {role: frame.iloc[:, at] for role, at in places.items()}
    return Features(values, schema, named, values.device, identities=identities(frame, columns))


def _from_arrays(inputs: Inputs, names: tuple[str, ...] | None, first: Schema | None) -> Features:
    part, *others = inputs
    home = part.values.device
    if not (others or part.name or part.holds_codes) and part.values.ndim == 2 and names is None:
        return Features(workable(part.values), _unnamed(part.width), {}, home)
    shapes = tuple(map(_slice_shape, inputs))
    if first is not None and any(first.shapes):
        _check_axes(shapes, first.shapes)
        shapes = first.shapes
    matrices: list[Tensor] = []
    owners: list[int] = []
    codes: list[int] = []
    vectors: list[Vectors] = []
    start = 0
    for part, shape in zip(inputs, shapes, strict=True):
        values = workable(part.values)
        parts = described(values.to_dense().movedim(part.dim, 1), shape) if shape else [values]
        for at, columns in enumerate(parts):
            size = columns.shape[2] if shape else 1
            vectors += [Vectors(len(owners), part.width, size)] if at else []
            codes += range(len(owners), len(owners) + part.width) if part.holds_codes else ()
            owners += [start + feature for feature in range(part.width) for _ in range(size)]
            matrices.append(columns if columns.ndim == 2 else columns.flatten(1))
        start += part.width
    schema = Schema(
        checked_names(names, inputs.names), tuple(owners), named=names is not None,
        codes=tuple(codes), vectors=tuple(vectors), shapes=shapes,
    )  # fmt: skip
    gappy = any(part.values.ndim > 2 and bool(part.values.isnan().any()) for part in inputs)
    return Features(_side_by_side(matrices), schema, {}, home, (_GAPS,) * gappy)


def _slice_shape(part: Input) -> tuple[int, ...]:
    """Return the shape of one row's values of one feature."""
    return tuple(size for at, size in enumerate(part.values.shape) if at not in (0, part.dim))


def _check_axes(shapes: Sequence[Sequence[int]], first: Sequence[Sequence[int]]) -> None:
    if [*map(len, shapes)] != [*map(len, first)]:
        raise ValueError(
            "A batch's inputs differ from the first batch's in number, or in their number of axes. "
            "All batches must be laid out alike."
        )


def _side_by_side(matrices: Sequence[Tensor]) -> Tensor:
    """Join matrices in a dtype that holds each exactly."""
    if len(matrices) == 1:
        return matrices[0]
    floats = (part.dtype if part.is_floating_point() else torch.float64 for part in matrices)
    dtype = reduce(torch.promote_types, floats)
    return torch.cat([part.to_dense().to(matrices[0].device, dtype) for part in matrices], dim=1)


def _without_roles(found: Features, roles: Mapping[str, str]) -> Features:
    schema, values = found.schema, found.values.to_dense()
    places = _places(roles, schema.names)
    if schema.vectors or any(schema.owners.count(at) > 1 for at in places.values()):
        raise ValueError(
            f"{' and '.join(roles)} cannot name a feature of an X with more than two axes. Pass "
            "one value for each row."
        )
    left_out = {at: ROLES[role] for role, at in places.items()}
    named = {role: values[:, schema.owners.index(at)] for role, at in places.items()}
    kept = [column for column, owner in enumerate(schema.owners) if owner not in left_out]
    schema = replace(
        schema,
        owners=tuple(schema.owners[column] for column in kept),
        codes=tuple(at for at, column in enumerate(kept) if column in schema.codes),
        left_out=left_out,
    )
    return replace(found, values=values[:, kept], schema=schema, roles=named)


def _with_codes(schema: Schema, categorical: Sequence[int | str]) -> Schema:
    """Mark the features' columns as codes. A category with several columns is encoded already."""
    if not categorical:
        return schema
    columns: dict[int, list[int]] = {
        at: [] for at in positions("categorical", categorical, schema.names)
    }
    for column, owner in enumerate(schema.owners):
        columns.get(owner, []).append(column)
    if any(schema.shapes) and (wide := [at for at, own in columns.items() if len(own) > 1]):
        raise ValueError(
            f"categorical names {listing([schema.names[at] for at in wide])}, with many values in "
            "each row. Only a column of a 2-dimensional input can hold category codes."
        )
    found = {own[0] for own in columns.values() if len(own) == 1}
    return replace(schema, codes=tuple(sorted(found.union(schema.codes))))


def check_own_names(given: tuple[str, ...] | None, own: tuple[str, ...]) -> None:
    """Raise if names are given for a table that has other ones."""
    if given is not None and given != own:
        raise ValueError(
            "feature_names is for data without names, but this table has its own. Rename its "
            "columns, or leave feature_names out."
        )


def _places(roles: Mapping[str, str], names: Sequence[str]) -> dict[str, int]:
    return dict(zip(roles, find_columns([*roles.values()], names), strict=True)) if roles else {}


@lru_cache(maxsize=1)
def _unnamed(width: int) -> Schema:
    return Schema(tuple(f"x{at}" for at in range(width)), tuple(range(width)))
