"""A user's own statistic: what it is given, and the checks on what it returns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.data.dataset import Dataset
from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.seeding import borrowed_global_generators
from knoop_torch.statistics.base import Evidence

CustomStatistic = Callable[[Tensor, Tensor], Any]


@stage("Running your statistic")
def custom_evidence(
    function: CustomStatistic, design: Design, data: Dataset, seed: int
) -> Evidence:
    """Call the function on standardised copies of every column, and add up within groups.

    Constant columns are zeros. Its target is standardised outputs, or 0/1 class indicators.
    """
    rows, copies, _ = design.columns.shape
    shape = (copies, len(data.schema.owners))
    columns = design.columns.new_zeros(rows, *shape)
    columns[..., data.kept] = design.basis.columns(design.columns) * rows**0.5
    target = (data.target > 0).float() if data.task == "classification" else data.target.clone()
    with borrowed_global_generators(seed, "statistic", columns.device), torch.enable_grad():
        output = function(columns, target.squeeze(1))
    values = as_tensor(output, "The statistic's output")
    if values.shape != shape:
        raise ValueError(
            f"The statistic returned shape {tuple(values.shape)}, but it must return one value "
            f"for each copy of each column: shape {shape}."
        )
    values = values.to(data.kept.device)[:, data.kept].double()
    if not values.isfinite().all():
        raise ValueError("The statistic returned NaN or infinite values. All must be finite.")
    return Evidence(LabelSums(design.basis.column_groups, design.basis.n_groups)(values))
