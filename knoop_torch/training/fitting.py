"""Screening a trainer's data for its gates.

A gate on the X of plain `(X, y)` batches is fitted from the loader, and then checked on the first
steps. That needs no model, and lets a step mix or choose its rows. Any other gate's input is
recorded from the module's own steps.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

from lightning import Trainer
from lightning.fabric.utilities.data import sized_len
from torch import Tensor

from knoop_torch.gate import KnoopGate, set_mask
from knoop_torch.options import OPTIONS, check
from knoop_torch.result import Screening
from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.evaluation import tensors_in
from knoop_torch.runtime.files import PathLike
from knoop_torch.runtime.messages import listing, warn
from knoop_torch.runtime.seeding import borrowed_global_generators
from knoop_torch.screening import screen
from knoop_torch.streams.batches import Batches
from knoop_torch.streams.ranks import gathered
from knoop_torch.streams.unpacking import Arrangement
from knoop_torch.training.cache import cached_screen
from knoop_torch.training.gates import input_mask, share_out
from knoop_torch.training.input_check import InputCheck
from knoop_torch.training.inputs import PlainBatches, copied
from knoop_torch.training.loaders import batch_transfer, takes_an_iterator, training_batches
from knoop_torch.training.recording import Recorder
from knoop_torch.training.steps import rehearsing
from knoop_torch.training.table_options import for_table, keeps_columns, table_of, with_facts
from knoop_torch.training.wiring import Wiring, fits, may_hold_codes

Gates = Mapping[str, KnoopGate]
Lender = Callable[[Trainer], AbstractContextManager[Any]]
Value = TypeVar("Value")
# These options describe the first gates' features, and say nothing of a later layer's.
_OF_THE_FIRST = ("categorical", "feature_names", "keep", "covariance", "sampler")


class Fitting:
    """The `screenings` of one fit, each under its first gate's name, and the checks that follow."""

    def __init__(self, unpack: Any, options: Mapping[str, Any], cache: PathLike | None) -> None:
        self.screenings: dict[str, Screening] = {}
        self._unpack, self._options, self._cache = unpack, options, cache
        # The mask of the batches' X, and how to find X in a step's batch.
        self._plain: tuple[Tensor, Callable[[Any], list[Tensor]]] | None = None
        self._checks: list[tuple[InputCheck, Callable[[Any], list[Tensor]]]] = []

    def before_training(self, trainer: Trainer, gates: Gates, lend: Lender) -> dict[str, KnoopGate]:
        """Fit the gates on X and the compact ones. Return those that can wait for the model."""
        if not self.screenings and any(gate.dim == -1 for gate in gates.values()):
            with lend(trainer) as loader:
                self._screen_plain(trainer, gates, loader)
        waiting = dict(gates)
        for name, gate in gates.items():
            if self._plain and gate.dim == -1 and gate.in_features == len(self._plain[0]):
                set_mask(waiting.pop(name), self._plain[0])
                self._check(trainer, name, gate, self._plain[1])
        while any(gate.compact for gate in waiting.values()):
            with lend(trainer) as loader:
                waiting = self._screen_recorded(trainer, waiting, loader)
        return waiting

    def in_training(self, trainer: Trainer, gates: Gates) -> None:
        """Fit open gates on what they get. One that is behind another comes after it."""
        while gates:
            with training_batches(trainer) as loader:
                gates = self._screen_recorded(trainer, gates, loader)

    def watch(self, batch: Any) -> None:
        """Begin a training step."""
        for input_check, find in self._checks:
            input_check.start(find(batch))

    def pause(self) -> None:
        """Stop watching a step."""
        for input_check, _ in self._checks:
            input_check.stop()

    def compare(self) -> None:
        """End a step, and raise if it is clear by now that a gate gets other columns."""
        self.pause()
        for input_check, _ in self._checks:
            input_check.compare()
        self._checks = [entry for entry in self._checks if not entry[0].done]

    def conclude(self) -> None:
        """Judge the gates that are still being watched."""
        for input_check, _ in self._checks:
            input_check.conclude()

    def _screen_plain(self, trainer: Trainer, gates: Gates, loader: Any) -> None:
        """Screen the loader's X, if the batches are plain and that fits some gate."""
        on_columns = {name: gate for name, gate in gates.items() if gate.dim == -1}
        options, transfer = self._for_screen(trainer), batch_transfer(trainer)
        widths = {gate.in_features for gate in on_columns.values()}
        inputs = PlainBatches(self._unpack, transfer, widths)

        def first_gate(batch: Any) -> str:
            with suppress(TypeError, ValueError):
                X, *rest = inputs(copied(batch))
                found = [n for n, gate in on_columns.items() if fits(gate, X) and len(X.shape) == 2]
                if found and not self._has_second_input(trainer, gates, batch, (X, *rest)):
                    return found[0]
            return ""

        batches, name = _started(trainer, loader, options, first_gate)
        if not name:
            return
        batches, table = replace(batches, unpack=inputs), table_of(trainer)
        if table and self._unpack is not None:
            batches = replace(batches, unpack=partial(with_facts, inputs))
        elif table and (transfer is None or keeps_columns(inputs, batches.loader)):
            batches = replace(batches, schema=table.batch_schema())
        self.screenings[name] = screening = self._screen(batches, options)
        self._plain = input_mask(screening, batches.schema), inputs.features

    def _has_second_input(self, trainer: Trainer, gates: Gates, batch: Any, parts: Any) -> bool:
        """Tell whether what looks like `(X, y, weights)` is two inputs and y."""
        if len(Arrangement.of(parts).inputs) > 1:
            return True
        taken = may_hold_codes(parts) or any(fits(gate, parts[1]) for gate in gates.values())
        if self._unpack is not None or not taken or not isinstance([*parts, None][2], Tensor):
            return False
        with rehearsing(trainer, gates):
            return 1 in Wiring.of(trainer, gates, _arrived(trainer)(batch)).inputs

    def _screen_recorded(self, trainer: Trainer, gates: Gates, loader: Any) -> dict[str, KnoopGate]:
        """Screen the inputs of the gates that are behind no other, and return the rest."""
        options, arrive = self._for_screen(trainer), _arrived(trainer)
        with rehearsing(trainer, gates):
            batches, wiring = _started(
                trainer, loader, options, lambda batch: Wiring.of(trainer, gates, arrive(batch))
            )
            if not wiring.feeds:
                raise ValueError(
                    f"KnoopCallback cannot see what gate {listing([*gates])} gets: training_step "
                    f"was run, but {wiring.problem}. The layers before a compact gate must exist "
                    "by then. Or fit the gate yourself, with gate.fit(X, y) on its own input."
                )
            recorder = Recorder(trainer, gates, wiring, arrive, self._unpack)
            schema = recorder.schema(batches.loader)
            screening = self._screen(
                replace(batches, unpack=recorder, schema=schema), {"dim": recorder.dim, **options}
            )
        names = [name for feed in wiring.feeds for name in feed.gates]
        share_out(screening, schema, [{n: gates[n] for n in feed.gates} for feed in wiring.feeds])
        self.screenings[names[0]] = screening
        for feed in wiring.feeds:
            if feed.tensor is not None:
                for name in feed.gates:
                    self._check(trainer, name, gates[name], partial(_matrix_at, feed.tensor))
        if moved := [feed.gates[0] for feed in wiring.feeds if feed.moves_rows]:
            warn(
                f"The rows that gate {listing(moved)} gets seem not to be the batch's in their "
                "order, so they may not have matched y, and the mask may be void. Sort or mix the "
                "rows in the loader or behind the gate, and add noise only if self.training."
            )
        if not trainer.global_step and (early := [f.gates[0] for f in wiring.feeds if f.learnt]):
            warn(
                f"Gate {listing(early)} is behind layers that are still to be trained, and was "
                "screened on what they give now. Unless they are pretrained, use a masking gate "
                "and KnoopCallback(at_epoch=...), which screens once they have learnt something."
            )
        return {name: gate for name, gate in gates.items() if name not in names}

    def _screen(self, batches: Batches, options: Mapping[str, Any]) -> Screening:
        if self._cache is None:
            return screen(batches, **options)
        return cached_screen(self._cache, batches, options)

    def _check(
        self, trainer: Trainer, name: str, gate: KnoopGate, find: Callable[[Any], list[Tensor]]
    ) -> None:
        if gate.dim == -1 and not takes_an_iterator(trainer.lightning_module):
            self._checks.append((InputCheck(name, gate), find))

    def _for_screen(self, trainer: Trainer) -> dict[str, Any]:
        options = {name: option.default for name, option in OPTIONS.items()} | dict(self._options)
        if options["device"] is None:
            options["device"] = trainer.strategy.root_device
        if self.screenings:
            options |= {name: OPTIONS[name].default for name in _OF_THE_FIRST}
            options["groups"] = None if options["groups"] is None else "auto"
        table = table_of(trainer)
        return for_table(table, options, self._unpack) if table else options


def _started(
    trainer: Trainer, loader: Any, options: Mapping[str, Any], look: Callable[[Any], Value]
) -> tuple[Batches, Value]:
    """Start the training batches, and `look` at the first. All ranks get the first rank's view."""
    rest: Iterator[Any] = iter(())
    first: list[Any] = []

    def start() -> list[Value]:
        nonlocal rest
        with borrowed_global_generators(check("seed", options["seed"]), "loader", CPU):
            first.extend(islice(rest := iter(loader), 1))
            return [look(batch) for batch in first]

    if not (views := [view for found in gathered(start) for view in found]):
        raise ValueError("The loader gave no rows. If it is an iterator, it may be used up.")
    started: Iterator[Any] = chain(first, rest)
    return Batches(loader, limit=_limit(trainer, loader), started=started), views[0]


def _arrived(trainer: Trainer) -> Callable[[Any], Any]:
    transfer = batch_transfer(trainer, always=True)
    return lambda batch: transfer(copied(batch)) if transfer else batch


def _matrix_at(number: int, batch: Any) -> list[Tensor]:
    return [tensor for tensor in tensors_in(batch)[number : number + 1] if tensor.ndim == 2]


def _limit(trainer: Trainer, loader: Any) -> int | None:
    """A stream without a length may never end: read no more of it than training would."""
    if sized_len(loader) is not None:
        return None
    if isinstance(trainer.limit_train_batches, int):
        return trainer.limit_train_batches
    return trainer.max_steps * trainer.accumulate_grad_batches if trainer.max_steps > 0 else None
