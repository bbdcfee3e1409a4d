"""From the evidence of the knockoff draws to a p-value and a q-value for each group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from knoop_torch.selection.aggregation import aggregated_q_values
from knoop_torch.selection.anomaly import anomaly_test, benjamini_hochberg
from knoop_torch.selection.fdr import knockoff_q_values, pooled_p_values
from knoop_torch.statistics.base import Evidence

# A whitening is fitted to the same rows, and leaves a little dependence. With a right model of it
# the FDR comes out just at its level, so this factor leaves room for a model that is not.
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
