"""Sets of dummies of which only a few matter."""

import math
from collections.abc import Sequence

import torch

from knoop_torch.learner.fit import Fit
from knoop_torch.learner.scores import joint_surprise
from knoop_torch.learner.terms import columns_in

# If the fit uses more than this share of a set, the set is the plainer account.
_MOST_USED = 0.25
# The other levels are idle unless their joint test passes this level.
_LEVEL = 0.05
# Dummies exclude each other, but a duplicate from another set may have joined them.
_MOST_OVERLAP = 0.1


def idle_levels(fit: Fit, groups: Sequence[int], owners: Sequence[int]) -> list[list[int]]:
    """Return, set by set, the features that add nothing to the few dummies that the fit uses.

    `groups` and `owners` give each column's group (-1 for none) and feature. One dummy says the
    same as all its fellows together, but against three or more it is the plainer account.
    """
    members: dict[int, list[int]] = {}
    for column, group in enumerate(groups):
        members.setdefault(group, []).append(column)
    used, found = {owners[column] for column in columns_in(fit.terms)}, []
    members.pop(-1, None)
    for columns in members.values():
        features = {owners[column] for column in columns}
        if not 0 < len(features & used) <= _MOST_USED * len(features):
            continue
        ones = (fit.columns.values[fit.columns.index(columns)] > 0).sum(dim=0)
        if torch.stack([ones > 1, ones == 0]).float().mean(dim=1).max() > _MOST_OVERLAP:
            continue
        others = fit.columns.index([column for column in columns if owners[column] not in used])
        if joint_surprise(fit, fit.columns.values[others]) < -math.log(_LEVEL):
            found.append(sorted(features - used))
    return found
