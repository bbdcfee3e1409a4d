"""The default screening of a batch of targets, for those of them that lines describe.

It takes the steps of `by_default` with the targets as a batch dimension. A target that needs more
(curves, a link, weights, another family, further iterations or regrouping) gets None.

The results can differ slightly from a loop's: a batch uses all rows where `by_default` would search
a sample, and orders the signals within a group by their gain alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.knockoffs.groups import Grouping
from knoop_torch.models import search
from knoop_torch.models.basis_functions import COARSE
from knoop_torch.models.batched import Lines
from knoop_torch.models.effects.layout import Fit
from knoop_torch.models.families import Family, LeastSquares, Logistic
from knoop_torch.models.posterior import FLAT, Posterior
from knoop_torch.models.rows import Rows
from knoop_torch.models.terms import Columns, columns_of, line
from knoop_torch.runtime.algebra import LabelSums, padded
from knoop_torch.runtime.memory import cells_at_once
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.sharing import once
from knoop_torch.selection import levels, substitutes
from knoop_torch.selection.default import closed_form_tests, grouped
from knoop_torch.selection.elimination import LINE_CHARGE, as_numbers
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import EXPLAINED, Method
from knoop_torch.selection.ranking import by_lines, with_signals
from knoop_torch.statistics.batched_crt import BatchedTest
from knoop_torch.statistics.crt import EXAMINED
from knoop_torch.statistics.lack_of_fit import lacks_fit

# The candidate terms that a target is assumed to have, for sizing the batches.
_LISTED = 600
# The cells of candidate terms that a CPU works on at a time, to stay in the cache.
_IN_CACHE = 3 * 2**20
# The fit needs less memory than the test, so its batch is this multiple of the test's.
_PARTS = 6


class _Layout(NamedTuple):
    """What a batch needs to know of the groups.

    `members` lists the columns of each group that has several, `dummies` marks the columns of sets
    that may have idle levels, and `at_once` is the number of targets to test at a time.
    """

    members: list[Tensor]
    dummies: Tensor
    at_once: int


def batch_size(data: Dataset, method: Method) -> int:
    """Return how many targets like this one to take at a time."""
    data, grouping, _ = grouped(data, method)
    return _PARTS * _layout(data.columns, grouping=grouping).at_once


def by_default_together(targets: Sequence[Dataset], method: Method) -> list[Findings | None]:
    """Screen data sets that share their columns, and whose one output has two values or more.

    Either all of those outputs have two values, or none has.
    """
    data, grouping, explained = grouped(targets[0], method)
    y = torch.stack([each.target.T for each in targets])
    layout = _layout(data.columns, grouping=grouping)
    numbers, lines = _linear(columns_of(data.columns), y, data.covariates, layout.at_once)
    results: list[Findings | None] = [None] * len(targets)
    if not len(numbers):
        return results
    lines = lines.settled()
    parts = lines.split(layout.at_once)
    evidence = torch.cat([BatchedTest(p, grouping.of_columns, layout.members)() for p in parts])
    further = lines.separated | search.misses_a_line(lines.moments, len(data.columns))
    if method.groups == "auto":
        further |= _has_substitutes(lines, evidence, grouping.of_columns)
        further |= (lines.chosen[:, :-1] & layout.dummies).any(dim=1)
    free = evidence if grouping.free is None else evidence[:, grouping.free]
    tests = closed_form_tests(free, method.copies)
    found = by_lines(tests, as_numbers(lines.rows), data.covariates, lines, grouping)
    found = replace(
        found, options={"route": "linear"}, left_out=dict.fromkeys(explained, EXPLAINED)
    )
    each = found.unbind(), _signals(lines, data.owners), _fits(lines, data), further.tolist()
    for number, own, clear, fit, goes_further in zip(numbers.tolist(), *each, strict=True):
        target = targets[number]
        fit = replace(fit, data=replace(data, task=target.task, unscaled=target.unscaled))
        results[number] = None if goes_further else replace(with_signals(own, clear), fit=fit)
    return results


def _fits(lines: Lines, data: Dataset) -> Iterator[Fit]:
    """Keep what the effects need of each target's model."""
    (order, chosen), rows = lines.leaders, lines.rows
    counts = chosen.sum(dim=1).tolist()
    order = order[:, : max(counts)]
    each = order.tolist(), lines.gain.gather(1, order).tolist(), counts
    for y, predictor, *own, count in zip(rows.family.y, lines.fitted.predictor, *each, strict=True):
        gains = {line(column): gain for column, gain in [*zip(*own, strict=True)][:count]}
        yield Fit(data, replace(rows, family=replace(rows.family, y=y)), predictor, gains)


@stage("Fitting")
def _linear(
    columns: Columns, y: Tensor, covariates: Sequence[int], at_once: int
) -> tuple[Tensor, Lines]:
    """Return the numbers of the targets that lines describe, and their fits.

    A skewed target is fitted twice, as in the search: as it is, and by its normal scores.
    """

    def fit(family: Family) -> tuple[Lines, Tensor]:
        lines = Lines.fit(Rows(columns, family), covariates)
        return lines, torch.cat([*map(lacks_fit, lines.split(at_once))])

    every = torch.arange(len(y), device=y.device)
    if search.is_two_valued(y[0].T):
        lines, bends = fit(Logistic((y > 0).float()))
        return (numbers := every[~bends]), lines[numbers]
    scores, taken = search.normal_scores(y), every
    skewed = every[~search.looks_normal(y, scores)]
    lines, bends = fit(LeastSquares(torch.cat([y, scores[skewed]])))
    if len(skewed):
        second, fitted = len(y) + every[: len(skewed)], lines.fitted.predictor
        plain = search.fits_as_it_is(fitted[skewed], y[skewed], fitted[second], scores[skewed])
        bends = bends.index_copy(0, skewed, bends[skewed] | bends[second])
        taken = every.index_copy(0, skewed, skewed.where(plain, second))
    return (numbers := every[~bends[: len(y)]]), lines[taken[numbers]]


def _has_substitutes(lines: Lines, evidence: Tensor, groups: Tensor) -> Tensor:
    """Tell for which targets a strong signal lies in no group that is significant alone."""
    at, posterior, *_ = lines.solved
    settled = substitutes.stands_alone(evidence)[:, groups]
    known = (torch.cat([settled, lines.given[:, -1:]], dim=1) | lines.given).gather(1, at)
    inside = lines.variance.gather(1, at) > 0
    posterior = Posterior(posterior.regression, FLAT * (known & inside).double())
    best = (posterior.gain * (inside & ~known)).amax(dim=1)
    constant = posterior.regression.products * (at == len(groups))[..., None]
    return substitutes.leads(posterior, best, constant.sum(dim=1), math.log(evidence.shape[1]))


def _signals(lines: Lines, owners: Sequence[int]) -> list[list[int]]:
    """List each target's features that clearly add to all the others, the strongest first."""
    least = LINE_CHARGE + 1 + 2 * math.log(len(set(owners)))
    counts = ((lines.gain >= least) & lines.chosen)[:, :-1].sum(dim=1).tolist()
    leading = lines.leaders[0][:, : max(counts)].tolist()
    return [
        list(dict.fromkeys(owners[column] for column in columns[:count]))
        for columns, count in zip(leading, counts, strict=True)
    ]


@once
def _layout(columns: Tensor, *, grouping: Grouping) -> _Layout:
    groups, members = grouping.of_columns, dict[int, list[int]]()
    for column, group in enumerate(groups.tolist()):
        members.setdefault(group, []).append(column)
    owners, device = grouping.owners.tolist(), columns.device
    many = [levels.can_have_idle({owners[c] for c in own}) for own in members.values()]
    dummies = torch.zeros(len(members), dtype=torch.bool, device=device)
    if any(many):
        dummies[groups.new_tensor([*members])] = dummies.new_tensor(many)
        dummies &= levels.exclude_each_other(LabelSums(groups, len(many))((columns > 0).float()).T)
    several = [own for own in members.values() if len(own) > 1]
    most = sum(sorted(map(len, members.values()))[-EXAMINED:])
    cells = max(max(_LISTED, 2 * most) * max(len(columns), _LISTED), columns.numel() // 3)
    at_once = max(
        1, cells_at_once(device, _IN_CACHE) // max(cells, _PARTS * 8 * COARSE * len(groups))
    )
    return _Layout([at for _, at in padded(several, device)], dummies[groups], at_once)
