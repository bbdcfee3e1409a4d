"""Substitutable groups: any one can replace the others, so only their union tests significant."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from knoop_torch.knockoffs.groups import numbered
from knoop_torch.models.posterior import FLAT, Posterior
from knoop_torch.models.terms import distinct, line
from knoop_torch.runtime.algebra import rows_at
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics.crt import ConditionalTest

# Groups are joined only for a signal with this share of the model's χ², as that makes a discovery
# vaguer.
_LEADING_SHARE = 0.07
# The numbers of groups to try joining, and the most signals to try it for. Each try is one test.
_SIZES, _MOST_SETS = (2, 3, 4, 6), 3
# Bonferroni levels: for a group to be significant alone, and for a union of groups.
_ALONE, _TOGETHER = 0.03, 1e-3


@stage("Joining substitutes")
def with_substitutes_joined(
    test: ConditionalTest, groups: list[int], evidence: Tensor
) -> tuple[list[int], Tensor]:
    """Join groups that surely hold a leading signal, although no one of them surely does.

    `groups` has each column's, and `evidence` each group's -log p. Returns both anew.
    """
    model, many = test.model, math.log(len(evidence))
    controls = [term for hypothesis in test.hypotheses for term in hypothesis.controls]
    leaders = model.largest_wald.topk(min(len(groups), 64)).indices.tolist()
    terms = distinct(model.terms, controls, map(line, leaders))
    settled = {*stands_alone(evidence).nonzero()[:, 0].tolist()}
    settled |= {groups[term[0][0]] for term in model.terms[1 : model.given]}
    owners = [{groups[column] for column, _ in term} for term in terms]
    heads: dict[int, int] = {}
    if all(found <= settled for found in owners[: len(model.terms)]):
        return groups, evidence
    regression, evidence = model.regression(terms)[0], evidence.clone()
    for _ in range(_MOST_SETS):
        known = [found <= settled and at < len(model.terms) for at, found in enumerate(owners)]
        posterior = Posterior(regression, FLAT * evidence.new_tensor(known))
        open_ = evidence.new_tensor([not found <= settled for found in owners])
        if not (ranked := _substitutes(posterior, open_, owners, settled, many)):
            break
        for size in (
            size for size, before in zip(_SIZES, (1, *_SIZES), strict=False) if before < len(ranked)
        ):
            head, substitutes = min(ranked[:size]), set(ranked[:size])
            joint = test([head if group in substitutes else group for group in groups], {head})[
                head
            ]
            if joint > many - math.log(_TOGETHER):
                heads |= dict.fromkeys(substitutes, head)
                evidence[head] = joint
                settled |= substitutes
                break
        settled.add(ranked[0])
    joined = [heads.get(group, group) for group in groups]
    return numbered(joined), evidence[list(dict.fromkeys(joined))]


def stands_alone(evidence: Tensor) -> Tensor:
    """Tell from their -log p which groups are significant alone."""
    return evidence > math.log(evidence.shape[-1]) - math.log(_ALONE)


def leads(posterior: Posterior, gain: Tensor, constant: Tensor, many: float) -> Tensor:
    """Tell whether a χ² `gain` is significant, and a large share of the posterior's terms'.

    `constant` is the constant's product with y, which does not count.
    """
    regression = posterior.regression
    products = rows_at(regression.products, posterior.active)
    explained = (posterior.coefficients * products).sum(dim=(-2, -1))
    explained = (explained - constant.square().sum(dim=-1)) / posterior.noise + gain
    return gain > (_LEADING_SHARE * explained).clamp_min(regression.mix.shape[-1] + 2 * many + 20)


def _substitutes(
    posterior: Posterior, open_: Tensor, owners: Sequence[set[int]], settled: set[int], many: float
) -> list[int]:
    """Return the groups of the best `open_` term if it `leads`, then their substitutes."""
    regression, gain = posterior.regression, posterior.gain * open_
    best, at = gain.max(dim=0, keepdim=True)
    if not leads(posterior, best, regression.products[0], many):
        return []
    shared = (regression.gram[at] - posterior.overlap[:, at].T @ posterior.overlap)[0]
    left = posterior.score - (shared / posterior.information[at])[:, None] * posterior.score[at]
    rest = (posterior.information - shared.square() / posterior.information[at]).clamp_min(0)
    lost = gain - left.square().sum(dim=1) / (rest + 1e-2 * posterior.information) / posterior.noise
    lost, order = lost.index_fill(0, at, torch.inf).sort(descending=True, stable=True)
    found = (sorted(owners[term] - settled) for term in order[lost > 0].tolist())
    return list(dict.fromkeys(group for groups in found for group in groups))
