"""Telling a batch's inputs from its target, and from what it says of its rows."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from knoop_torch.data.arrays import as_tensor
from knoop_torch.data.inputs import Inputs, are_several
from knoop_torch.runtime.messages import check_choice, listing

SPELLED_OUT = "(X, y, {'sample_weight': weights, 'clusters': labels})"
_CARRIED = ("sample_weight", "clusters", "time")
_TARGETS = ("y", "target", "targets", "label", "labels")
_REMEDY = (
    "Give KnoopCallback unpack=lambda batch: (X, y), or give screen a generator of such pairs. X "
    "may be a tuple of inputs."
)


@dataclass(frozen=True)
class Arrangement:
    """The positions or keys of a batch's `inputs` and `target`, and any `ambiguity`."""

    inputs: tuple[Hashable, ...]
    target: Hashable
    ambiguity: str | None = None

    @classmethod
    def of(cls, batch: Any, known: Collection[Hashable] = ()) -> "Arrangement":
        """Read a first batch, of which some items may be `known` to be inputs."""
        if isinstance(batch, Mapping):
            return _by_keys(batch, known)
        if not isinstance(batch, list | tuple) or len(batch) < 2:
            raise _refusal(batch)
        count = max(
            _leading_inputs(batch), *(1 + at for at in range(len(batch) - 1) if at in known), 1
        )
        return cls(tuple(range(count)), count, _weights_doubt(batch, count))

    def __call__(self, batch: Any) -> tuple[Any, Any, dict[str, Any]]:
        """Return X, y and the facts of the rows."""
        if isinstance(batch, Mapping):
            X = {key: batch[key] for key in self.inputs}
            facts = {name: batch[name] for name in _CARRIED[:2] if name in batch}
            return X if len(X) > 1 else batch[self.inputs[0]], batch[self.target], facts
        count = len(self.inputs)
        if count == 1 or not isinstance(batch, list | tuple):
            return as_parts(batch)
        return as_parts((tuple(batch[:count]), *batch[count:]))


def as_parts(batch: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Return the parts of `(X, y)` or `(X, y, facts)`, or say how to make a batch such."""
    listed = isinstance(batch, list | tuple)
    carried = _carried(*batch[2:]) if listed and 2 <= len(batch) <= 4 else None
    if carried is None:
        raise _refusal(batch)
    X = batch[0]
    if not (hasattr(X, "shape") or isinstance(X, Inputs) or are_several(X)):
        raise _refusal(batch)
    if len(getattr(X, "shape", (0, 0))) < 2:
        raise ValueError(
            f"A batch's X must be 2-dimensional, but its shape is {tuple(X.shape)}. Wrap a Dataset "
            "in a DataLoader."
        )
    return X, batch[1], carried


def _refusal(batch: Any) -> TypeError:
    size = f" of length {len(batch)}" if isinstance(batch, list | tuple) else ""
    return TypeError(
        f"Each batch must be an (X, y) pair of arrays, {SPELLED_OUT}, several inputs and then y, "
        f"or a dict, but got a {type(batch).__name__}{size}. {_REMEDY} For data in memory, call "
        "screen(X, y)."
    )


def _carried(third: Any = None, clusters: Any = None) -> dict[str, Any] | None:
    """Read a mapping, or else weights and labels. Integers are more often indices than weights."""
    if isinstance(third, Mapping) and clusters is None:
        for name in third:
            check_choice("key of a batch's third item", name, _CARRIED)
    elif third is None or _has_floats(third):
        third = {"sample_weight": third, "clusters": clusters}
    else:
        return None
    return {name: fact for name, fact in third.items() if fact is not None}


def _leading_inputs(batch: Any) -> int:
    """Take the leading matrices for inputs, unless the batch can be `(X, y, facts)`."""
    if len(batch) == 2 or not is_matrix(batch[1]) or (len(batch) <= 4 and _may_be_facts(batch[2])):
        return 1
    last = len(batch) - 1 - isinstance(batch[-1], Mapping)
    return next((at for at in range(1, last) if not is_matrix(batch[at])), last)


def _may_be_facts(item: Any) -> bool:
    if item is None or isinstance(item, Mapping):
        return True
    return _has_floats(item) and not is_matrix(item) and not (as_tensor(item, "y") < 0).any()


def _weights_doubt(batch: Any, target: int) -> str | None:
    if len(batch) <= target + 1 or isinstance(batch[target + 1], Mapping | None):
        return None
    place = "third item" if target == 1 else "item after y"
    ambiguity = (
        f"The {place} of each batch was taken for the rows' weights. To say so, pass batches as "
        f"{SPELLED_OUT}, with either key."
    )
    if len(getattr(batch[target], "shape", ())) < 2:
        return ambiguity
    return (
        f"{ambiguity} If it is y, and the item before it is another input, such as category codes, "
        f"give KnoopCallback unpack=lambda batch: (batch[:{target + 1}], batch[{target + 1}]), or "
        "give screen such pairs."
    )


def _by_keys(batch: Mapping[Any, Any], known: Collection[Hashable]) -> Arrangement:
    """The target has one of the usual names, or is the only vector, or is all that is left."""
    keys = [key for key in batch if key not in _CARRIED[:2]]
    arrays = [key for key in keys if hasattr(batch[key], "shape")]
    named = [key for key in keys if str(key).casefold() in _TARGETS]
    spare = [key for key in arrays if key not in known]
    found = named or [key for key in spare if not is_matrix(batch[key])] or spare
    if len(found) != 1 or not set(keys) - set(found):
        raise TypeError(
            f"Cannot tell which of the batch's keys {listing(list(batch))} holds y. Call it 'y', "
            f"'target' or 'label'. Or: {_REMEDY}"
        )
    others = [key for key in keys if key != found[0]]
    inputs = [key for key in others if key in known or are_several(batch[key])]
    inputs = [key for key in others if key in inputs or len(getattr(batch[key], "shape", ())) > 1]
    inputs = inputs or [key for key in others if key in arrays] or others
    notes = [] if named else [f"The batches' {found[0]!r} was taken for y."]
    if not known and (unused := [key for key in others if key not in inputs]):
        notes.append(f"The batches' {listing(unused)} were not screened, as they are no matrices.")
    return Arrangement(tuple(inputs), found[0], " ".join([*notes, _REMEDY]) if notes else None)


def is_matrix(item: Any) -> bool:
    """Tell whether an item has more than one value in each row."""
    return any(size > 1 for size in getattr(item, "shape", ())[1:])


def _has_floats(item: Any) -> bool:
    return "float" in str(getattr(item, "dtype", "")).lower()
