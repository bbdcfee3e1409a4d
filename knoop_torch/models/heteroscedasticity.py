"""Noise that grows as a power of the size of a row's values (Harvey 1976).

A few rows then hold most of the noise, and an unweighted search would find terms that fit them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.data.whitening import Whitening
from knoop_torch.models.model import Model
from knoop_torch.models.rows import Rows
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.sharing import once

# The correlation of log |residual| with log |row| from which weights are used. Below it, the test's
# sandwich variance is enough.
_UNEVEN = 0.2


def grows_with_rows(rows: Rows, predictor: Tensor) -> Tensor:
    """Tell whether the noise of independent rows of equal weight clearly rises with their size."""
    size, noise = _logs(rows, predictor)
    return torch.cosine_similarity(size, noise, dim=-1) > max(_UNEVEN, 4 / len(size) ** 0.5)


def weighted_by_size(model: Model, rows: Rows) -> Rows:
    """Return the rows with the weights that even out the model's noise."""
    size, noise = _logs(model.rows, model.fitted.predictor)
    roots = (-size * (size @ noise / (size @ size)).clamp(0, 1)).exp()
    roots = roots / roots.square().mean().sqrt()
    return replace(rows, whitening=Whitening(roots, roots))


def _logs(rows: Rows, predictor: Tensor) -> tuple[Tensor, Tensor]:
    """Return the centred logarithms of each row's norm, and of its residual's."""
    return _row_sizes(rows.columns), _log_norms(rows.family.linearised(predictor)[0])


@once
def _row_sizes(columns: Columns) -> Tensor:
    return _log_norms(columns.values)


def _log_norms(values: Tensor) -> Tensor:
    squares = values.square().mean(dim=-2)
    logs = (squares + 1e-3 * squares.mean(-1, True)).log() / 2
    return logs - logs.mean(-1, True)
