"""What a first batch shows of a module: which gates get what, and where the target is."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from lightning import Trainer
from torch import Tensor

from knoop_torch.data.inputs import holds_codes
from knoop_torch.gate import KnoopGate, check_shape
from knoop_torch.runtime.evaluation import tensors_in
from knoop_torch.streams.unpacking import Arrangement, is_matrix
from knoop_torch.training.inputs import copied
from knoop_torch.training.steps import Flow, Source, Step, run_step


@dataclass(frozen=True)
class Feed:
    """One input, and the `gates` that get it.

    If the step does not reach them yet, it is taken to be the batch's `tensor` of this number.
    It has `learnt` if it comes from layers that are being trained, and `moves_rows` if the step
    seems to sort or shuffle them.
    """

    gates: tuple[str, ...]
    tensor: int | None
    holds_codes: bool
    learnt: bool
    moves_rows: bool


@dataclass(frozen=True)
class Wiring:
    """The `feeds` of the gates that are behind no other, in the order of the batch.

    `inputs` has the positions or keys of the batch's items that are no targets. `problem` says why
    some gates were not reached.
    """

    feeds: tuple[Feed, ...]
    inputs: frozenset[Hashable]
    problem: str

    @classmethod
    def of(cls, trainer: Trainer, gates: Mapping[str, KnoopGate], batch: Any) -> "Wiring":
        """Trace one step. The module must be `rehearsing`."""
        keys, tensors = _keys(batch), tensors_in(batch)
        awaited = keys.index(1) if may_hold_codes(batch) else None
        step = run_step(trainer, own := copied(batch), gates, flow := Flow(own), awaited)
        origins = {name: _numbers(sources) for name, sources in step.sources.items()}
        # Before the optimisers exist, missing layers may end the step before a gate, whose input is
        # guessed.
        guessed = {} if trainer.training and trainer.optimizers else _guessed(gates, batch, origins)
        origins |= {name: {at} for name, at in guessed.items()}
        inputs = {keys[at] for numbers in origins.values() for at in numbers}
        # Item 1 is an input if it meets a parameter, unless item 2 does too: then a loss has the
        # parameter.
        fed = {keys[at] for at in _numbers(flow.fed)}
        inputs |= {1} if awaited is not None and 1 in fed and 2 not in fed else set()

        given = {n: x for n, x in step.inputs.items() if not step.sources[n] & gates.keys()}
        given |= {name: tensors[at] for name, at in guessed.items()}
        beside, moved = tensors_in(_inputs_of(batch, inputs)), _moved(trainer, gates, batch, step)
        feeds = [
            Feed(
                (first, *others),
                guessed.get(first),
                holds_codes(given[first], beside),
                learnt=None in step.sources.get(first, ()),
                moves_rows=first in moved,
            )
            for first, *others in _sharing(gates, given, origins)
        ]
        return cls(tuple(feeds), frozenset(inputs), problem_of(step))


def may_hold_codes(batch: Any) -> bool:
    """Tell whether the second of a batch's items may be category codes, and not the target."""
    if not isinstance(batch, list | tuple) or len(batch) < 3:
        return False
    second, third = batch[1:3]
    whole = isinstance(second, Tensor) and second.ndim == 2 and not second.is_floating_point()
    return whole and isinstance(third, Tensor)


def fits(gate: KnoopGate, x: Any) -> bool:
    """Tell whether an array of rows has the gate's width on the gate's axis."""
    shape = getattr(x, "shape", ())
    return 0 < abs(gate.dim) < len(shape) and shape[gate.dim] == gate.in_features


def problem_of(step: Step) -> str:
    """Say why a step did not reach some gate."""
    return "it does not call it" if step.error is None else f"it raised {step.error!r} first"


def _inputs_of(batch: Any, known: set[Hashable]) -> Any:
    """Return the batch without its target. One that needs an `unpack` keeps all its matrices."""
    try:
        return Arrangement.of(batch, known)(batch)[0]
    except (TypeError, ValueError):
        return [tensor for tensor in tensors_in(batch) if is_matrix(tensor)]


def _keys(batch: Any) -> list[Hashable]:
    """Return the position or the key of the item that each of a batch's tensors is in."""
    listed = enumerate(batch) if isinstance(batch, list | tuple) else [(None, batch)]
    items = batch.items() if isinstance(batch, Mapping) else listed
    return [key for key, item in items for _ in tensors_in(item)]


def _numbers(sources: set[Source]) -> set[int]:
    return {source for source in sources if isinstance(source, int)}


def _guessed(
    gates: Mapping[str, KnoopGate], batch: Any, origins: Mapping[str, set[int]]
) -> dict[str, int]:
    """Give each gate without `origins` the first tensor that fits it, if possible a free one.

    The layers behind a compact gate do not exist yet, so a step may end before a later gate.
    """
    found: dict[str, int] = {}
    tensors = tensors_in(batch[:-1] if isinstance(batch, list | tuple) else batch)
    for name in (name for name in gates if name not in origins):
        fitting = [at for at, tensor in enumerate(tensors) if fits(gates[name], tensor)]
        free = sorted(set(fitting).difference(found.values(), *origins.values()))
        if fitting and (free or gates[name].compact):
            found[name] = (free or fitting)[0]
    return found


def _sharing(
    gates: Mapping[str, KnoopGate], given: Mapping[str, Tensor], origins: Mapping[str, set[int]]
) -> list[list[str]]:
    """Return the sets of gates that are `given` the same, in the order of their origins."""
    sets: list[list[str]] = []
    for name in sorted(given, key=lambda name: min(origins[name], default=math.inf)):
        _check_fit(name, gates[name], given[name])
        alike = (
            names
            for names in sets
            if origins[names[0]] == origins[name]
            and _same(given[name], gates[name].dim, given[names[0]], gates[names[0]].dim)
        )
        if (names := next(alike, None)) is None:
            sets.append(names := [])
        names.append(name)
    return sets


def _moved(trainer: Trainer, gates: Mapping[str, KnoopGate], batch: Any, step: Step) -> set[str]:
    """Return the gates whose rows do not follow when the batch's are rolled by one place."""
    tensors, rolled, reached = tensors_in(batch), copied(batch), {}
    for name, x in step.inputs.items():
        if {tensors[at].shape[:1] for at in _numbers(step.sources[name])} == {x.shape[:1]}:
            reached[name] = gates[name]
    for tensor in tensors_in(rolled):
        if tensor.ndim and not tensor.is_sparse:
            tensor.detach().copy_(tensor.roll(1, 0))
    found = set()
    for name, x in run_step(trainer, rolled, reached).inputs.items() if reached else ():
        expected, x = (part.float().nan_to_num() for part in (step.inputs[name].roll(1, 0), x))
        # Two unrelated rows differ by twice the variance. Half of that is left for augmentation.
        spread = (expected - expected.mean(dim=0)).square().mean()
        if x.shape == expected.shape and (x - expected).square().mean() > spread > 0:
            found.add(name)
    return found


def _check_fit(name: str, gate: KnoopGate, x: Tensor) -> None:
    try:
        check_shape(gate.in_features, gate.dim, list(x.shape))
    except ValueError as error:
        raise ValueError(f"Gate {name!r} does not fit what it gets. {error}") from None


def _same(first: Tensor, first_dim: int, second: Tensor, second_dim: int) -> bool:
    alike = first.shape == second.shape and first_dim % first.ndim == second_dim % second.ndim
    return alike and bool(((first == second) | ((first != first) & (second != second))).all())
