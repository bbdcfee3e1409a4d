"""Telling interactions of features from the bend that any class probability has.

Least squares on class indicators needs products to follow a softmax, even of logits that are a
plain sum. So a product counts only if it adds to a softmax of the features' own terms.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models.basis_functions import RANK, VALUE
from knoop_torch.models.effects.layout import Fit
from knoop_torch.models.effects.outputs import outputs_of
from knoop_torch.models.families import LeastSquares
from knoop_torch.models.terms import columns_in, distinct, line, parts
from knoop_torch.runtime.algebra import gram
from knoop_torch.runtime.factorisations import inverse_factor
from knoop_torch.runtime.precision import EMPTY

# The conjugate-gradient steps in a round, and the largest root mean square change of the logits.
_STEPS, _LONGEST = 30, 1.0
_ROUNDS, _RIDGE = 6, 1e-4


def beyond_softmax(fit: Fit, least: float) -> Fit:
    """Keep those products of a fit to classes that reach the χ² `least` in a score test.

    The clearest join the softmax in rounds, pairs before triples, since one that is left out bends
    it for all others.
    """
    data, columns = fit.data, fit.rows.columns
    terms = distinct(fit.gains, parts(fit.gains), map(line, columns_in(fit.gains)))
    joint = [term for term in terms if term[1:] and len({data.owners[c] for c, _ in term}) > 1]
    if not (joint and data.task == "classification" and isinstance(fit.rows.family, LeastSquares)):
        return fit
    single = columns.terms([term for term in terms if term and term not in joint])
    # Least squares may have chosen a product of ranks where the logits have one of values.
    kinds = ([tuple((c, basis) for c, _ in term) for term in joint] for basis in (VALUE, RANK))
    products, *siblings = map(columns.terms, (joint, *kinds))
    y = outputs_of(data)[0].T.to(products).nan_to_num()
    exclusive = len(y) > 1 and data.given_target.has_classes(data.task)
    least, y = least + 2 * math.log(len(y)), y[:, None] if exclusive else torch.stack([y, 1 - y])
    logits, gains = (y.mean(dim=-1, keepdim=True) + EMPTY).log().expand_as(y), 0 * products[:, 0]
    degrees = columns.index([*map(len, joint)])
    for _ in range(_ROUNDS):
        frame = _orthonormal(
            torch.cat([single, *(own[gains > 0] for own in (products, *siblings))])
        )
        logits = _fitted(y, frame, logits)
        residual, chances = ((y - logits.softmax(0)).flatten(0, 1), logits.softmax(0).flatten(0, 1))
        left = products - products @ frame.T @ frame
        variances = (
            left.square() @ part.T for part in (residual.square(), chances * (1 - chances))
        )
        found = ((left @ residual.T).square() / (torch.maximum(*variances) + EMPTY)).amax(dim=1)
        found *= gains == 0
        if not (new := found >= (found.max() / 2).clamp_min(least)).any():
            break
        new &= degrees == degrees.where(new, degrees.max()).min()
        gains += found * new
    own = {term: gain for term, gain in fit.gains.items() if term not in joint}
    return replace(fit, gains=own | {t: g for t, g in zip(joint, gains.tolist(), strict=True) if g})


def _orthonormal(vectors: Tensor) -> Tensor:
    vectors = pad(vectors - vectors.mean(dim=1, keepdim=True), (0, 0, 1, 0), value=1)
    vectors /= vectors.norm(dim=1, keepdim=True) + EMPTY
    inner = gram(vectors).double()
    inner.diagonal().add_(_RIDGE)
    return inverse_factor(inner).to(vectors) @ vectors


def _fitted(y: Tensor, frame: Tensor, logits: Tensor) -> Tensor:
    """Lower the cross-entropy within the frame's span, by Polak-Ribière with Newton's steps."""
    direction = last = torch.zeros_like(y[..., : len(frame)])
    before = y.new_ones(())
    for _ in range(_STEPS):
        chances = logits.softmax(dim=0)
        gradient = (y - chances) @ frame.T
        scaled = gradient / ((chances * (1 - chances)).mean(dim=-1, keepdim=True) + EMPTY)
        direction = scaled + direction * ((scaled * (gradient - last)).sum() / before).clamp_min(0)
        last, before = gradient, (scaled * gradient).sum() + EMPTY
        change = direction @ frame
        curvature = (chances * (change - (chances * change).sum(dim=0)).square()).sum()
        longest = _LONGEST / (change.square().mean().sqrt() + EMPTY)
        length = (gradient * direction).sum() / (curvature + EMPTY)
        logits = logits + length.clamp(-longest, longest) * change
    return logits
