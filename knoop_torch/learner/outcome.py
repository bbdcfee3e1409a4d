"""What the learner fits: numbers, classes, outputs with gaps, or censored times."""

from dataclasses import dataclass

import torch
from torch import Tensor

from knoop_torch.data.survival import RiskSets
from knoop_torch.knockoffs.design import whitened
from knoop_torch.learner.terms import Columns
from knoop_torch.runtime.precision import single

# Each logistic output has weights, and so products, of its own. Least squares shares them, but the
# scans still grow with the outputs.
_MOST_LOGISTIC_OUTPUTS, MOST_OUTPUTS = 4, 32


@dataclass(frozen=True)
class Outcome:
    """`(outputs, rows)` values to fit: zeros and ones if `logistic`, else uncorrelated numbers.

    A `wary` search takes no term for the sake of a few rows with large residuals. With `risk_sets`
    the values are events. Whitened numbers were `raw` before. With `observed`, each output is
    fitted on just the rows that have it, and is zero in the others.
    """

    values: Tensor
    logistic: bool = False
    wary: bool = True
    risk_sets: RiskSets | None = None
    raw: Tensor | None = None
    observed: Tensor | None = None

    @property
    def linear(self) -> bool:
        """Whether the fit is by least squares."""
        return not self.logistic and self.risk_sets is None

    @classmethod
    def numbers(cls, target: Tensor, columns: Columns | None = None) -> "Outcome":
        """Take a standardised `(rows, outputs)` target as numbers, seen as the `columns` are."""
        raw = whitened(target, len(target))[:, -MOST_OUTPUTS:].T.contiguous()
        return cls(columns.seen(raw), raw=raw) if columns and columns.whitening else cls(raw)

    @classmethod
    def partial(cls, target: Tensor, observed: Tensor, columns: Columns) -> "Outcome":
        """Take a standardised target with gaps. Any whitening must leave the rows apart."""
        seen = observed.T.to(target).contiguous()
        return cls(columns.seen(target.T * seen), observed=seen)

    @classmethod
    def hazard(cls, sets: RiskSets, device: torch.device) -> "Outcome":
        """Take censored times, for Cox's model."""
        return cls(single(sets.event[None], device), risk_sets=sets)

    @classmethod
    def classes(cls, target: Tensor) -> "Outcome":
        """Take two-valued outputs as one logistic regression each, unless they are many."""
        if target.shape[1] > _MOST_LOGISTIC_OUTPUTS:
            return cls.numbers(target)
        return cls((target > 0).T.float().contiguous(), logistic=True)


def is_two_valued(target: Tensor) -> bool:
    """Tell whether every output takes two values."""
    return bool(((target == target.amin(dim=0)) | (target == target.amax(dim=0))).all())
