"""The metrics of each task. The stock ones take neither weights nor missing targets.

Each `update` takes a batch's `(rows, outputs)`, its target and its rows' weights.
"""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import MetricCollection
from torchmetrics.utilities import dim_zero_cat

from knoop_torch.metrics import WideMetric
from knoop_torch.runtime.precision import ROUNDING_32, TINY_32

_PAIRS_AT_ONCE = 2**22


def metrics_for(task: str) -> MetricCollection:
    """Return the metrics that a model logs."""
    metrics: dict[str, Any] = {"accuracy": Accuracy()}
    if task == "regression":
        metrics = {"mse": SquaredError(), "r2": R2()}
    elif task == "ordinal":
        metrics["mae"] = LevelError()
    elif task == "survival":
        metrics = {"concordance": Concordance()}
    # Left to itself, a collection takes metrics that agree on their first batch for the same.
    return MetricCollection(metrics, compute_groups=[[name] for name in metrics])


class _Mean(WideMetric):
    """A weighted mean. `MeanMetric` either hides a NaN or, told not to, ignores the weights."""

    full_state_update = False
    sums: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(2, dtype=torch.float32), dist_reduce_fx="sum")

    def _add(self, values: Tensor, weights: Tensor) -> None:
        self.sums = self.sums + torch.stack([(values * weights).sum(), weights.sum()])

    def compute(self) -> Tensor:
        """Return the mean."""
        return self.sums[0] / self.sums[1]


class Accuracy(_Mean):
    """The share of rows whose likeliest class is the right one."""

    higher_is_better = True

    def update(self, outputs: Tensor, y: Tensor, weights: Tensor) -> None:
        """Add a batch."""
        self._add(outputs.argmax(dim=1) == y, weights)


class LevelError(_Mean):
    """By how many levels the likeliest one is off, on average."""

    higher_is_better = False

    def update(self, outputs: Tensor, y: Tensor, weights: Tensor) -> None:
        """Add a batch."""
        self._add((outputs.argmax(dim=1) - y).abs(), weights)


class SquaredError(_Mean):
    """The mean squared error of the outputs that are not missing."""

    higher_is_better = False

    def update(self, outputs: Tensor, y: Tensor, weights: Tensor) -> None:
        """Add a batch."""
        self._add((outputs - y.nan_to_num()).square(), ~y.isnan() * weights[:, None])


class R2(WideMetric):
    """The share of each output's variance that is explained, averaged over those that vary.

    Squares are taken about each batch's own mean, as those about zero cancel far from it.
    """

    higher_is_better, full_state_update = True, False
    batches: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("batches", [], dist_reduce_fx="cat")

    def update(self, outputs: Tensor, y: Tensor, weights: Tensor) -> None:
        """Add a batch."""
        weights, y = ~y.isnan() * weights[:, None], y.nan_to_num()
        mass = weights.sum(dim=0)
        mean = (weights * y).sum(dim=0) / mass.clamp_min(TINY_32)
        squares = [(weights * (y - other).square()).sum(dim=0) for other in (mean, outputs)]
        self.batches.append(torch.stack([mass, mean, *squares]).detach()[None])

    def compute(self) -> Tensor:
        """Return the score, or zero if no output varies."""
        masses, means, within, errors = dim_zero_cat(self.batches).unbind(1)
        mass = masses.sum(dim=0)
        mean = (masses * means).sum(dim=0) / mass.clamp_min(TINY_32)
        spread = (within + masses * (means - mean).square()).sum(dim=0)
        varies = spread > mass * (ROUNDING_32 * mean).square()
        return (1 - errors.sum(dim=0) / spread).where(varies, 0).sum() / varies.sum().clamp_min(1)


class Concordance(WideMetric):
    """Harrell's C: of pairs where one row's event surely came first, the share that it leads."""

    higher_is_better, full_state_update = True, False
    rows: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("rows", [], dist_reduce_fx="cat")

    def update(self, outputs: Tensor, y: Tensor, weights: Tensor) -> None:
        """Add a batch."""
        self.rows.append(torch.cat([outputs.detach(), y, weights[:, None]], dim=1))

    def compute(self) -> Tensor:
        """Return the score, or one half if no pair can be compared."""
        rows = dim_zero_cat(self.rows)
        (risk, event, time, weight), totals = rows.T, rows.new_zeros(2)
        for block in rows[event > 0].split(max(1, _PAIRS_AT_ONCE // len(rows))):
            own_risk, _, own_time, own_weight = block.T[..., None]
            outlasting = (time > own_time) | ((time == own_time) & (event == 0))
            pairs = outlasting * own_weight * weight
            totals += torch.stack([(pairs * (own_risk - risk).sign()).sum(), pairs.sum()])
        return 0.5 + 0.5 * totals[0] / totals[1].clamp_min(1e-30)
