"""Groups that stand in for each other in a model, so that only together can they be confirmed."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from knoop_torch.learner.fit import Fit
from knoop_torch.learner.importance import losses
from knoop_torch.learner.omission import Omissions

# Only a group that carries this share of the model is worth a larger, vaguer discovery.
_LEADING_SHARE = 0.07
# Each rival costs a search, and a larger set would say little.
_MOST_RIVALS = 5
# Bonferroni levels: a group stands alone at the first, and a set of rivals at the second.
_ALONE, _TOGETHER = 0.03, 1e-3


def rival_sets(
    omissions: Omissions, groups: Sequence[int], surprises: Mapping[int, float]
) -> list[set[int]]:
    """Return sets of groups that surely hold a signal, although no one of them surely does.

    A leading group that its `surprises` (-log p) cannot confirm takes in the group that made up for
    it most, until nothing can make up for the set.
    """
    fit, many = omissions.fit, math.log(max(groups) + 1)
    settled = {group for group, value in surprises.items() if value > many - math.log(_ALONE)}
    steps, whole, found = losses(fit, groups), _worth(fit, groups), []
    for leader in reversed(steps):
        if leader in settled or steps[leader] < _LEADING_SHARE * sum(steps.values()):
            continue
        rivals = {leader}
        for _ in range(_MOST_RIVALS + 1):
            omission = omissions.without([at for at, group in enumerate(groups) if group in rivals])
            if len(rivals) > 1 and omission.surprise > many - math.log(_TOGETHER):
                found.append(rivals)
                settled |= rivals
                break
            gains = _worth(omission.refit(), groups)
            gains.subtract(whole)
            rival, gain = next(((g, v) for g, v in gains.most_common() if g not in rivals), (0, 0))
            # What a confirmed group makes up for is not lost.
            if gain <= 0 or rival in settled:
                break
            rivals.add(rival)
    return found


def _worth(fit: Fit, groups: Sequence[int]) -> Counter[int]:
    worth = Counter[int]()
    for term, value in zip(fit.terms, fit.worth().tolist(), strict=True):
        worth.update({groups[column]: value for column, _ in term})
    return worth
