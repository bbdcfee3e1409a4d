"""The loss of each task, from a batch's `(rows, outputs)`, its target and its rows' weights.

Weights are not scaled within a batch, which would undo them in a small one. Their mean is to be 1.
"""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy


def squared_error(outputs: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Return the mean over the outputs that are not missing."""
    y = y.reshape(outputs.shape)
    seen = ~y.isnan()
    errors = (outputs - y.nan_to_num()).square() * seen
    return (errors.sum(dim=1) * weights).sum() / seen.sum().clamp_min(1)


def log_loss(outputs: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Return the cross-entropy of the classes."""
    return (cross_entropy(outputs, y, reduction="none") * weights).mean()


def cumulative_log_loss(outputs: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Return the mean log loss of "is y above level k?" over all k, given one logit per level.

    Mass on a level costs more, the further that is from the true one.
    """
    logs = outputs.log_softmax(dim=1)
    levels = torch.arange(outputs.shape[1], device=outputs.device)
    above = levels > levels[:-1, None]
    same_side = above == (y[:, None] > levels[:-1])[..., None]
    right = logs[:, None].masked_fill(~same_side, -torch.inf).logsumexp(dim=2)
    return -(right.mean(dim=1) * weights).mean()


def partial_likelihood(outputs: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Return Cox's negative log partial likelihood per row, with the batch for the risk sets.

    `y` has the event and the time. Ties are Breslow's.
    """
    if y.shape[1] != 2:
        raise ValueError(
            f"A survival batch's y must be (event, time), but has shape {tuple(y.shape)}."
        )
    (event, time), risk = y.unbind(1), outputs[:, 0]
    terms = (risk + weights.clamp_min(1e-30).log()).expand(len(risk), -1)
    at_risk = terms.masked_fill(time < time[:, None], -torch.inf).logsumexp(dim=1)
    return (weights * event * (at_risk - risk)).mean()


LOSSES = {
    "regression": squared_error,
    "classification": log_loss,
    "ordinal": cumulative_log_loss,
    "survival": partial_likelihood,
}
