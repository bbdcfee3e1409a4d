"""Noise that grows as a power of the size of a row's values (Harvey 1976).

A few rows then hold most of the noise, and an unweighted search would find terms that fit them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.data.whitening import Whitening
from knoop_torch.models.model import Model
from knoop_torch.models.rows import Rows

# Up to this correlation of the noise with the rows' sizes, the test's sandwich variance is enough.
_UNEVEN = 0.2


def grows_with_rows(model: Model) -> bool:
    """Tell whether the noise of independent rows of equal weight clearly rises with their size."""
    size, noise = _logs(model)
    least = max(_UNEVEN, 4 / len(size) ** 0.5)
    return not model.rows.whitening and bool(torch.cosine_similarity(size, noise, dim=0) > least)


def weighted_by_size(model: Model, rows: Rows) -> Rows:
    """Return the rows with the weights that even out the model's noise."""
    size, noise = _logs(model)
    roots = (-size * (size @ noise / (size @ size)).clamp(0, 1)).exp()
    roots = roots / roots.square().mean().sqrt()
    return replace(rows, whitening=Whitening(roots, roots))


def _logs(model: Model) -> tuple[Tensor, Tensor]:
    """Return the centred logarithms of each row's norm, and of its residual's."""
    residual = model.rows.family.linearised(model.fitted.predictor)[0]
    squares = torch.stack([v.square().mean(dim=0) for v in (model.rows.columns.values, residual)])
    logs = (squares + 1e-3 * squares.mean(1, True)).log() / 2
    size, noise = logs - logs.mean(1, True)
    return size, noise
