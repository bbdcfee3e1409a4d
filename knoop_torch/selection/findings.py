"""From evidence about groups to scores, p-values, q-values and a ranking of the features."""

from dataclasses import dataclass

import torch
from torch import Tensor

from knoop_torch.knockoffs.groups import Grouping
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


def conclude(evidence: Evidence, test: str, grouping: Grouping, lead: Tensor) -> Findings:
    """Test the groups, and hand each one's outcome to its features. `lead` is per column."""
    groups, place, owners = (
        part.to(lead.device) for part in (grouping.label, grouping.place, grouping.owners)
    )
    # Rounded, so that exact duplicates tie and the first of them leads.
    lead = (lead / lead.max().clamp_min(1e-300)).round(decimals=5)
    lead = lead.new_zeros(len(place)).scatter_reduce_(0, owners, lead, "amax")
    values = evidence.strength
    if test == "paper":
        values = values if evidence.signed is None else evidence.signed
        z, p_values = anomaly_test(values)
        q_values, merit = benjamini_hochberg(p_values), z.abs().clamp_max(1e12)
    else:
        p_values, q_values = pooled_p_values(values), knockoff_q_values(values)
        merit = values[0] - values[1:].mean(dim=0) if evidence.merit is None else evidence.merit
    signal = q_values <= _SIGNAL_LEVEL if evidence.signal is None else evidence.signal
    tested = place >= 0
    ranking, scores = _rank(merit[place], signal[place], place, lead)
    p_values, q_values = (level[place].where(tested, 1) for level in (p_values, q_values))
    return Findings(scores, p_values, q_values, groups, ranking, tested, values[:, place] * tested)


def _rank(merit: Tensor, signal: Tensor, place: Tensor, lead: Tensor) -> tuple[Tensor, Tensor]:
    """Order: each signal's best member, their fellows, other groups' best, theirs, the untested.

    Returns the order, and scores that fall along it: the merit wherever that is possible.
    """
    tested = place >= 0
    by_group = _sorted_by(place, -lead)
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
    ranking = _sorted_by(tier, seat, -merit)

    lowest = merit.where(tested, torch.inf).min()
    next_best = merit.where(tested & ~signal, lowest - 1).max()
    position = torch.empty_like(merit).scatter_(0, ranking, (seats + 1).to(merit)) / (
        len(seats) + 1
    )
    between = torch.where(signal, last_signal.lerp(next_best, position), lowest - 1 - position)
    return ranking, merit.where(~fellow, between).where(tested, lowest - 2)


def _sorted_by(*keys: Tensor) -> Tensor:
    """Return the order by the first key, with ties settled by the next."""
    order = torch.arange(len(keys[0]), device=keys[0].device)
    for key in reversed(keys):
        order = order[key[order].argsort(stable=True)]
    return order
