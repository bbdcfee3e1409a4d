"""From the evidence of the knockoff draws to a p-value and a q-value for each group."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.runtime.precision import working_dtype
from knoop_torch.selection.fdr import (
    aggregated_q_values,
    benjamini_hochberg,
    knockoff_q_values,
    pooled_p_values,
)
from knoop_torch.statistics.base import Evidence

# The factor on the q-values of whitened rows. The whitening is estimated from the same rows, and
# without this factor the FDR is at its level only if its model is right.
_DEPENDENCE_MARGIN = 1.3
# Knockoffs without any spread give the largest finite z, on which the ranking cannot calculate.
_LARGEST_Z = 1e12


@dataclass(frozen=True)
class Tests:
    """One entry per tested group. `values` are the `(copies, groups)` of the first draw."""

    values: Tensor
    p_values: Tensor
    q_values: Tensor
    merit: Tensor


def run_tests(evidences: Sequence[Evidence], test: str, dependent: bool) -> Tests:
    """Test the groups on the evidence of one draw of the knockoffs, or of several.

    The q-values get a margin if the rows are `dependent`, and were whitened by an estimate.
    """
    tests = _paper(evidences[0]) if test == "paper" else _calibrated(evidences)
    if not dependent:
        return tests
    return replace(tests, q_values=(_DEPENDENCE_MARGIN * tests.q_values).clamp_max(1))


def _paper(evidence: Evidence) -> Tests:
    values = evidence.strength if evidence.signed is None else evidence.signed
    z, p_values = anomaly_test(values)
    return Tests(values, p_values, benjamini_hochberg(p_values), z.abs().clamp_max(_LARGEST_Z))


def _calibrated(evidences: Sequence[Evidence]) -> Tests:
    strengths = [evidence.strength for evidence in evidences]
    merits = [
        e.strength[0] - e.strength[1:].mean(dim=0) if e.merit is None else e.merit
        for e in evidences
    ]
    p_values = torch.stack([pooled_p_values(strength) for strength in strengths]).mean(dim=0)
    q_values = aggregated_q_values(strengths) if strengths[1:] else knockoff_q_values(strengths[0])
    return Tests(strengths[0], p_values, q_values, torch.stack(merits).mean(dim=0))


def anomaly_test(coefficients: Any) -> tuple[Tensor, Tensor]:
    """Return `(z, p_values)` for `(copies, features)` coefficients whose row 0 is the originals.

    z is the knockoffs' mean minus the original, over the knockoffs' standard deviation, and the
    p-value is 2Φ(-|z|). That spread is estimated from few values, so the p-values are too small:
    they rank well, but do not hold an FDR.

    >>> anomaly_test(torch.tensor([[4.0], [1.0], [2.0], [3.0]]))
    (tensor([-2.]), tensor([0.0455]))
    """
    values = as_tensor(coefficients, "coefficients")
    if values.ndim != 2 or len(values) < 3:
        raise ValueError(
            "coefficients must have shape (copies, features), with the originals and at least "
            f"two knockoff copies to take a spread from, but the shape is {tuple(values.shape)}."
        )
    if not values.isfinite().all():
        raise ValueError("coefficients holds NaN or infinite values. All must be finite.")
    values = values.to(working_dtype(values))
    spread, mean = torch.std_mean(values[1:], dim=0)
    # With no spread, an equal original has z = 0, and any other the largest finite z.
    z = ((mean - values[0]) / spread).nan_to_num(0)
    return z, torch.special.erfc(z.abs() / math.sqrt(2))
