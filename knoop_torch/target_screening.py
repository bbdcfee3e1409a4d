"""Screening many targets against one X."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import sha256
from typing import Any

import torch

from knoop_torch.data.dataset import Dataset, from_rows
from knoop_torch.data.targets import read_target
from knoop_torch.models.search import is_two_valued
from knoop_torch.options import OPTIONS
from knoop_torch.result.screening import Screening
from knoop_torch.runtime.factorisations import checked_at_the_end
from knoop_torch.runtime.memory import OutOfMemoryError, explaining_shortage
from knoop_torch.runtime.messages import listing, suggestion, warn
from knoop_torch.runtime.precision import full_precision, without_bookkeeping
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.sharing import is_shared, sharing
from knoop_torch.screening import SHORTAGE, Call, preprocessed
from knoop_torch.selection.batched import batch_size, by_default_together
from knoop_torch.selection.default import ClosedForm
from knoop_torch.selection.effects import with_effects
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import completed
from knoop_torch.streams.many_targets import ManyTargets, read_many_targets
from knoop_torch.streams.ranks import gathered, rank, world_size
from knoop_torch.streams.sampling import sample_size
from knoop_torch.streams.source import Source

# A batch works on all rows at once. Beyond these sizes, a search on a sample of them is quicker.
_MOST_ROWS, _MOST_CELLS = 2**15, 2**26
# Each target's findings, or the type and the message of its error.
Outcomes = dict[str, Findings | tuple[type[Exception], str]]


def screen_each(X: Any, Y: Any = None, **options: Any) -> dict[str, Screening]:
    """Screen X for each target in Y, much faster than a loop over `screen`.

    The FDR holds for each target, and not across them. A target that cannot be screened is named in
    a warning, and is missing from the result. Under `torch.distributed`, every rank passes the same
    X and Y or its own batches, screens a share of the targets, and gets all results.

    Args:
        X: The features, as for `screen`. Without Y, an iterable of `(X, Y)` batches.
        Y: A table, array or tensor with one column for each target, or a mapping from names to
            targets. They may differ in kind, and have gaps. A single column of classes stands for
            each class against the rest. Columns without names are "y0", "y1", ...
        options: Any option of `screen`, for all targets alike.

    >>> X = torch.randn(500, 30, generator=torch.Generator().manual_seed(0))
    >>> found = screen_each(X, {"sum": X[:, 0] + X[:, 1], "sign": X[:, 5] > 0}, top_k=1)
    >>> found["sign"].selected_names
    ['x5']
    """
    known = ["dim", *OPTIONS]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"screen_each has no option {unknown[0]!r}.{suggestion(unknown[0], known)}")
    call = Call.of(options)
    with call.running():
        given = read_many_targets(X, Y, call.plan, call.work_on)
        call.rule.check_width(len(given.schema.names))
        parts = gathered(partial(_own_share, given, call))
    outcomes = {name: outcome for part in parts for name, outcome in part.items()}
    results, errors = {}, {}
    for name in given.targets:
        if isinstance(outcome := outcomes[name], Findings):
            outcome = replace(outcome, options={**outcome.options, "target": [name]})
            results[name] = Screening(
                outcome.to(given.device), call.rule, call.device or given.home
            )
        else:
            errors[name] = outcome
    if not results:
        name, (kind, message) = next(iter(errors.items()))
        raise kind(f"No target could be screened. For {name!r}: {message}")
    _warn_once_a_kind({name: result.notes for name, result in results.items()})
    for message in dict.fromkeys(message for _, message in errors.values()):
        names = [name for name, error in errors.items() if error[1] == message]
        warn(f"Could not screen {listing(names, most=len(names))}: {message}")
    return results


def _own_share(given: ManyTargets, call: Call) -> Outcomes:
    """Screen this rank's targets, together wherever they are known in the same rows."""
    work, alike = _Work(call), dict[bytes, list[str]]()
    for name in list(given.targets)[rank() :: world_size()]:
        with work.on(name):
            present = read_target(given.targets[name](), call.plan.task).present
            alike.setdefault(sha256(present.cpu().numpy().tobytes()).digest(), []).append(name)
    queue = track([name for names in alike.values() for name in names], "Targets")
    with full_precision(given.device):
        for names in alike.values():
            with sharing(given.values):
                for _, name in zip(names, queue, strict=False):
                    with work.on(name):
                        work.add(name, given.source(name))
                work.finish()
    if world_size() == 1:
        return work.outcomes
    return {n: o.to("cpu") if isinstance(o, Findings) else o for n, o in work.outcomes.items()}


@dataclass
class _Work:
    """Screens targets as they come: alone, or in one batch of two-valued ones and one of others."""

    call: Call
    outcomes: Outcomes = field(default_factory=dict)
    waiting: dict[bool, list[tuple[str, Source, Dataset]]] = field(default_factory=dict)

    @contextmanager
    def on(self, name: str) -> Iterator[None]:
        """Keep an error within as this target's outcome."""
        try:
            with explaining_shortage("The screening", SHORTAGE):
                yield
        except Exception as error:
            kinds = (OutOfMemoryError, TypeError, ValueError, RuntimeError)
            kind = next((kind for kind in kinds if isinstance(error, kind)), None)
            self.outcomes[name] = (kind, str(error)) if kind else (RuntimeError, repr(error))

    def add(self, name: str, source: Source) -> None:
        """Screen a target, or let it wait for its batch to fill."""
        source = checked_at_the_end(partial(preprocessed, source, self.call.method))
        if (data := self._for_a_batch(source)) is None:
            self.outcomes[name] = checked_at_the_end(partial(self.call.findings, source))
            return
        with without_bookkeeping(source.device):
            size = batch_size(data, self.call.method)
        batch = self.waiting.setdefault(kind := is_two_valued(data.target), [])
        batch.append((name, source, data))
        if len(batch) >= size:
            self._screen(self.waiting.pop(kind))

    def finish(self) -> None:
        """Screen the targets that still wait."""
        while self.waiting:
            self._screen(self.waiting.popitem()[1])

    def _for_a_batch(self, source: Source) -> Dataset | None:
        table, method = source.table, self.call.method
        assert table is not None
        rows, width = table.values.shape
        plain = isinstance(method, ClosedForm) and not (
            table.facts or isinstance(method.top_k, str)
        )
        small = rows <= max(sample_size(width), min(_MOST_ROWS, _MOST_CELLS // width))
        if not (plain and small and is_shared(table.values) and table.target.values.shape[1] == 1):
            return None
        try:
            method.check_size(rows, width, source.device)
        except ValueError:
            return None
        table = table.to(source.device)
        data = replace(from_rows(table, method.task), rows=table)
        return data if data.target.shape[1] == 1 else None

    def _screen(self, batch: Sequence[tuple[str, Source, Dataset]]) -> None:
        found: list[Findings | None] = [None] * len(batch)
        work = partial(by_default_together, [data for *_, data in batch], self.call.method)
        # After such an error each target runs alone, so that the error is reported for its own
        # target.
        failures = ValueError, torch.OutOfMemoryError, torch.linalg.LinAlgError
        with suppress(*failures), without_bookkeeping(batch[0][1].device):
            found = checked_at_the_end(work)
        fitted: dict[str, Findings] = {}
        for (name, source, data), own in zip(batch, found, strict=True):
            last = partial(self.call.findings, source)
            if own is not None:
                own = completed(own.to(source.device, copy=True), data)
                last = partial(self.call.described, source, data, own)
            with self.on(name):
                self.outcomes[name] = outcome = checked_at_the_end(last)
                fitted |= {name: outcome} if outcome.fit else {}
        effects = partial(with_effects, rule=self.call.rule)
        with suppress(*failures):
            done = checked_at_the_end(partial(effects, [*fitted.values()])) if fitted else []
            self.outcomes.update(zip(fitted, done, strict=True))
            return
        for name, outcome in fitted.items():
            with self.on(name):
                (self.outcomes[name],) = checked_at_the_end(partial(effects, [outcome]))


def _warn_once_a_kind(notes: Mapping[str, Sequence[str]]) -> None:
    """Notes are of one kind if their first sentences differ only in numbers and names."""
    kinds: dict[str, dict[str, str]] = {}
    for name, own in notes.items():
        for note in own:
            kind = re.sub(r"'[^']*'|[\d,.]+|s\b| and| more", "", note.partition(". ")[0])
            kinds.setdefault(" ".join(kind.split()), {}).setdefault(name, note)
    for alike in kinds.values():
        (name, note), *others = alike.items()
        if len(set(alike.values())) > 1:
            warn(f"For {name!r}: {note} See also the notes of {listing([n for n, _ in others])}.")
        else:
            warn(note if len(alike) == len(notes) > 1 else f"For {listing([*alike])}: {note}")
