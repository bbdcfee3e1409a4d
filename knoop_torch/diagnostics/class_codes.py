"""Whole numbers that were taken for a quantity, but behave like the numbers of classes."""

import math

import torch

from knoop_torch.data.scaling import standardise
from knoop_torch.data.table import Table
from knoop_torch.models.tails import neg_log_p
from knoop_torch.runtime.algebra import LabelSums

# The chance of a note where no column depends on y.
_LEVEL = 0.01
# Values are winsorised at these standard deviations, or an outlier in a small class would decide.
_CLIP = 2.0
# The highest degree of the polynomial trend, and the distinct values of y that each degree needs.
_MOST_DEGREES, _VALUES_FOR_A_DEGREE = 4, 3


def codes_note(rows: Table) -> str | None:
    """Warn if a column's mean jumps between the values of y more than it trends.

    That is the lack-of-fit test of a one-way analysis of variance.
    """
    if rows.target.values.shape[1] > 1 or (rows.target.values % 1 != 0).any():
        return None
    labels, codes, counts = rows.target.classes()
    if not 2 * _VALUES_FOR_A_DEGREE <= len(labels) <= len(codes) // 2:
        return None
    columns, counts = standardise(rows.values)[0].clamp_(-_CLIP, _CLIP).T, counts.double()
    totals = LabelSums(codes, len(labels))(columns - columns.mean(dim=1, keepdim=True))
    between, degrees = totals / counts.sqrt(), len(labels) // _VALUES_FOR_A_DEGREE
    powers = torch.arange(1 + min(_MOST_DEGREES, degrees), device=codes.device)
    ranks = (2 * counts.long().cumsum(0) - counts) / len(codes) - 1
    frame = torch.linalg.qr(ranks[:, None] ** powers * counts.sqrt()[:, None]).Q
    trend = (between @ frame).square().sum(dim=1)
    jumps = between.square().sum(dim=1) - trend
    clear = neg_log_p(jumps, len(labels) - len(powers)) > math.log(len(columns) / _LEVEL)
    if not (clear & (jumps - len(labels) > trend)).any():
        return None
    return (
        "The whole numbers in y were taken for a quantity, but they behave like classes: some "
        "features differ between them in no order. If they are classes, pass "
        "task='classification', which finds far more. If not, pass task='regression'."
    )
