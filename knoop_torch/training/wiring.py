"""What a first batch shows of a module: which gates get what, and where the target is."""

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
from knoop_torch.training.steps import Flow, Step, run_step


@dataclass(frozen=True)
class Feed:
    """One input, and the `gates` that get it.

    If the step does not reach them yet, it is taken to be the batch's `tensor` of this number.
    It has `learnt` if it comes from layers that are being trained.
    """

    gates: tuple[str, ...]
    tensor: int | None
    holds_codes: bool
    learnt: bool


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
        used = {at for sources in step.sources.values() for at in sources if isinstance(at, int)}
        guessed = _guessed({n: g for n, g in gates.items() if n not in step.inputs}, batch, used)
        # A loss may have a parameter of its own, which y and its weights then meet as well.
        fed = {keys[at] for at in flow.fed if isinstance(at, int)}
        inputs = {keys[at] for at in (*used, *guessed.values())}
        inputs |= {1} if awaited is not None and 1 in fed and 2 not in fed else set()
        found: list[tuple[float, Tensor, list[str]]] = []
        for name, gate in gates.items():
            if name in guessed:
                place, x = float(guessed[name]), tensors[guessed[name]]
            elif name in step.inputs and not step.sources[name] & gates.keys():
                numbers = [at for at in step.sources[name] if isinstance(at, int)]
                place, x = min(numbers, default=float("inf")), step.inputs[name]
                _check_fit(name, gate, x)
            else:
                continue
            for other_place, other, names in found:
                if place == other_place and _same(x, gate.dim, other, gates[names[0]].dim):
                    names.append(name)
                    break
            else:
                found.append((place, x, [name]))
        beside = tensors_in(_inputs_of(batch, inputs))
        feeds = [
            Feed(
                tuple(names),
                guessed.get(names[0]),
                holds_codes(x, beside),
                None in step.sources.get(names[0], ()),
            )
            for _, x, names in sorted(found, key=lambda entry: entry[0])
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


def _guessed(gates: Mapping[str, KnoopGate], batch: Any, used: set[int]) -> dict[str, int]:
    """Give each gate the first tensor that fits it, and if that can be, one that no other has.

    The layers behind a compact gate do not exist yet, so a step may end before a later gate.
    """
    found: dict[str, int] = {}
    tensors = tensors_in(batch[:-1] if isinstance(batch, list | tuple) else batch)
    for name, gate in gates.items():
        fitting = [at for at, tensor in enumerate(tensors) if fits(gate, tensor)]
        free = [at for at in fitting if at not in used and at not in found.values()]
        if fitting and (free or gate.compact):
            found[name] = (free or fitting)[0]
    return found


def _check_fit(name: str, gate: KnoopGate, x: Tensor) -> None:
    try:
        check_shape(gate.in_features, gate.dim, list(x.shape))
    except ValueError as error:
        raise ValueError(f"Gate {name!r} does not fit what it gets. {error}") from None


def _same(first: Tensor, first_dim: int, second: Tensor, second_dim: int) -> bool:
    alike = first.shape == second.shape and first_dim % first.ndim == second_dim % second.ndim
    return alike and bool(((first == second) | ((first != first) & (second != second))).all())
