"""The linear statistic: a regression that moves its prior variance to the columns that matter."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.messages import check_integer
from knoop_torch.runtime.precision import TINY_64
from knoop_torch.runtime.progress import stage, track
from knoop_torch.statistics.base import Evidence, Statistic, coefficient_evidence, column_leads
from knoop_torch.statistics.forward import forward_evidence
from knoop_torch.statistics.propagation import ROOMY, Belief, Propagation

# A step takes time as the cube of the active columns, so there are never more than this.
_MOST_ACTIVE = 4096
# Stages of (steps, most active columns). At first most columns look promising, and few are.
_WARM_UP = ((1, 128), (1, 512), (1, 512))
# Pairs of (expected signals, copies to keep), for signals whose mean squared z is below _STRONG.
_THINNING = ((23, 2), (15, 3))
_STRONG = 30
# The expected count is far too high for a few weak signals. It is trusted with fewer than
# `_ROWS_PER_SIGNAL` rows for each, or with `_MANY_EVIDENT` Bayes factors above ten.
_ROWS_PER_SIGNAL, _MANY_EVIDENT, _EVIDENT = 8, 20, math.log(10)
# The fit goes on if its last step cut the predictive variance below this share.
_UNFINISHED = 0.8
# Bytes for each cell of the active columns, with their float64 copies, and for each of their
# products with all columns.
_ACTIVE_BYTES, _PRODUCT_BYTES = 32, 4


@dataclass(frozen=True)
class Reweighted(Statistic):
    """The evidence for each copy in a sparse Bayesian linear regression on all copies.

    `steps` is the length of a round of iterations. With `thinning`, screening tests against
    fewer copies where many weak signals are expected, which gives more power there.

    >>> import torch
    >>> Reweighted(steps=8)(torch.randn(30, 4, 10), torch.randn(30)).shape
    torch.Size([4, 10])
    """

    name = "reweighted"

    steps: int = 3
    thinning: bool = True

    def __post_init__(self) -> None:
        check_integer("steps", self.steps, 1)
        if not isinstance(self.thinning, bool):
            raise TypeError(f"thinning must be True or False, but it is {self.thinning!r}.")

    @stage("Fitting")
    def evidence(self, design: Design, seed: int, calibrated: bool) -> Evidence:
        propagation = Propagation(design)
        belief = propagation.start()
        for steps, most_active in track((*_WARM_UP, (self.steps, _MOST_ACTIVE)), "Rounds"):
            belief = propagation.refine(belief, steps, most_active, means=False)
        if not calibrated:
            precision, score, *_ = belief.cavities
            z_scores = score * precision.clamp_min(TINY_64).rsqrt()[:, None]
            evidence = coefficient_evidence(design, z_scores.view(*design.columns.shape[1:], -1))
            return replace(evidence, strength=_strength(belief))
        copies = copies_to_keep(belief)
        crowded = copies < len(belief.log_odds)
        if crowded and self.thinning and _are_many(belief, design.n_rows):
            belief = self._refit(design, belief, copies, fully=True)
        elif belief.sharpening < _UNFINISHED:
            belief = propagation.settle(belief, self.steps, _MOST_ACTIVE, means=False)
        alone = self._refit(design, belief, 1, fully=crowded)
        lead = column_leads(design, alone.cavities.score)
        return forward_evidence(_strength(belief), design, alone.log_odds[0], lead)

    def _refit(self, design: Design, belief: Belief, copies: int, fully: bool) -> Belief:
        propagation, belief = Propagation(design.first_copies(copies)), belief.first_copies(copies)
        belief = propagation.refine(belief, self.steps, _MOST_ACTIVE, means=True)
        return propagation.settle(belief, self.steps, _MOST_ACTIVE, means=True) if fully else belief

    def extra_bytes(self, rows: int, columns: float) -> float:
        active = min(columns, _MOST_ACTIVE)
        # Beside the active columns' products with all, a round holds those of the round before.
        products = min(active, rows / 2 + ROOMY) * columns
        return _ACTIVE_BYTES * rows * active + _PRODUCT_BYTES * products


def copies_to_keep(belief: Belief) -> int:
    """Choose how many copies to test against, without looking at which one is the original.

    Each knockoff is one more competitor for a weak signal. But k knockoffs need 1/(kq) discoveries
    at level q, so they are given up only where the signals look both many and weak.
    """
    copies, groups = belief.log_odds.shape
    expected, contrast = torch.stack(
        [belief.share * groups, belief.slab / belief.cavities.predictive_variance]
    ).tolist()
    if contrast > _STRONG:
        return copies
    return min(copies, next((kept for least, kept in _THINNING if expected > least), copies))


def _are_many(belief: Belief, n_rows: int) -> bool:
    """Tell whether enough signals are at stake for a test with few copies to select any."""
    evident = belief.log_odds.logsumexp(dim=0) - belief.share.logit() > _EVIDENT
    crowding = _ROWS_PER_SIGNAL * belief.share * len(evident) >= n_rows
    return bool(crowding | (evident.sum() >= _MANY_EVIDENT))


def _strength(belief: Belief) -> Tensor:
    return softplus(belief.log_odds)
