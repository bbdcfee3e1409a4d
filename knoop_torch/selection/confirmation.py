"""A second opinion on the knockoff filter, from the p-values of a model of the originals.

Gaussian knockoffs match only means and covariances. If a fit leaves signal over, a useless column
that is a nonlinear relative of a useful one picks it up, and its knockoffs cannot.
"""

from torch import Tensor

from knoop_torch.selection.anomaly import benjamini_hochberg

# A clear signal passes Bonferroni's test at this share of the level, which is all that it can add
# to the FDR. Stricter levels than the least are left to the knockoffs.
_CLEAR_SHARE, LEAST_CLEAR_LEVEL = 0.2, 0.01
# Nobody selects at a laxer level, so a group that fails this one needs no close look.
_LAXEST_LEVEL = 0.5


def confirmed(q_values: Tensor, p_values: Tensor) -> Tensor:
    """Select a group only at levels at which Benjamini-Hochberg on the p-values does too."""
    return q_values.maximum(benjamini_hochberg(p_values))


def decided(p_values: Tensor) -> tuple[list[int], list[int]]:
    """Return the groups that are clear at the least level, and those that no useful one confirms.

    Their knockoffs cannot change whether they are selected.
    """
    clear = p_values * len(p_values) <= _CLEAR_SHARE * LEAST_CLEAR_LEVEL
    hopeless = benjamini_hochberg(p_values) > _LAXEST_LEVEL
    return clear.nonzero()[:, 0].tolist(), hopeless.nonzero()[:, 0].tolist()


def with_clear_signals(q_values: Tensor, p_values: Tensor) -> Tensor:
    """Select a clear signal even if it is alone, which k knockoffs cannot do below level 1/k."""
    return q_values.minimum((p_values * len(p_values) / _CLEAR_SHARE).clamp_min(LEAST_CLEAR_LEVEL))
