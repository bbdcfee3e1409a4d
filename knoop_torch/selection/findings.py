"""From evidence about groups to scores, p-values, q-values and a ranking of the features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from knoop_torch.data.ordering import sorted_by
from knoop_torch.knockoffs.groups import Grouping, numbered
from knoop_torch.selection.aggregation import aggregated_q_values
from knoop_torch.selection.anomaly import anomaly_test, benjamini_hochberg
from knoop_torch.selection.fdr import knockoff_q_values, pooled_p_values
from knoop_torch.statistics.base import Evidence

_SIGNAL_LEVEL = 0.1


@dataclass(frozen=True)
class Findings:
    """One entry per input feature. `statistics` is `(copies, features)`, originals first."""

    scores: Tensor
    p_values: Tensor
    q_values: Tensor
    groups: Tensor
    ranking: Tensor
    tested: Tensor
    statistics: Tensor


@dataclass(frozen=True)
class Tests:
    """One entry per tested group. `values` are the `(copies, groups)` of the first draw."""

    values: Tensor
    p_values: Tensor
    q_values: Tensor
    merit: Tensor


def run_tests(evidences: Sequence[Evidence], test: str) -> Tests:
    """Test the groups on the evidence of one draw of the knockoffs, or of several."""
    first, strengths = evidences[0], [evidence.strength for evidence in evidences]
    if test == "paper":
        values = first.strength if first.signed is None else first.signed
        z, p_values = anomaly_test(values)
        return Tests(values, p_values, benjamini_hochberg(p_values), z.abs().clamp_max(1e12))
    merits = [
        e.strength[0] - e.strength[1:].mean(dim=0) if e.merit is None else e.merit
        for e in evidences
    ]
    p_values = torch.stack([pooled_p_values(strength) for strength in strengths]).mean(dim=0)
    q_values = aggregated_q_values(strengths) if strengths[1:] else knockoff_q_values(strengths[0])
    return Tests(first.strength, p_values, q_values, torch.stack(merits).mean(dim=0))


def conclude(tests: Tests, evidence: Evidence, grouping: Grouping) -> Findings:
    """Hand each group's outcome to its features, ranked with the evidence's `signal` and `lead`."""
    groups, place, owners = (
        part.to(tests.merit.device) for part in (grouping.label, grouping.place, grouping.owners)
    )
    lead = tests.merit.new_ones(len(owners)) if evidence.lead is None else evidence.lead
    # Rounded, so that exact duplicates tie and the first of them leads.
    lead = (lead / lead.max().clamp_min(1e-300)).round(decimals=5)
    lead = lead.new_zeros(len(place)).scatter_reduce_(0, owners, lead, "amax")
    signal = tests.q_values <= _SIGNAL_LEVEL if evidence.signal is None else evidence.signal
    tested = place >= 0
    ranking, scores = _rank(tests.merit[place], signal[place], place, lead)
    p_values, q_values = (
        level[place].where(tested, 1) for level in (tests.p_values, tests.q_values)
    )
    statistics = tests.values[:, place] * tested
    return Findings(scores, p_values, q_values, groups, ranking, tested, statistics)


def ranked_by(findings: Findings, merit: Tensor) -> Findings:
    """Rank by a merit for each feature that is not negative, whatever the groups."""
    scores = merit.to(findings.scores).where(findings.tested, -1)
    return replace(findings, scores=scores, ranking=sorted_by(-scores))


def led_by(findings: Findings, leaders: Sequence[int]) -> Findings:
    """Move some features to the front, in this order. Each place keeps its score."""
    ranking, front = findings.ranking, findings.ranking.new_tensor(leaders)
    moved = torch.cat([front, ranking[~torch.isin(ranking, front)]])
    scores = torch.empty_like(findings.scores).scatter_(0, moved, findings.scores[ranking])
    return replace(findings, scores=scores, ranking=moved)


def with_covariates(findings: Findings, keep: Sequence[int]) -> Findings:
    """Put the features in `keep` first, at levels of zero, so that every level selects them."""
    at = findings.ranking.new_tensor(keep)
    scores = findings.scores.max() + torch.arange(len(keep), 0, -1).to(findings.scores)
    return replace(
        led_by(findings, keep),
        scores=findings.scores.index_copy(0, at, scores),
        p_values=findings.p_values.index_fill(0, at, 0),
        q_values=findings.q_values.index_fill(0, at, 0),
        tested=findings.tested.index_fill(0, at, True),
    )


def set_aside(findings: Findings, sets: Sequence[list[int]]) -> Findings:
    """Split sets of features off from their groups, as new groups that no level selects."""
    if not sets:
        return findings
    labels, levels = findings.groups.clone(), torch.stack([findings.p_values, findings.q_values])
    for at, features in enumerate(sets):
        labels[features], levels[:, features] = -1 - at, 1
    groups = labels.new_tensor(numbered(labels.tolist()))
    return replace(findings, groups=groups, p_values=levels[0], q_values=levels[1])


def _rank(merit: Tensor, signal: Tensor, place: Tensor, lead: Tensor) -> tuple[Tensor, Tensor]:
    """Order: each signal's best member, their fellows, other groups' best, theirs, the untested.

    Returns the order, and scores that fall along it: the merit wherever that is possible.
    """
    tested = place >= 0
    by_group = sorted_by(place, -lead)
    seats = torch.arange(len(place), device=place.device)
    grouped = place[by_group]
    seat = torch.empty_like(place).scatter_(
        0, by_group, seats - torch.searchsorted(grouped, grouped)
    )
    fellow = seat > 0
    # A group that outranks a signal is taken for one too, so that the leaders stay in order.
    last_signal = merit.where(signal & tested, torch.inf).min()
    signal = tested & (merit >= last_signal)
    tier = (2 * ~signal + fellow).where(tested, 4)
    ranking = sorted_by(tier, seat, -merit)

    lowest = merit.where(tested, torch.inf).min()
    next_best = merit.where(tested & ~signal, lowest - 1).max()
    position = torch.empty_like(merit).scatter_(0, ranking, (seats + 1).to(merit)) / (
        len(seats) + 1
    )
    between = torch.where(signal, last_signal.lerp(next_best, position), lowest - 1 - position)
    return ranking, merit.where(~fellow, between).where(tested, lowest - 2)
