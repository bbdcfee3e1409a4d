"""Expectation propagation for a regression in which at most one copy of each group matters.

Each coefficient's spike-and-slab prior is approximated by a Gaussian site. Under the sites the
regression has a closed form, which gives each column's likelihood given all others (its cavity).
The true prior, applied to the cavity, gives the next site. No step looks at a copy's position.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from knoop_torch.knockoffs.design import Design
from knoop_torch.models import spike_slab
from knoop_torch.statistics.cavities import Cavities, Regression

# The damping of the parallel updates, which would oscillate without it.
_DAMPING = 0.6
# The starting prior: the number of relevant groups, their largest share, and the R² that they give.
_FIRST_SIGNALS, _FIRST_SHARE, _FIRST_EXPLAINED = 25, 0.25, 0.7
# A column joins the model once its site's variance is this share of the noise variance.
_ACTIVE = 0.05
# The fit has converged once a step leaves this share of the predictive variance, or after these
# rounds.
_SETTLED, _MOST_ROUNDS = 0.9, 6
# The active set has at most `ROOMY` columns, or `_ACTIVE_PER_SIGNAL` per expected signal if that is
# more. With at most `ROOMY` rows a step is cheap, and the first bound doubles.
ROOMY, _ACTIVE_PER_SIGNAL = 256, 2.5


@dataclass(frozen=True)
class Belief:
    """The state of the iteration, in float64.

    Per column, copy after copy: the Gaussian approximation's `variance` and `mean` (None for zero),
    and the last `cavities`. Per copy of a group: the `log_odds` that it is the relevant one,
    against none. Overall: the `slab` variance, the `share` of relevant groups, and the
    `sharpening`, which is the predictive variance over that of the step before.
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
        self.shares = design.basis.shares.double().repeat(self.copies)
        self.groups = design.basis.groups
        self.grouped = self.n_groups < width or bool((self.groups.diff() < 0).any())
        self._share_grid = spike_slab.share_grid(self.n_groups, self.groups.device)
        self._last: Regression | None = None

    def start(self) -> Belief:
        """Return the belief that the marginal correlations alone support."""
        share = min(_FIRST_SHARE, _FIRST_SIGNALS / self.n_groups)
        slab = self.shares.new_tensor(
            _FIRST_EXPLAINED * self.n_rows / max(1, share * self.n_groups)
        )
        ones, score = torch.ones_like(self.shares), (self.target.T @ self.columns).double().T
        marginal = Cavities(ones, score, ones[0], ones[0])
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
        """Apply the prior to the cavities, and move the sites towards the result.

        Without `means` a site is N(0, E β²). With them it matches the posterior's mean and
        variance, between that and the slab. π stays as it is unless it is to be `refit`.
        """
        precision, score, _, predictive_variance = cavities
        prior = belief.slab * self.shares
        slab = spike_slab.slab_posterior(prior, precision, score)
        log_factor = self._by_group(slab.log_factor)

        of_group, relative = spike_slab.pooled(log_factor)
        share = spike_slab.posterior_share(self._share_grid, of_group) if refit else belief.share
        logit, expected = share.logit(), share * self.n_groups
        relevant = (of_group + logit).sigmoid()
        inclusion = self._by_column(relative * (relevant / relative.sum(dim=0)))

        variance = squares = spike_slab.second_moment(slab, inclusion)
        mean = None
        if means:
            variance = spike_slab.matched_variance(slab, inclusion, precision)
            variance = variance.minimum(prior).maximum(squares)
            mean = spike_slab.matched_mean(slab, inclusion, variance, precision, score)
            mean = mean * _DAMPING if belief.mean is None else belief.mean.lerp(mean, _DAMPING)

        width = spike_slab.refitted_slab(belief.slab, squares, relevant.sum(), expected)
        return Belief(
            variance=belief.variance.lerp(variance, _DAMPING),
            mean=mean,
            cavities=cavities,
            log_odds=log_factor + (logit - math.log(self.copies)),
            slab=spike_slab.bounded_slab(width, predictive_variance, expected, self.n_rows),
            share=share,
            sharpening=predictive_variance / belief.cavities.predictive_variance,
        )

    def _by_group(self, values: Tensor) -> Tensor:
        """Add a value for each column up to `(copies, groups)`."""
        values = values.view(self.copies, -1)
        return self.design.group_sums(values) if self.grouped else values

    def _by_column(self, values: Tensor) -> Tensor:
        """Hand `(copies, groups)` values to the groups' columns."""
        return (values[:, self.groups] if self.grouped else values).flatten()
