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
from knoop_torch.statistics.cavities import Regression

_DAMPING = 0.6
# A column joins the model once its stand-in variance is this share of the noise variance.
_ACTIVE = 0.05


@dataclass(frozen=True)
class Belief:
    """The state of the iteration, in float64.

    Per column, as `(copies, width[, outputs])`: the stand-in's `variance` and `mean`, and the
    cavity's `precision` and `pull` (precision times mean). Per copy of a group: `log_odds` that it is the
    relevant one, against none being so. Overall: the `noise` and `slab` variances, and the `share`
    of groups that are relevant.
    """

    variance: Tensor
    mean: Tensor
    precision: Tensor
    pull: Tensor
    log_odds: Tensor
    noise: Tensor
    slab: Tensor
    share: Tensor

    def first_copies(self, copies: int) -> "Belief":
        """Forget all but the first copies."""
        return replace(self, variance=self.variance[:copies], mean=self.mean[:copies])


class Propagation:
    """The iteration for one design."""

    def __init__(self, design: Design) -> None:
        self.design, self.n_rows, self.n_groups = design, design.n_rows, design.basis.n_groups
        self.columns, self.target = design.columns.flatten(1), design.white_target()
        self.copies, self.width = design.columns.shape[1:]
        self.shares = precise(design.basis.shares)
        self.groups = design.basis.groups.to(self.shares.device)
        self.grouped = self.n_groups < self.width or bool((self.groups.diff() < 0).any())
        logits = torch.linspace(-math.log(self.n_groups) - 1, 1.5, 24).to(self.shares)
        self._share_grid = logits.sigmoid()[:, None]

    def start(self) -> Belief:
        """Return the belief that the marginal correlations alone support."""
        zeros = self.shares.new_zeros(self.copies, self.width)
        share = self.shares.new_tensor(min(0.25, 25 / self.n_groups))
        slab = 0.7 * self.n_rows / (share * self.n_groups).clamp_min(1)
        pull = precise(self.target.T @ self.columns).T.reshape(self.copies, self.width, -1)
        blank = Belief(
            zeros, torch.zeros_like(pull), zeros, pull, zeros, torch.ones_like(share), slab, share
        )
        return replace(self._update(blank, zeros + 1, pull, blank.noise, False, False), slab=slab)

    def refine(self, belief: Belief, steps: int, most_active: int, means: bool = True) -> Belief:
        """Choose the active columns (the one host synchronisation), then take some steps."""
        weight = belief.variance.flatten() / belief.noise
        threshold = weight.max().clamp_max(_ACTIVE)
        if most_active < len(weight):
            threshold = threshold.maximum(weight.topk(most_active).values[-1])
        active = (weight >= threshold).nonzero()[:, 0]
        regression = Regression(self.columns, self.target, self.n_rows - 1, active)
        for _ in range(steps):
            precision, pull, noise = regression.cavities(
                belief.variance.flatten(), belief.mean.flatten(0, 1), belief.noise
            )
            precision = precision.view(self.copies, self.width)
            belief = self._update(
                belief, precision, pull.reshape(self.copies, self.width, -1), noise, means
            )
        return belief

    def _update(
        self,
        belief: Belief,
        precision: Tensor,
        pull: Tensor,
        noise: Tensor,
        means: bool,
        refit: bool = True,
    ) -> Belief:
        outputs = pull.shape[2]
        prior = belief.slab * self.shares
        information = prior * precision
        spread = prior / (1 + information)
        fit = pull.square().mean(dim=2) * spread
        log_factor = (fit - information.log1p()) * (outputs / 2)
        if self.grouped:
            log_factor = self.design.group_sums(log_factor)

        pooled = log_factor.logsumexp(dim=0) - math.log(self.copies)
        share = self._refit_share(pooled) if refit else belief.share
        logit = share.logit()
        relevant = (pooled + logit).sigmoid()
        inclusion = log_factor.softmax(dim=0) * relevant
        if self.grouped:
            inclusion = inclusion[:, self.groups]

        shrink = inclusion * spread
        second_moment = shrink * (1 + fit)
        variance, mean = second_moment, belief.mean
        if means:
            posterior = second_moment - shrink * inclusion * fit
            # Matching a two-peaked posterior can ask for an infinite variance. The slab's is the cap.
            variance = (posterior / (1 - posterior * precision).clamp_min(1e-12)).minimum(prior)
            variance = variance.maximum(second_moment)
            mean = pull * (shrink * (1 + variance * precision) - variance)[..., None]
        count = relevant.sum()
        energy = second_moment.sum()
        slab = (energy + 0.1 * belief.slab) / (count + 0.1)
        slab = slab * ((count + 1) / (share * self.n_groups + 1))
        return Belief(
            variance=belief.variance.lerp(variance, _DAMPING),
            mean=belief.mean.lerp(mean, _DAMPING),
            precision=precision,
            pull=pull,
            log_odds=log_factor + (logit - math.log(self.copies)),
            noise=noise,
            slab=slab.maximum(4 * noise).minimum(
                4 * self.n_rows / (share * self.n_groups).clamp_min(1)
            ),
            share=share,
        )

    def _refit_share(self, log_factor: Tensor) -> Tensor:
        """Return the posterior mean of the share of relevant groups, on a grid."""
        factor = log_factor.clamp_max(30).expm1().float()
        likelihood = (self._share_grid.float() * factor).log1p_().sum(dim=1).double()
        return likelihood.softmax(dim=0) @ self._share_grid[:, 0]
