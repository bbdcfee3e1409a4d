"""Choosing among listed terms by their Gram matrix, all at once and not one by one.

Lines have a spike-and-slab prior, so hundreds of weak ones each count by their evidence. Curves and
products are in or out, by whether their χ² exceeds their penalty.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models import spike_slab
from knoop_torch.models.model import Model, Penalties, for_outputs
from knoop_torch.models.posterior import FLAT, Posterior, Regression
from knoop_torch.models.terms import Term, is_line
from knoop_torch.runtime.factorisations import cholesky
from knoop_torch.runtime.precision import EMPTY

# The damping of the parallel updates, which would oscillate without it.
_DAMPING = 0.6
# A term leaves only below this share of its penalty, so that none goes in and out for ever.
_STAYING = 0.8
# The degrees of freedom that a searched term costs, like the knot penalty of MARS. With several
# outputs it is divided by the root of their number.
_DEGREES_OF_A_SEARCH = 5
# The terms that a step tries to add, and the lines that it keeps, or 2.5 per expected signal if
# more.
_ADDED, _LINES = 128, 256


class Priors(NamedTuple):
    """The `Model`'s fields of the same names, with the `mean` in a regression's units."""

    variance: Tensor
    mean: Tensor | None
    share: Tensor
    slab: Tensor
    searched: Tensor


def select(
    model: Model, terms: Sequence[Term], regression: Regression, steps: int,
    penalties: Penalties | None = None, means: bool = False, heaviness: Tensor | None = None,
) -> Model:  # fmt: skip
    """Refit the priors of the regression's `terms`, of which the first are the model's own.

    Curves come and go only if they have `penalties`.
    """
    variance = pad(model.variance, (0, len(terms) - len(model.terms)))
    mean = regression.scaled(model.mean) if means else None
    tested = torch.arange(len(terms), device=variance.device) >= model.given
    soft = variance.new_tensor([*map(is_line, terms)]).bool() & tested
    costs = None
    if penalties:
        costs = for_outputs(variance.new_tensor([*map(penalties, terms)]), len(regression.mix))
    priors, inclusion = refitted_priors(
        Priors(variance, mean, model.share, model.slab, model.searched), regression,
        soft, tested & ~soft, model.rows.columns.width, steps, heaviness, costs,
    )  # fmt: skip
    posterior = Posterior(regression, priors.variance, priors.mean, priors.searched)
    at = posterior.active
    places, likely = torch.stack([at, (~soft | (inclusion > 0.5))[at]]).tolist()
    return replace(
        model,
        terms=[terms[place] for place in places],
        chosen=[terms[place] for place, is_likely in zip(places, likely, strict=True) if is_likely],
        coefficients=regression.unscaled(posterior.coefficients, at),
        mean=regression.unscaled(posterior.mean, at),
        variance=priors.variance[at], gain=posterior.gain[at],
        share=priors.share, slab=priors.slab, searched=priors.searched,
    )  # fmt: skip


def refitted_priors(
    priors: Priors, regression: Regression, soft: Tensor, hard: Tensor, width: int, steps: int,
    heaviness: Tensor | None, costs: Tensor | None = None,
) -> tuple[Priors, Tensor]:  # fmt: skip
    """Return the priors after some steps, and the chance that each line is relevant.

    The `soft` terms are lines, of which the table has `width`. The `hard` ones are in or out, and
    all others are always in. Without a prior mean, a line's prior is approximated as N(0, E β²),
    which is stable. With one, it is that of expectation propagation, under which a useless line's
    score is normal even with more lines than rows. See `tempering` for the `heaviness`. Without
    `costs`, the regression may be a batch.
    """
    variance, mean, share, slab, searched = priors
    share, slab = share[..., None], slab[..., None]
    outputs, n_rows = regression.mix.shape[-1], regression.n_rows
    degrees = _DEGREES_OF_A_SEARCH / outputs**0.5
    grid = spike_slab.share_grid(width, variance.device)
    # Lines that are not listed have next to no evidence: a Bayes factor of 1 / e.
    unlisted = (width - soft.sum(-1, True)) * (grid[:, 0] * math.expm1(-1)).log1p()
    started = ((variance > 0) & (soft | hard)).any(-1, True)
    for step in range(steps):
        posterior = Posterior(regression, variance, mean, searched)
        score, information = posterior.score, posterior.information
        unit_score = score / posterior.noise.sqrt()[..., None, None]
        fit = spike_slab.slab_posterior(slab, information, unit_score)
        heavy = 1 / tempering(posterior.gain, heaviness)
        fit = fit._replace(log_factor=fit.log_factor + (heavy - 1) * fit.fit * (outputs / 2))
        shown = spike_slab.posterior_share(grid, fit.log_factor * soft, unlisted)[..., None]
        share = shown if step else shown.where(started, share)
        inclusion = (fit.log_factor + share.logit()).sigmoid() * soft
        wanted = squares = spike_slab.second_moment(fit, inclusion)
        if mean is not None:
            wanted = spike_slab.matched_variance(fit, inclusion, information).minimum(squares)
            matched = spike_slab.matched_mean(fit, inclusion, wanted, information, score)
            mean = mean.lerp(matched, _DAMPING) * soft[..., None]

        # With more lines than rows the noise would drift to zero, unless the fit leaves some free.
        crowding = (posterior.freedom[..., None] / (0.3 * n_rows)).clamp_max(1)
        kept = (variance.lerp(wanted, _DAMPING) * crowding * soft).clamp_max(FLAT)
        room = (2.5 * share * width).clamp_min(_LINES).long().clamp_max(soft.shape[-1] - 1)
        kept = kept * (kept > kept.sort(descending=True).values.gather(-1, room).clamp_min(0.05))
        slab = (squares.sum(-1, True) + 0.1 * slab) / (inclusion.sum(-1, True) + 0.1) * crowding
        spare = (n_rows - posterior.used[..., None]).clamp_min(1)
        slab = slab.clamp_min(4 / outputs**0.5 * n_rows / spare)

        staying = hard & (variance > 0)
        staying &= costs is None or heavy * posterior.gain > _STAYING * costs
        own = ((posterior.gain / outputs + 1) / information).clamp_max(FLAT)
        variance = torch.where(soft, kept, own * staying).where(soft | hard, FLAT)
        # Stein's lemma gives the spike and slab's degrees of freedom, which exceed the Gaussian
        # prior's.
        stein = (squares - inclusion.square() * fit.spread * fit.fit) * information
        searched = ((stein - 1 + 1 / (1 + variance * information)) * soft).sum(-1).clamp_min(0)
        searched = searched + degrees * staying.sum(-1)
        if costs is not None:
            others = Posterior(regression, variance, mean, searched)
            raised = costs * tempering(others.gain, heaviness)
            added = forward(others, raised.where(hard & ~staying, torch.inf))
            added &= added.cumsum(0) + staying.sum() <= n_rows // 8
            variance = variance.where(~added, FLAT)
            searched = searched + degrees * added.sum()
    return Priors(variance, mean, share[..., 0], slab[..., 0], searched), inclusion


def excess_kurtosis(vectors: Tensor) -> Tensor:
    """Return that of each of `(..., rows)` vectors about zero, or zero if it is negative."""
    squares = vectors.square()
    found = squares.div_(squares.sum(-1, True).clamp_min(EMPTY)).norm(dim=-1)
    return (found.square() * vectors.shape[-1] - 3).clamp_min(0)


def heaviness_of(kurtosis: Tensor, residual: Tensor) -> Tensor:
    """Return the root of each term's score's excess kurtosis, which is κ(term) κ(residual) / n."""
    found = kurtosis * excess_kurtosis(residual).mean(-1, True) / residual.shape[-1]
    return found.double().sqrt()


def tempering(gain: Tensor, heaviness: Tensor | None) -> Tensor | float:
    """Return the 1 + heaviness · z by which a z² is divided, as in Bernstein's inequality.

    A rare term that meets a few wild residuals has a large z by chance.
    """
    return 1 if heaviness is None else 1 + heaviness * gain.sqrt()


def forward(posterior: Posterior, costs: Tensor) -> Tensor:
    """Tell which terms are worth their cost, each given those of more gain.

    That is forward selection in a fixed order, which one Cholesky factor carries out.
    """
    net, at = (posterior.gain - costs).topk(min(_ADDED, len(costs)))
    overlap, hopeful = posterior.overlap[:, at], net > 0
    information = posterior.regression.gram[at[:, None], at] - overlap.T @ overlap
    information = information * hopeful * hopeful[:, None] + (1e-3 + ~hopeful).diag()
    factor, scores = cholesky(information), posterior.score[at] * hopeful[:, None]
    z = torch.linalg.solve_triangular(factor, scores, upper=False)
    taken = z.square().sum(dim=1) / posterior.noise > costs[at]
    return torch.zeros_like(costs, dtype=torch.bool).scatter_(0, at, taken)
