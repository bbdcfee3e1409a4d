"""Sets of dummies of which only a few matter."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from knoop_torch.models.model import Model
from knoop_torch.models.terms import Term, columns_in, is_line
from knoop_torch.statistics.crt import ConditionalTest

# A set of dummies is split only if the model uses at most this share of it.
_MOST_USED = 0.25
# The unused levels are split off unless their joint test is significant at this level.
_LEVEL = 0.05
# The share of rows in which a set of dummies may have no one or several, as when a duplicate from
# another set has joined it.
_MOST_OVERLAP = 0.1


def idle_levels(
    test: ConditionalTest, groups: Sequence[int], owners: Sequence[int]
) -> list[list[int]]:
    """Return, set by set, the features that add nothing to the few dummies that the model uses.

    `groups` and `owners` give each column's group and feature.
    """
    used = {owners[column] for column in columns_in(_firm_terms(test.model))}
    pairs = zip(groups, owners, strict=True)
    members: dict[int, list[int]] = {group: [] for group, owner in pairs if owner in used}
    for column, group in enumerate(groups):
        if group in members:
            members[group].append(column)
    columns, split = test.model.rows.columns, list(groups)
    sets: dict[int, list[int]] = {}
    for _, own in sorted(members.items()):
        features = {owners[column] for column in own}
        if len(features & used) > _MOST_USED * len(features):
            continue
        if exclude_each_other((columns.values[columns.index(own)] > 0).sum(dim=0)):
            sets[label := max(groups) + 1 + len(sets)] = sorted(features - used)
            for column in own:
                split[column] = groups[column] if owners[column] in used else label
    evidence = test(split, sets).tolist() if sets else []
    return [features for label, features in sets.items() if evidence[label] < -math.log(_LEVEL)]


def can_have_idle(features: Collection[int]) -> bool:
    """Tell whether a set of dummies is large enough to be split."""
    return _MOST_USED * len(features) >= 1


def exclude_each_other(ones: Tensor) -> Tensor:
    """Tell whether columns are dummies, from how many of them are high in each of the rows."""
    return torch.stack([ones > 1, ones == 0]).float().mean(dim=-1).amax(dim=0) <= _MOST_OVERLAP


def _firm_terms(model: Model) -> list[Term]:
    """Return the chosen lines, and the curves whose χ² exceeds the largest that chance gives."""
    gains = dict(zip(model.terms, model.gain.tolist(), strict=True))
    chance = 2 * math.log(model.rows.columns.width)
    return [term for term in model.chosen if is_line(term) or gains[term] > chance * len(term)]
