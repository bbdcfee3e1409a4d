"""Whether a linear fit is good enough for Gaussian knockoffs to judge it."""

import math

import torch
from torch import Tensor

from knoop_torch.learner.candidates import best_terms, coarse_gains
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.outcome import Outcome
from knoop_torch.learner.scores import surprise
from knoop_torch.learner.search import short_list
from knoop_torch.learner.shapes import VALUE, ranks
from knoop_torch.learner.terms import columns_in, log_prior
from knoop_torch.runtime.precision import EMPTY, ROUNDING_32
from knoop_torch.runtime.progress import stage

# About the chance of doubting a fit that is right.
_LEVEL = 0.01
# The skewness and the excess kurtosis of a score, beyond which it is no longer near normal.
_MOST_SKEW, _MOST_KURTOSIS = 0.3, 0.3
# A residual of numbers with this excess kurtosis has a few rows that outweigh all the others.
_WILD_KURTOSIS = 10
# A sign counts beyond so many standard errors, which keeps each false alarm far below the level.
_STANDARD_ERRORS, _UNEVEN_ERRORS = 3, 3.5
# n times the variance of a normal sample's skewness and kurtosis, and one over that of a rank.
_SKEW_VARIANCE, _KURTOSIS_VARIANCE, _RANK_PRECISION = 6, 24, 12
# So many columns that follow a bend best get the full test.
_FOLLOWERS = 64
# Dependence that the whitening leaves may raise the variance of the scores by this share.
_TOLERANCE = 0.02


@stage("Checking the line")
def is_adequate(line: Fit, classes: bool) -> bool:
    """Tell whether a linear fit leaves no signal over, and a residual with tame tails."""
    values, residual = line.columns.seen(line.columns.values), line.residual
    if line.columns.whitening and (roots := line.columns.whitening.roots) is not None:
        # The knockoffs have the same weights, so those make no column stand out.
        values, residual = values / roots, residual / roots
    wild = _is_heavy(values, residual, classes) or (not classes and _is_uneven(values, residual))
    return not (wild or inflation(line) > 1 or _is_bent(line) or misses_a_term(line, _LEVEL))


def inflation(fit: Fit) -> float:
    """Return by what factor the columns' scores vary more between units than the fit's rows imply.

    That is Σ over columns and units of (Σ x r)², over the same for independent rows, Σ w x². It
    is 1 where chance can explain it, and else dependence that no whitening has removed.
    """
    if (units := fit.columns.units) is None:
        return 1.0
    values = fit.columns.seen(fit.columns.values)
    scores = torch.stack([units(values * residual) for residual in fit.residual])
    # A column's own effect moves all its units' scores alike.
    scores -= scores.sum(dim=2, keepdim=True) * _shares(units(values.square()))
    expected = (values.square().sum(dim=0) * fit.weights).sum() * fit.outputs / len(fit.weights)
    ratio = float(scores.square().sum() / expected) * fit.columns.inflation
    ratio *= scores.shape[2] / max(1, scores.shape[2] - 1)
    error = math.sqrt(2 / scores[0].numel())
    return ratio if ratio > 1 + _TOLERANCE + _STANDARD_ERRORS * error else 1.0


def _shares(parts: Tensor) -> Tensor:
    return parts / parts.sum(dim=-1, keepdim=True).clamp_min(EMPTY)


def _is_heavy(values: Tensor, residual: Tensor, classes: bool) -> bool:
    """The score Σ x r has skewness κ₃(x) κ₃(r) / √n and excess kurtosis κ₄(x) κ₄(r) / n."""
    rows = values.shape[1]
    skew, kurtosis = _largest_cumulants(residual)
    skew -= _STANDARD_ERRORS * math.sqrt(_SKEW_VARIANCE / rows)
    kurtosis -= _STANDARD_ERRORS * math.sqrt(_KURTOSIS_VARIANCE / rows)
    if skew <= 0 and kurtosis <= 0:
        return False
    column_skew, column_kurtosis = _largest_cumulants(values)
    return (
        skew * column_skew > _MOST_SKEW * math.sqrt(rows)
        or kurtosis * max(0, column_kurtosis) > _MOST_KURTOSIS * rows
        or (kurtosis > _WILD_KURTOSIS and not classes)
    )


def _is_uneven(values: Tensor, residual: Tensor) -> bool:
    """Tell whether the noise is larger in the rows whose features are: a rank correlation."""
    sizes = torch.stack([values.norm(dim=0), residual.norm(dim=0)])
    first, second = ranks(sizes) - 0.5
    return bool(_RANK_PRECISION * first @ second > _UNEVEN_ERRORS * math.sqrt(len(first)))


def _largest_cumulants(centred: Tensor) -> tuple[float, float]:
    """Return the largest absolute skewness and excess kurtosis among the rows of a matrix."""
    squares = centred.square()
    variance = squares.mean(dim=1).clamp_min(ROUNDING_32**2)
    skew = torch.linalg.vecdot(squares, centred) / centred.shape[1] / variance ** (3 / 2)
    kurtosis = squares.square().mean(dim=1) / variance**2 - 3
    return float(skew.abs().max()), float(kurtosis.max())


def _is_bent(line: Fit) -> bool:
    """Look for a curve in the fitted values that some other column follows.

    Such a curve spreads too thinly over terms to show there. On Gaussian features it does no harm,
    as it is unrelated to every column.
    """
    if len(line.terms) == 1:
        return False
    fitted = line.unwhitened(line.predictor) if line.columns.whitening else line.predictor
    fitted = fitted / fitted.std(dim=1, keepdim=True).clamp_min(EMPTY)
    curves = torch.cat([fitted.abs(), fitted.tanh()])
    for curve in curves[surprise(line, curves).to(curves.device) > math.log(len(curves) / _LEVEL)]:
        left = line.remainder(line.columns.seen(curve[None]))[0]
        fit = Fit(line.columns, Outcome(left / left.std().clamp_min(EMPTY)), line.terms)
        listed = best_terms(
            coarse_gains(fit, [()], VALUE + 1), [()], range(fit.columns.width), _FOLLOWERS
        )
        if surprise(fit, fit.columns.terms(listed)).max() > math.log(fit.columns.width / _LEVEL):
            return True
    return False


@stage("Looking for curves")
def misses_a_term(line: Fit, level: float) -> bool:
    """Tell whether a curve, step or product would improve a fit, at a level over all of them."""
    listed = [term for term in short_list(line) if len(term) > 1 or term[0][1] != VALUE]
    if not listed:
        return False
    used = set(columns_in(line.terms))
    found = surprise(line, line.columns.terms(listed))
    priors = found.new_tensor([log_prior(term, used, line.columns.width) for term in listed])
    return bool((found + priors).max() > -math.log(level))
