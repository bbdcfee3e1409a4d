"""Scoring a selection against a known truth, as torchmetrics classes.

Each `update` takes one run, or `(runs, features)`. `compute` gives the mean over all runs.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torchmetrics import Metric

from knoop_torch.data.arrays import as_tensor

__all__ = ["FalseDiscoveryProportion", "Power", "RankingAUROC"]


def _false_discovery_proportion(mask: Tensor, truth: Tensor) -> Tensor:
    mask = _as_mask(mask)
    return (mask & ~truth).sum(dim=1) / mask.sum(dim=1).clamp_min(1).float()


def _power(mask: Tensor, truth: Tensor) -> Tensor:
    if not truth.any(dim=1).all():
        raise ValueError("Power needs at least one relevant feature, but the truth has none.")
    return (_as_mask(mask) & truth).sum(dim=1) / truth.sum(dim=1).float()


def _ranking_auroc(scores: Tensor, truth: Tensor) -> Tensor:
    relevant, useless = truth.sum(dim=1), (~truth).sum(dim=1)
    if not (relevant * useless).all() or scores.isnan().any():
        raise ValueError("AUROC needs relevant and useless features, and scores without NaN.")
    scores = (scores if scores.is_floating_point() else scores.float()).contiguous()
    ordered = scores.sort(dim=1).values
    twice_rank = 1 + sum(torch.searchsorted(ordered, scores, right=side) for side in (False, True))
    twice_wins = (twice_rank * truth).sum(dim=1) - relevant * (relevant + 1)
    return twice_wins / (2 * relevant * useless).float()


def _as_mask(values: Tensor) -> Tensor:
    if not ((values == 0) | (values == 1)).all():
        raise ValueError("The selection must be a boolean mask, not indices or scores.")
    return values.bool()


class WideMetric(Metric):
    """A metric whose sums keep their precision when its module is cast to 16 bits."""

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        def never_narrower(state: Tensor) -> Tensor:
            moved = fn(state)
            return state.to(moved.device) if moved.itemsize < min(4, state.itemsize) else moved

        return super()._apply(never_narrower, *args, **kwargs)


class _MeanOverRuns(WideMetric):
    is_differentiable = False
    full_state_update = False
    _formula: ClassVar[Callable[[Tensor, Tensor], Tensor]]
    total: Tensor
    runs: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.tensor(0.0, dtype=torch.float32), dist_reduce_fx="sum")
        self.add_state("runs", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add runs. `target` is nonzero for the relevant features: a mask, or true coefficients."""
        preds = torch.atleast_2d(as_tensor(preds, "The selection"))
        target = torch.atleast_2d(as_tensor(target, "The truth"))
        if preds.ndim != 2 or target.shape not in (preds.shape, (1, preds.shape[1])):
            raise ValueError(
                "The selection and the truth must each have one entry per feature, but their "
                f"shapes are {tuple(preds.shape)} and {tuple(target.shape)}."
            )
        truth = (target != 0).to(preds.device).expand_as(preds)
        self.total += type(self)._formula(preds, truth).sum().to(self.total.device)
        self.runs += len(preds)

    def compute(self) -> Tensor:
        """Return the mean over the runs."""
        return self.total / self.runs


class FalseDiscoveryProportion(_MeanOverRuns):
    """The share of selected features that are useless (0 if none is). Its mean is the FDR.

    >>> FalseDiscoveryProportion()(torch.tensor([True, True, False]), torch.tensor([1, 0, 0]))
    tensor(0.5000)
    """

    higher_is_better = False
    _formula = _false_discovery_proportion


class Power(_MeanOverRuns):
    """The share of relevant features that are selected.

    >>> Power()(torch.tensor([True, False, False]), torch.tensor([1, 1, 0]))
    tensor(0.5000)
    """

    higher_is_better = True
    _formula = _power


class RankingAUROC(_MeanOverRuns):
    """The chance that a relevant feature scores above a useless one. A tie counts as half.

    >>> RankingAUROC()(torch.tensor([3.0, 1.0, 2.0]), torch.tensor([1, 1, 0]))
    tensor(0.5000)
    """

    higher_is_better = True
    _formula = _ranking_auroc
