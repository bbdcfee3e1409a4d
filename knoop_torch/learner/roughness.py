"""Taking out of a residual what the leading columns explain in detail too fine for any term.

A spike at one value, or a staircase of small steps, gains too little from any one term to be found.
Yet a column that is close to a function of the leading ones can trace it, and then looks useful.
"""

import torch
from torch import Tensor

from knoop_torch.learner.fit import Fit
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.precision import EMPTY

# The leading columns are cut into bins of equal rank, and pairs of the very first into a grid.
_LEADERS, _PAIRED, _MOST_BINS, _ROWS_PER_BIN = 5, 4, 128, 8
# James and Stein's rule has 1 here. Less takes out a little noise too, to leave less signal.
_SHRINKAGE = 0.7


def smoothed_residual(fit: Fit) -> Tensor:
    """Return the residual less its shrunken means within bins, for one binning after another.

    The means are times max(0, 1 - c · bins / χ²), with χ² = Σ mean² · rows. The residual is not
    scaled up again, so tests against it err on the safe side.
    """
    ranks = fit.columns.ranks[fit.columns.index(fit.leaders()[:_LEADERS])]
    bins = max(1, min(_MOST_BINS, fit.columns.n_rows // _ROWS_PER_BIN))
    side, residual = int(bins**0.5), fit.residual
    cells = (ranks[:_PAIRED] * side).floor()
    first, second = torch.triu_indices(len(cells), len(cells), 1, device=cells.device)
    places = torch.cat([(ranks * bins).floor(), side * cells[first] + cells[second]]).long()
    for place in places:
        in_bins = LabelSums(place, bins)
        sums, mass = in_bins(residual), in_bins(fit.weights)
        means = sums / mass.clamp_min(EMPTY)
        chi_square = (sums * means).sum(dim=1, keepdim=True).clamp_min(EMPTY)
        share = (1 - _SHRINKAGE * (mass > 0).sum(dim=1, keepdim=True) / chi_square).clamp_min(0)
        residual = residual.addcmul(fit.weights, (means * share).index_select(1, place), value=-1)
    return residual
