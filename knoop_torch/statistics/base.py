"""What a statistic is given, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.algebra import squared_norms
from knoop_torch.runtime.devices import workable
from knoop_torch.runtime.precision import full_precision

# The most components to regress on, and the rows that each needs. More would explain any column by
# chance.
_MOST_LEADERS, _ROWS_PER_LEADER = 64, 8


@dataclass(frozen=True)
class Evidence:
    """A statistic's findings, in float64.

    The tests use `strength`, or `signed` for the paper's where coefficients have a sign. Both are
    `(copies, groups)`, and must treat the copies alike.

    The ranking has no such duty. A statistic that can rank better than its `strength` does gives
    each group's `merit`, whether it looks like a `signal`, and each input column's `lead`, which
    orders the members of a group. One that chooses between fits names its choice in `route`.
    """

    strength: Tensor
    signed: Tensor | None = None
    merit: Tensor | None = None
    signal: Tensor | None = None
    lead: Tensor | None = None
    route: str | None = None

    def of_groups(self, groups: Tensor) -> "Evidence":
        """Return the evidence about just these groups."""
        parts = {name: getattr(self, name) for name in ("strength", "signed", "merit", "signal")}
        kept = {n: part[..., groups] for n, part in parts.items() if part is not None}
        return replace(self, **kept)


class Statistic(ABC):
    """A statistic on the screening's own design. A subclass gives its `name` and its `evidence`.

    It `needs_rows` unless it depends on the inner products of the columns and the target alone.
    Called directly, it has the form of a user's function.
    """

    name: ClassVar[str]
    needs_rows: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Give both hooks a second name with an underscore, under which they may be overridden."""
        super().__init_subclass__(**options)
        for names in (("_evidence", "evidence"), ("_extra_bytes", "extra_bytes")):
            if getattr(cls, names[0], None) is not getattr(cls, names[1]):
                hook = next(vars(base)[n] for base in cls.__mro__ for n in names if n in vars(base))
                for name in names:
                    setattr(cls, name, hook)

    def __call__(self, design: Any, target: Any) -> Tensor:
        """Map a `(rows, copies, features)` design and its target to `(copies, features)` values.

        Larger is stronger. Swapping two copies of a feature swaps their values.
        """
        design = as_tensor(design, "The design")
        with full_precision(design.device):
            prepared = Design.from_tensors(workable(design), target)
            strength = self.evidence(prepared, seed=0, calibrated=False).strength
            return strength.to(prepared.columns).to(design.device)

    @abstractmethod
    def evidence(self, design: Design, seed: int, calibrated: bool) -> Evidence:
        """Weigh every copy, with any randomness from `seed`.

        Only for the `calibrated` test may it use fewer copies, or rank by another merit.
        """

    def extra_bytes(self, rows: int, columns: float) -> float:
        """Estimate the memory needed beside a design of this size, for refusing it in time."""
        return 0

    _extra_bytes = extra_bytes


def coefficient_evidence(design: Design, coefficients: Tensor) -> Evidence:
    """Sum up `(copies, width, outputs)` coefficients: a group's strength is their norm."""
    coefficients = coefficients.double()
    strength = design.group_sums(coefficients.square().sum(dim=2)).sqrt()
    if coefficients.shape[2] > 1:
        return Evidence(strength)
    alone = design.group_sums(coefficients.new_ones(coefficients.shape[1])) == 1
    return Evidence(strength, design.group_sums(coefficients[..., 0]).where(alone, strength))


def column_leads(design: Design, score: Tensor | None = None) -> Tensor:
    """Return how well each input column follows the target, from `(width, outputs)` products."""
    score = design.columns[:, 0].T @ design.target if score is None else score.to(design.columns)
    return design.basis.columns(score.mT).norm(dim=-2).double()


def explained_shares(design: Design, weights: Tensor) -> Tensor:
    """Return the share of each group's variance that the components of most weight account for."""
    originals = design.columns[:, 0]
    largest, leaders = weights.topk(
        min(len(weights), _MOST_LEADERS, max(1, design.n_rows // _ROWS_PER_LEADER))
    )
    frame = torch.linalg.qr(originals[:, leaders[largest > 0]].double()).Q
    return design.group_sums((squared_norms(originals, frame.T) * design.basis.shares).double())
