"""Choosing the features whose effects a result keeps."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from knoop_torch.models.effects.estimation import estimate
from knoop_torch.models.effects.layout import Request
from knoop_torch.runtime.precision import TINY_64, without_bookkeeping
from knoop_torch.selection import DEFAULT_FDR
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.rules import Rule
from knoop_torch.streams.sampling import Counts

# The unselected features that get an effect too, for a later `select` with a wider rule.
SPARE = 20


def with_effects(batch: Sequence[Findings], rule: Rule, counts: Counts = None) -> list[Findings]:
    """Replace the findings' fits, which are of one family on the same columns, by their effects.

    `counts` has the sizes of the classes, if the rows are a stream's balanced sample.
    """
    if not (fits := [found.fit for found in batch if found.fit]):
        return list(batch)
    data = fits[0].data
    if data.whole and data.whole[0].may_be_balanced(data.task):
        counts = data.whole[0].target.counts()
    counts = counts if data.given_target.has_classes(data.task) else None
    with without_bookkeeping(batch[0].scores.device):
        effects = estimate(fits, _requests(batch, rule), counts)
    return [replace(f, fit=None, effects=own) for f, own in zip(batch, effects, strict=True)]


def _requests(batch: Sequence[Findings], rule: Rule) -> list[Request]:
    """Ask for the selected features, the discoveries, those of `top_k="auto"`, and some more."""
    ranking, p_values, q_values, groups = (
        torch.stack([getattr(found, name) for found in batch])
        for name in ("ranking", "p_values", "q_values", "groups")
    )
    discovered = (q_values <= DEFAULT_FDR).gather(1, ranking)
    wanted = discovered | torch.stack([rule.apply(found)[0] for found in batch]).gather(1, ranking)
    sizes = ranking.new_tensor([found.held_out.size if found.held_out else 0 for found in batch])
    wanted |= torch.arange(ranking.shape[1], device=ranking.device) < sizes[:, None]
    wanted |= (~wanted).cumsum(dim=1) <= SPARE
    targets, seats = wanted.nonzero().T
    evidence = -2 * p_values.clamp_min(TINY_64).log().gather(1, ranking) * discovered
    features: list[dict[int, float]] = [{} for _ in batch]
    listed = (
        part.tolist() for part in (targets, ranking[targets, seats], evidence[targets, seats])
    )
    for target, feature, value in zip(*listed, strict=True):
        features[target][feature] = value
    return [
        Request([*own], {f: value for f, value in own.items() if value}, labels, found.signals)
        for own, labels, found in zip(features, groups.tolist(), batch, strict=True)
    ]
