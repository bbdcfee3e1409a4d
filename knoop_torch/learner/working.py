"""Numbers that stand in for a censored or partly missing target in a least-squares fit.

Each is a fit's prediction plus its scaled residual. What decides only whether a row is seen then
has no relation to it, as it would to a target filled with its mean.
"""

import torch
from torch import Tensor

from knoop_torch.data.scaling import standardise
from knoop_torch.learner.fit import Fit
from knoop_torch.runtime.precision import precise

# The ridge on terms of mean square one, in rows: an output may be seen in very few.
_RIDGE = 1.0


def censored_target(fit: Fit) -> Tensor:
    """Return η + (event - expected events) / their mean, for a proportional-hazards fit."""
    assert fit.outcome.risk_sets is not None
    event = fit.outcome.values
    residual = event - fit.outcome.risk_sets.expected(fit.predictor[0])
    return standardise((fit.predictor + residual / event.mean()).T)[0]


def filled_target(terms: Tensor, target: Tensor, observed: Tensor) -> Tensor:
    """Return ŷ + [seen] (y - ŷ) / share seen, with each output fitted on the rows that have it.

    `terms` is `(count, rows)`, and the others are `(rows, outputs)`.
    """
    found = []
    for values, seen in zip(target.T, observed.T.to(target), strict=True):
        known = terms * seen
        gram = precise(known @ known.T)
        gram.diagonal().add_(_RIDGE)
        fitted = torch.linalg.solve(gram, precise(known @ values)).to(terms) @ terms
        found.append(fitted + seen * (values - fitted) / seen.mean())
    return standardise(torch.stack(found, dim=1))[0]
