"""The default statistic: a regression that moves its prior variance onto the columns that matter."""

from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.messages import check_integer
from knoop_torch.runtime.progress import track
from knoop_torch.statistics.base import Evidence, Statistic, coefficient_evidence, column_leads
from knoop_torch.statistics.propagation import Belief, Propagation

_MOST_ACTIVE = 4096
# Stages of (steps, most active columns, fit means). Means diverge unless the variances lead.
_WARM_UP = ((1, 128, False), (2, 512, False), (2, _MOST_ACTIVE, True))


@dataclass(frozen=True)
class Reweighted(Statistic):
    """The evidence for each copy in a sparse Bayesian linear regression on all copies.

    `steps` is the number of iterations after the warm-up. With `thinning`, screening tests against
    fewer copies where many weak signals are expected, which gives more power there.

    >>> import torch
    >>> Reweighted(steps=8)(torch.randn(30, 4, 10), torch.randn(30)).shape
    torch.Size([4, 10])
    """

    name = "reweighted"

    steps: int = 4
    thinning: bool = True

    def __post_init__(self) -> None:
        check_integer("steps", self.steps, 1)
        if not isinstance(self.thinning, bool):
            raise TypeError(f"thinning must be True or False, but it is {self.thinning!r}.")

    def _evidence(self, design: Design, seed: int, calibrated: bool) -> Evidence:
        propagation = Propagation(design)
        belief = propagation.start()
        for stage in track((*_WARM_UP, (self.steps, _MOST_ACTIVE, True)), "Fitting"):
            belief = propagation.refine(belief, *stage)
        if not calibrated:
            z_scores = belief.pull * belief.precision.clamp_min(1e-300).rsqrt()[..., None]
            return replace(coefficient_evidence(design, z_scores), strength=_strength(belief))
        if self.thinning and (copies := copies_to_keep(belief)) < len(belief.log_odds):
            belief = self._refit(design, belief, copies)
        alone = self._refit(design, belief, 1)
        merit, lead = alone.log_odds[0], column_leads(design, alone.pull[0])
        return Evidence(_strength(belief), merit=merit, signal=merit > 0, lead=lead)

    def _refit(self, design: Design, belief: Belief, copies: int) -> Belief:
        propagation = Propagation(design.first_copies(copies))
        belief = propagation.refine(belief.first_copies(copies), 2, _MOST_ACTIVE)
        return propagation.refine(belief, self.steps, _MOST_ACTIVE)

    def _extra_bytes(self, rows: int, columns: float) -> float:
        active = min(columns, _MOST_ACTIVE)
        return 32 * rows * active + 4 * min(active, rows / 2) * columns


def copies_to_keep(belief: Belief) -> int:
    """Choose how many copies to test against, without looking at which one is the original."""
    expected = float(belief.share) * belief.log_odds.shape[1]
    return 2 if expected > 20 else 4 if expected > 10 else len(belief.log_odds)


def _strength(belief: Belief) -> Tensor:
    return softplus(belief.log_odds)
