"""Checking, on the first training steps, that a gate gets the columns that were screened.

Scaling, normalisation, dropout and noise keep a mask valid. Reordering, mixing or folding the
columns does not.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.scaling import standardise
from knoop_torch.gate import KnoopGate
from knoop_torch.models.basis_functions import ranks
from knoop_torch.runtime.devices import delivered, workable
from knoop_torch.runtime.messages import listing, warn
from knoop_torch.runtime.precision import full_precision

# The check compares these batches and rows in all, and these rows of each batch. Mixup can hide the
# columns' relation in a few batches.
_ENOUGH_BATCHES, _ENOUGH_ROWS, _ROWS_OF_A_BATCH = 12, 512, 128
# The fewest rows whose equal order in two columns is no chance.
_TELLING_ROWS = 16
_REMEDY = (
    "Move the change to on_after_batch_transfer, or repeat it in KnoopCallback's unpack. For a "
    "gate in a hidden layer, pass at_epoch. Or fit that gate first, with gate.fit(X, y) on its own "
    "input: the callback leaves it alone then."
)
# With fewer rows, a correlation of 0.3 could be chance.
_FEWEST_ROWS = 100
# The family-wise level of the check. A false alarm stops a training, so it is small.
_FALSE_ALARM = 1e-4
# Another column may explain this share of the variance, as it does after a LayerNorm.
_FOREIGN_SHARE = 0.1
# Another column has replaced the screened one if it explains this share of what that leaves.
_NEARLY_ALL = 0.95
# The standard errors below which a correlation counts as zero.
_CHANCE = 3.0
# Noise can hide a column that has its commonest value in more than this share of the rows.
_MOSTLY_CONSTANT = 0.9
# A duplicate of the own column has nothing new, and rounding must not pass for that.
_LEAST_NOVELTY = 1e-3
# The columns per block of the comparison, which bounds its memory.
_COLUMNS_AT_ONCE = 256


class InputCheck:
    """Compares a gate's input with the batch's X, step by step, until it is `done`."""

    def __init__(self, name: str, gate: KnoopGate) -> None:
        self.name, self.gate, self.done = name, gate, False
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self._candidates: list[Tensor] = []
        self._calls: list[Tensor] = []
        self._hook: Any = None
        self._watching = False
        self._steps = self._unpaired = 0

    def start(self, candidates: Sequence[Tensor]) -> None:
        """Begin a step, in which one of the `candidates` is X."""
        self._candidates = [X.detach().to_dense().clone() for X in candidates]
        self._hook = self.gate.register_forward_pre_hook(self._record, with_kwargs=True)
        self._watching = True

    def stop(self) -> None:
        """Take the hook off the gate."""
        if self._watching:
            self._hook.remove()
        self._watching = False

    def compare(self) -> None:
        """Judge a finished step, and raise once it is clear that the gate gets other columns."""
        calls, self._calls = self._calls, []
        pairs = [
            (delivered(X, seen.device), seen.reshape(-1, seen.shape[-1]))
            for seen in calls
            for X in self._candidates
            if X.shape[1] == seen.shape[-1]
        ]
        with full_precision(self.gate.mask.device):
            self.done = any(self._plainly_agree(*pair) for pair in pairs)
        paired = [(X, seen) for X, seen in pairs if X.shape == seen.shape][:1]
        self._pairs += [
            (X[:_ROWS_OF_A_BATCH].clone(), seen[:_ROWS_OF_A_BATCH, self.gate.mask])
            for X, seen in paired
        ]
        self._steps, self._unpaired = self._steps + 1, self._unpaired + bool(calls and not paired)
        rows = sum(len(X) for X, _ in self._pairs)
        if self._steps >= _ENOUGH_BATCHES and (rows >= _ENOUGH_ROWS or not rows):
            self.conclude()

    def conclude(self) -> None:
        """Judge by what has been seen."""
        if self.done:
            return
        self.done, columns = True, self.gate.mask.nonzero()[:, 0]
        if not self._pairs:
            self._warn_if(bool(self._unpaired))
            return
        given, seen = (torch.cat(parts) for parts in zip(*self._pairs, strict=True))
        with full_precision(given.device):
            found = Comparison(given, seen, columns)
        if wrong := columns[found.strangers].tolist():
            self.gate.load_state_dict({"mask": torch.zeros_like(self.gate.mask)})
            raise ValueError(
                f"The module changes what gate {self.name!r} gets: its column {listing(wrong)} is "
                f"not that column of the X that was screened, so its mask is void. {_REMEDY}"
            )
        self._warn_if(found.doubtful)

    def _record(self, _: Any, args: Any, kwargs: Any) -> None:
        # A compiled step may go on calling a hook that was removed.
        if self._watching:
            self._calls.append((args[0] if args else kwargs["x"]).detach().clone())

    def _plainly_agree(self, X: Tensor, seen: Tensor) -> bool:
        if X.shape == seen.shape and len(X) >= _TELLING_ROWS:
            given, kept = X[:, self.gate.mask], seen[:, self.gate.mask]
            if are_monotone(given, kept).all() and (kept != kept[0]).any(dim=0).all():
                return True
        return bool(seen.any()) and has_only_rows_of(X, seen)

    def _warn_if(self, in_doubt: bool) -> None:
        if in_doubt:
            warn(
                f"The module changes what gate {self.name!r} gets, and KnoopCallback cannot tell "
                f"whether its columns are still the screened ones. If they are not: {_REMEDY}"
            )


def has_only_rows_of(given: Tensor, seen: Tensor) -> bool:
    """Tell whether every row of `seen` is one of `given`, in the precision of `seen`."""
    given, seen = (workable(part).to(seen.dtype).float().nan_to_num() for part in (given, seen))
    if given.equal(seen):
        return True
    return len(torch.cat([given, seen]).unique(dim=0)) == len(given.unique(dim=0))


def are_monotone(given: Tensor, seen: Tensor) -> Tensor:
    """Tell for each column whether `seen` is a monotone function of `given`, gaps aside."""
    given, order = given.float().sort(dim=0)
    run, rise = given.diff(dim=0), seen.float().gather(0, order).diff(dim=0)
    rise = rise.where(run.isfinite(), 0)
    one_way = (rise >= 0).all(dim=0) | (rise <= 0).all(dim=0)
    return one_way & ((run != 0) | (rise == 0)).all(dim=0)


class Comparison:
    """Compares the columns of `seen` with those `columns` of `given`.

    `strangers` marks the columns that clearly do not come from their own column alone. `doubtful`
    means that there are too few rows to tell, or that most columns are unrelated to their own.
    """

    def __init__(self, given: Tensor, seen: Tensor, columns: Tensor) -> None:
        given, seen, columns = map(workable, (given, seen, columns))
        changed = ~are_monotone(given[:, columns], seen)
        given, seen = (part.float().where(part.isfinite(), torch.nan) for part in (given, seen))
        given, seen = (
            standardise(part)[0]
            for part in (given, seen.where(~given[:, columns].isnan(), torch.nan))
        )
        # A monotone function with noise can bend either the values or the ranks, but not both.
        slope, share = _regression(given, seen, columns)
        rank_slope, rank_share = _regression(_ranked(given), _ranked(seen), columns)
        n_rows, own = len(given), given[:, columns]
        varies = changed & own.any(dim=0) & seen.any(dim=0)
        loose = varies & (slope.abs().maximum(rank_slope.abs()) < _CHANCE / n_rows**0.5)
        common = (own == own.sort(dim=0).values[n_rows // 2]).float().mean(dim=0)
        unrelated = loose & (common <= _MOSTLY_CONSTANT) & (n_rows >= _FEWEST_ROWS)
        mixed = share.minimum(rank_share) > _FOREIGN_SHARE
        replaced = rank_share > (_NEARLY_ALL * (1 - rank_slope.square())).clamp_min(
            _FOREIGN_SHARE / 2
        )
        self.strangers = (unrelated | (changed & (mixed | replaced))).cpu()
        few = n_rows < _FEWEST_ROWS and changed.any()
        self.doubtful = bool(few or 2 * loose.sum() > varies.sum())


def _ranked(columns: Tensor) -> Tensor:
    return standardise(ranks(columns.T).T)[0]


def _regression(given: Tensor, seen: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return each standardised column's slope on its own, and the most that another surely adds.

    With r the residual, another column x adds the share (Σ r x / n)² / (1 - ρ²) of the variance,
    where ρ is its correlation with the own column. The test of that share is (Σ r x)² / Σ r² x²,
    which no single row can make large.
    """
    n_rows, own = len(given), given[:, columns]
    slopes = (own * seen).mean(dim=0)
    bar = 2 * math.log(given.shape[1] * len(columns) / _FALSE_ALARM)
    shares = []
    blocks = (part.split(_COLUMNS_AT_ONCE, dim=1) for part in (seen - slopes * own, own))
    for residual, source in zip(*blocks, strict=True):
        squares = (residual.T @ given).square()
        sure = squares > bar * (residual.square().T @ given.square())
        novel = (1 - (source.T @ given / n_rows).square()).clamp_min(_LEAST_NOVELTY)
        shares.append((sure * squares / (n_rows**2 * novel)).amax(dim=1))
    return slopes, torch.cat(shares)
