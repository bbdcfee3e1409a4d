"""What a screening finds, and the steps that hand the groups' tests to the features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.ordering import sorted_by
from knoop_torch.knockoffs.groups import Grouping, numbered
from knoop_torch.models.effects.layout import Fit
from knoop_torch.models.effects.record import Effects
from knoop_torch.runtime.precision import TINY_64
from knoop_torch.selection import DEFAULT_FDR
from knoop_torch.selection.cross_validation import Curve
from knoop_torch.selection.size import HeldOut
from knoop_torch.selection.testing import Tests
from knoop_torch.statistics.base import Evidence

# The scores that order a group's members are rounded, so that exact duplicates tie.
_DECIMALS = 5
# The last tier of the ranking, behind the four of the tested features.
_UNTESTED = 4


@dataclass(frozen=True)
class Findings:
    """All that a screening found, apart from the rule that selects from it.

    The tests give the tensors, with one entry per input feature. `statistics` is `(copies,
    features)`, originals first. The later stages fill in the rest.
    """

    scores: Tensor
    p_values: Tensor
    q_values: Tensor
    groups: Tensor
    ranking: Tensor
    tested: Tensor
    statistics: Tensor

    names: tuple[str, ...] = ()
    # These are in every mask. The features that are left out have a reason each.
    keep: tuple[int, ...] = ()
    left_out: Mapping[int, str] = field(default_factory=dict)
    task: str = ""
    n_rows: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    curve: Curve | None = None
    held_out: HeldOut | None = None
    effects: Effects | None = None
    notes: tuple[str, ...] = ()

    # The features that clearly add to the default's model, and whether that has seen only a sample
    # of a stream. They guide the held-out scores and the notes, and are not stored.
    signals: frozenset[int] = frozenset()
    sampled: bool = False
    # The model, until the effects have been read off it.
    fit: Fit | None = None

    @property
    def route(self) -> str | None:
        """What the default's model is, if it ran: "linear" or "nonlinear"."""
        return self.options.get("route")

    def to(self, device: str | torch.device, copy: bool = False) -> "Findings":
        """Move the tensors."""
        moved: dict[str, Any] = {
            name: part.to(device, copy=copy)
            for name, part in vars(self).items()
            if isinstance(part, Tensor)
        }
        return replace(self, **moved)

    def unbind(self) -> list["Findings"]:
        """Split the tests of a batch of targets, which share their `groups` and `tested`."""
        names = ("scores", "p_values", "q_values", "ranking", "statistics")
        parts = zip(*(getattr(self, name) for name in names), strict=True)
        return [replace(self, **dict(zip(names, own, strict=True))) for own in parts]


def conclude(tests: Tests, evidence: Evidence, grouping: Grouping) -> Findings:
    """Hand each group's outcome to its features, ranked with the evidence's `signal` and `lead`."""
    groups, place, owners = grouping.label, grouping.place, grouping.owners
    lead = tests.merit.new_ones(len(owners)) if evidence.lead is None else evidence.lead
    lead = (lead / lead.amax(-1, True).clamp_min(TINY_64)).round(decimals=_DECIMALS)
    zeros = lead.new_zeros(*lead.shape[:-1], len(place))
    lead = zeros.scatter_reduce_(-1, owners.expand_as(lead), lead, "amax")
    signal = tests.q_values <= DEFAULT_FDR if evidence.signal is None else evidence.signal
    tested = place >= 0
    ranking, scores = _rank(tests.merit[..., place], signal[..., place], place, lead)
    p_values, q_values = (
        level[..., place].where(tested, 1) for level in (tests.p_values, tests.q_values)
    )
    statistics = tests.values[..., place] * tested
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
    scores = findings.scores.max() + torch.arange(len(keep), 0, -1, device=at.device)
    return replace(
        led_by(findings, keep),
        scores=findings.scores.index_copy(0, at, scores),
        p_values=findings.p_values.index_fill(0, at, 0),
        q_values=findings.q_values.index_fill(0, at, 0),
        tested=findings.tested.index_fill(0, at, True),
        keep=tuple(keep),
        signals=findings.signals.union(keep),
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
    """Rank in tiers: the best member of each signal's group, then its other members.

    The other groups follow in the same two tiers, and the untested features come last.

    Returns the order, and scores that fall along it: the merit wherever that is possible.
    """
    tested = place >= 0
    by_group = sorted_by(place, -lead)
    seats = torch.arange(len(place), device=place.device)
    grouped = place[by_group]
    seat = torch.empty_like(by_group).scatter_(
        -1, by_group, seats - torch.searchsorted(grouped, grouped)
    )
    fellow = seat > 0
    # A group that outranks a signal is taken for one too, so that the leaders stay in order.
    last_signal = merit.where(signal & tested, torch.inf).amin(-1, True)
    signal = tested & (merit >= last_signal)
    tier = (2 * ~signal + fellow).where(tested, _UNTESTED)
    ranking = sorted_by(tier, seat, -merit)

    lowest = merit.where(tested, torch.inf).amin(-1, True)
    next_best = merit.where(tested & ~signal, lowest - 1).amax(-1, True)
    position = (ranking.argsort() + 1).to(merit) / (len(seats) + 1)
    between = torch.where(signal, last_signal.lerp(next_best, position), lowest - 1 - position)
    return ranking, merit.where(~fellow, between).where(tested, lowest - 2)
