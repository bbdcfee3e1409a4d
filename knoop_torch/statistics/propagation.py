"""Expectation propagation for a regression in which at most one copy of each group matters.

Each column's coefficient gets a Gaussian stand-in for its spike-and-slab prior. Under those the
regression has a closed form, which tells each column what the data say about it given all others
(its cavity). The true prior, applied to the cavity, gives the next stand-in. No step looks at a
copy's position.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.precision import precise
from knoop_torch.statistics.cavities import Cavities, Regression

_DAMPING = 0.6
# A column joins the model once its stand-in variance is this share of the noise variance.
_ACTIVE = 0.05
_SETTLED, _MOST_ROUNDS = 0.9, 6
# Beyond ROOMY columns, the model takes only this many for each signal that it expects. With no
# more rows than that, a step costs little for any number of columns, and it takes twice as many.
ROOMY, _ACTIVE_PER_SIGNAL = 256, 2.5
# A slab this near the blur could not be told from it, and would take every feature for a signal.
_LEAST_SLAB = 4.0


@dataclass(frozen=True)
class Belief:
    """The state of the iteration, in float64.

    Per column, copy after copy: the stand-in's `variance` and `mean` (None for zero), and the last
    `cavities`. Per copy of a group: `log_odds` that it is the relevant one, against none being so.
    Overall: the `slab` variance of a relevant group, and the `share` of groups that are relevant.
    `sharpening` is the factor by which the last step changed the blur.
    """

    variance: Tensor
    mean: Tensor | None
    cavities: Cavities
    log_odds: Tensor
    slab: Tensor
    share: Tensor
    sharpening: Tensor

    def first_copies(self, copies: int) -> "Belief":
        """Forget all but the first copies."""
        kept = len(self.variance) // len(self.log_odds) * copies
        mean = None if self.mean is None else self.mean[:kept]
        return replace(
            self, variance=self.variance[:kept], mean=mean, log_odds=self.log_odds[:copies]
        )


class Propagation:
    """The iteration for one design."""

    def __init__(self, design: Design) -> None:
        self.design, self.n_rows, self.n_groups = design, design.n_rows, design.basis.n_groups
        self.columns, self.target = design.columns.flatten(1), design.white_target()
        self.copies, width = design.columns.shape[1:]
        self.shares = precise(design.basis.shares).repeat(self.copies)
        self.groups = design.basis.groups.to(self.shares.device)
        self.grouped = self.n_groups < width or bool((self.groups.diff() < 0).any())
        logits = torch.linspace(-math.log(self.n_groups) - 1, 1.5, 24, device=self.groups.device)
        self._share_grid = logits.sigmoid()[:, None]
        self._last: Regression | None = None

    def start(self) -> Belief:
        """Return the belief that the marginal correlations alone support."""
        share = min(0.25, 25 / self.n_groups)
        slab = self.shares.new_tensor(0.7 * self.n_rows / max(1, share * self.n_groups))
        ones, pull = torch.ones_like(self.shares), precise(self.target.T @ self.columns).T
        marginal = Cavities(ones, pull, ones[0], ones[0])
        blank = Belief(0 * ones, None, marginal, ones, slab, share * ones[0], ones[0])
        return replace(self._update(blank, marginal, means=False, refit=False), slab=slab)

    def refine(self, belief: Belief, steps: int, most_active: int, means: bool) -> Belief:
        """Choose the active columns, then take steps. Only the choice waits for the device."""
        weight = belief.variance / belief.cavities.noise
        threshold = weight.max().clamp_max(_ACTIVE)
        expected = float(belief.share) * self.n_groups
        roomy = ROOMY * (2 if self.n_rows <= ROOMY else 1)
        most_active = min(most_active, max(roomy, round(_ACTIVE_PER_SIGNAL * expected)))
        if most_active < len(weight):
            threshold = threshold.maximum(weight.topk(most_active).values[-1])
        active = (weight >= threshold).nonzero()[:, 0]
        regression = Regression(self.columns, self.target, self.n_rows - 1, active, self._last)
        self._last = regression
        for _ in range(steps):
            cavities = regression.cavities(belief.variance, belief.mean, belief.cavities.noise)
            belief = self._update(belief, cavities, means)
        return belief

    def settle(self, belief: Belief, steps: int, most_active: int, means: bool) -> Belief:
        """Refine once, and again while the fit is still sharpening fast.

        Signal that an unfinished fit leaves over leaks into correlated useless features, and an
        estimated covariance does not fully match that leak in their knockoffs.
        """
        for _ in range(_MOST_ROUNDS):
            belief = self.refine(belief, steps, most_active, means)
            if belief.sharpening > _SETTLED:
                break
        return belief

    def _update(
        self, belief: Belief, cavities: Cavities, means: bool, refit: bool = True
    ) -> Belief:
        precision, pull, _, blur = cavities
        outputs = pull.shape[1]
        prior = belief.slab * self.shares
        information = (prior * precision).add_(1)
        spread = prior / information
        fit = (pull[:, 0].square() if outputs == 1 else pull.square().mean(dim=1)).mul_(spread)
        log_factor = (fit - information.log_()).mul_(outputs / 2).view(self.copies, -1)
        if self.grouped:
            log_factor = self.design.group_sums(log_factor)

        peak = log_factor.amax(dim=0)
        inclusion = (log_factor - peak).clamp_min_(-300).exp_()
        total = inclusion.sum(dim=0)
        pooled = (total / self.copies).log_().add_(peak)
        share = self._refit_share(pooled) if refit else belief.share
        logit = share.logit()
        relevant = pooled.add_(logit).sigmoid_()
        inclusion = inclusion.mul_(relevant / total)
        inclusion = (inclusion[:, self.groups] if self.grouped else inclusion).flatten()

        shrink = spread.mul_(inclusion)
        variance = second_moment = torch.addcmul(shrink, shrink, fit)
        mean = None
        if means:
            posterior = torch.addcmul(second_moment, shrink * inclusion, fit, value=-1)
            # A two-peaked posterior can ask for an infinite variance, so the slab's is the cap.
            matched = posterior / (posterior * precision).neg_().add_(1).clamp_min_(1e-12)
            variance = matched.minimum(prior).maximum(second_moment)
            mean = pull * torch.addcmul(shrink - variance, shrink * variance, precision)[:, None]
            mean = mean.mul_(_DAMPING) if belief.mean is None else belief.mean.lerp(mean, _DAMPING)
        count, expected = relevant.sum(), share * self.n_groups
        slab = second_moment.sum().add_(belief.slab, alpha=0.1).div_(count + 0.1)
        slab = slab.mul_(count.add_(1)).div_(expected + 1).maximum(_LEAST_SLAB * blur)
        return Belief(
            variance=belief.variance.lerp(variance, _DAMPING),
            mean=mean,
            cavities=cavities,
            log_odds=log_factor.add_(logit - math.log(self.copies)),
            slab=slab.minimum(expected.clamp_min_(1).reciprocal_().mul_(4 * self.n_rows)),
            share=share,
            sharpening=blur / belief.cavities.blur,
        )

    def _refit_share(self, log_factor: Tensor) -> Tensor:
        """Return the posterior mean of the share of relevant groups, on a grid."""
        factor = log_factor.clamp_max(30).expm1_().float()
        likelihood = (self._share_grid * factor).log1p_().sum(dim=1)
        return (likelihood.softmax(dim=0) @ self._share_grid[:, 0]).double()
