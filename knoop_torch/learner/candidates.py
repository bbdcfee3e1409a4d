"""Short lists of terms that may improve a fit: a parent term times a shape of one more column."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import torch
from torch import Tensor

from knoop_torch.learner.fit import OBSERVED_SHARE, Fit
from knoop_torch.learner.shapes import (
    FIRST_STEP,
    LOG_PRIOR,
    RANK,
    other_side,
)
from knoop_torch.learner.sums import Shapes, damping
from knoop_torch.learner.terms import HIGHEST_DEGREE, Term, columns_in, times
from knoop_torch.runtime.precision import EMPTY, ROUNDING_32

# A vector counts as new only beyond this share of its own information, which rounding leaves.
NOVELTY_FLOOR = 1e-3
# What the search charges for a shape, in χ², so that plain ones are preferred.
SHAPE_COST = tuple(max(LOG_PRIOR) - prior for prior in LOG_PRIOR)

# The products of so many leading columns are tried with a third. Their number grows as its square.
_PAIRED_LEADERS = 5


def parents_of(fit: Fit, most: int, first: Iterable[Term] = ()) -> list[Term]:
    """Return the terms to extend: the constant, `first`, then the pieces of the best terms."""
    found: list[Term] = [(), *first]
    for term in fit.best_terms[:most]:
        found.append(term)
        for at, (column, shape) in enumerate(term):
            rest = term[:at] + term[at + 1 :]
            found += [rest, ((column, RANK),)]
            if shape >= FIRST_STEP:
                found.append(times(rest, column, other_side(shape)))
    return [term for term in dict.fromkeys(found) if len(term) < HIGHEST_DEGREE][:most]


def leading_pairs(fit: Fit, hints: Sequence[int] = ()) -> list[Term]:
    """Return the products of the leading columns, as parents for interactions of three."""
    leaders = dict.fromkeys([*fit.leaders()[:_PAIRED_LEADERS], *hints])
    return [((a, RANK), (b, RANK)) for a, b in combinations(sorted(leaders), 2)]


def product_gains(fit: Fit, parents: Tensor, shapes: Shapes) -> Tensor:
    """Return the χ² of each parent times each shape, given that parent but not the other terms.

    For a parent P, a shape s and the weighted mean m of s under P², that is
    (Σ r P (s - m))² / Σ w P² (s - m)², summed over the outputs. The weights w lean towards each
    row's own noise. The result is `(parents, columns, shapes)`.
    """
    # The pulls r P and the masses w P² share one pass over the shapes.
    weights = parents * torch.cat([fit.pull, wary_weights(fit)[None]])[:, None]
    weights[-1] *= parents
    (sums, second), totals = shapes.both_sums(weights), weights.sum(dim=2)[..., None, None]
    gains = given_parents(sums[:-1], sums[-1], second, totals[:-1], totals[-1])
    return undamped(gains, fit, parents, shapes)


def undamped(gains: Tensor, fit: Fit, parents: Tensor, shapes: Shapes) -> Tensor:
    """Correct `product_gains` for a whitening.

    It shrinks the second sum of a product by about as much as that of its faster factor.
    """
    if not ((whitening := fit.columns.whitening) and whitening.mixes):
        return gains
    own, least = shapes.damping(whitening), damping(torch.ones_like(parents[0]), whitening)
    both = own + (damping(parents, whitening) - least).clamp_min(0)[:, None, None]
    return gains / both.minimum(own.clamp_min(1)).clamp_min(EMPTY)


def given_parents(
    scores: Tensor, first: Tensor, second: Tensor, pull: Tensor, mass: Tensor
) -> Tensor:
    """Form `product_gains` from Σ r P s, Σ w P² s, Σ w P² s², Σ r P and Σ w P²."""
    mean = first / mass.clamp_min(EMPTY)
    variance = (second * (1 + NOVELTY_FLOOR)).addcmul(mean, first, value=-1) + ROUNDING_32
    return scores.addcmul(mean, pull, value=-1).square().sum(dim=0) / variance


def wary_weights(fit: Fit) -> Tensor:
    """Return one weight for each row, which leans towards its own noise."""
    if (whitening := fit.columns.whitening) is not None:
        return fit.weights[0] if whitening.roots is None else whitening.roots.square()
    return fit.weights.lerp(fit.noise, OBSERVED_SHARE).mean(dim=0)


def coarse_gains(fit: Fit, parents: Sequence[Term], count: int) -> Tensor:
    """Return `product_gains` for the first `count` shapes of every column."""
    vectors = fit.columns.terms(parents)
    return torch.cat([product_gains(fit, vectors, part) for part in fit.columns.coarse(count)], 1)


def main_gains(fit: Fit, seen: Shapes) -> Tensor:
    """Return the `(1, columns, shapes)` χ² of each shape alone, given all the fit's terms."""
    squares = seen.sums(torch.cat([fit.weights, fit.noise]), squared=True)
    sums = seen.sums(torch.cat([fit.residual, *fit.weighted]))
    products = sums[fit.outputs :].unflatten(0, (-1, len(fit.terms)))
    return gains_given_terms(fit, sums[: fit.outputs], products, squares)


def gains_given_terms(fit: Fit, scores: Tensor, products: Tensor, squares: Tensor) -> Tensor:
    """Form `main_gains` from Σ r s, each term's Σ w t s, and Σ s² under the weights and noise.

    That is (Σ r s)² / (Σ w s² - ‖L⁻¹ Σ w t s‖²) over its `unevenness`, with L the fit's factor.
    """
    information, noise = squares.split([len(fit.weights), len(fit.noise)])
    held = fit.whitened(products.flatten(2)).square().sum(dim=1).to(scores).view(information.shape)
    left = (information - held).clamp_min(0) + NOVELTY_FLOOR * information + ROUNDING_32
    return (scores.square() / left / unevenness(noise, information)).sum(dim=0, keepdim=True)


def unevenness(noise: Tensor, information: Tensor) -> Tensor:
    """Return Σ noise s² / Σ w s², by which χ² is overstated for an s on the noisiest rows."""
    return (noise / (information + ROUNDING_32)).clamp_min(1)


def best_terms(
    gains: Tensor, parents: Sequence[Term], columns: Sequence[int], count: int
) -> list[Term]:
    """Return the terms of the largest `(parents, columns, shapes)` gains, one for each pairing."""
    best, shapes = (part.flatten() for part in gains.max(dim=2))
    top = best.topk(min(count, len(best)))
    terms = []
    for at, shape, gain in zip(
        *(p.tolist() for p in (top[1], shapes[top[1]], top[0])), strict=True
    ):
        parent, column = parents[at // len(columns)], columns[at % len(columns)]
        if gain > -torch.inf and column not in columns_in([parent]):
            terms.append(times(parent, column, shape))
    return terms
