"""Double selection (Belloni, Chernozhukov and Hansen): controls that predict what is tested.

The model of y misses something. A useless column picks that up if it is a nonlinear relative of the
useful ones, unless the terms that predict the column itself are controlled for.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.models.basis_functions import FIXED, RANK, SMOOTH, VALUE
from knoop_torch.models.model import Model
from knoop_torch.models.posterior import FLAT, Posterior
from knoop_torch.models.scans import WorkingSet
from knoop_torch.models.tails import neg_log_p
from knoop_torch.models.terms import Term, columns_in, distinct, is_line, line, times
from knoop_torch.statistics.loco import Hypothesis, LeaveGroupOut, terms_for

# The rounds of double selection, the controls that a group gains in each, and the p-value below
# which it gets any.
TURNS, EACH, HOPEFUL = 3, 3, 0.13
# The χ² with which a control must predict the tested term.
_RELATED = 9
# Candidate controls: products of the `LEADERS` best columns, smooth curves of `USED` columns of the
# model, and steps at any knot for `_SCANNED` tested terms.
LEADERS, USED, _SCANNED = 12, 128, 48


class Candidates(NamedTuple):
    """The `values` of some terms as the model sees them, and the columns of their `factors`.

    `whole` is each one's sum of squares, `novel` the part of that beyond the model's terms, and
    `scores` its products with the residual. All may have a first dimension for a batch.
    """

    factors: Tensor
    values: Tensor
    squares: Tensor
    whole: Tensor
    novel: Tensor
    scores: Tensor

    @classmethod
    def of(cls, factors: Tensor, values: Tensor, frame: Tensor, residual: Tensor) -> "Candidates":
        """The `frame`'s products with a term give its overlap with the model's terms."""
        squares = values.square()
        whole = squares.sum(dim=-1) + 0.01
        novel = (1.001 * whole - (frame @ values.mT).square().sum(dim=-2)).maximum(whole / 1000)
        return cls(factors, values, squares, whole, novel, residual @ values.mT)

    def merits(self, left: Tensor, z: Tensor | None, bends: int) -> Tensor:
        """Return the `(tests, candidates)` merits as controls, or 0 where one is not needed.

        A control must predict what is `left` of the tested term. It must also take over some of
        that term's χ²: most of it while y looks linear, and ever less as y is seen to bend.
        """
        left = left / left.square().mean(dim=-1, keepdim=True).sqrt().clamp_min(1e-12)
        shared = left @ self.values.mT / left.shape[-1] ** 0.5
        information = self.novel[..., None, :] + shared.square()
        uneven = (left.square() @ self.squares.mT / self.whole[..., None, :]).clamp_min(1).sqrt()
        related = left.shape[-1] * shared.square() / information / uneven
        if z is None:
            return related * (related > 2 * math.log(related.numel()) + 4)
        own = z.square().sum(dim=-1, keepdim=True)
        gain = self.scores.square().sum(dim=-2, keepdim=True) + 2 * shared * (z @ self.scores)
        gain = (gain + shared.square() * own) / information - (z.shape[-1] - 1)
        least = (0.7 * own / (1 + bends)).clamp_min(2)
        return related * gain * ((related > _RELATED) & (gain > least))


Listed = tuple[list[Term], Candidates]


class DoubleSelection:
    """Finds controls on a model's own rows, mostly among the columns of most `priority`."""

    def __init__(self, model: Model, priority: Tensor) -> None:
        self._model, self._priority = model, priority

    def __call__(
        self, hypotheses: Sequence[Hypothesis], groups: Sequence[int], sample: bool = False
    ) -> LeaveGroupOut:
        """Lengthen the hypotheses' lists of controls in turns, and return the last turn's tests.

        On a mere `sample`, neither a group nor a control can be judged by what it does for y.
        """
        model, index = self._model, self._model.rows.columns.index
        for turn in range(TURNS + 1):
            terms = terms_for(model, hypotheses)
            regression, here = model.regression(terms)
            loco = LeaveGroupOut(model, hypotheses, terms, regression)
            if turn == TURNS or not (pairs := _hopeful(loco, sample)):
                break
            tests, z = [loco.pairs[at] for at in pairs], loco.z[index(pairs)]
            left = loco.remainders(index(pairs)).to(here.design) @ here.design
            term_lists, lists = zip(self._pool, *self._scanned(tests, left, groups), strict=True)
            listed = [term for found in term_lists for term in found]
            merits = [c.merits(left, None if sample else z.to(left), model.bends) for c in lists]
            owners = index(groups)[torch.cat([found.factors for found in lists])]
            own = (owners == index([found.group for found, _ in tests])[:, None, None]).any(dim=2)
            best = (torch.cat(merits, dim=1) * ~own).topk(min(EACH, len(listed)))
            before = sum(len(found.controls) for found in hypotheses)
            chosen = best.indices.where(best.values > 0, -1).tolist()
            for (found, _), places in zip(tests, chosen, strict=True):
                found.controls[:] = distinct(found.controls, (listed[p] for p in places if p >= 0))
            if before == sum(len(found.controls) for found in hypotheses):
                break
        return loco

    @cached_property
    def _working_set(self) -> WorkingSet:
        return WorkingSet(self._model.rows.columns, self._priority)

    @cached_property
    def _frame(self) -> Tensor:
        """The vectors whose products with a term give its overlap with the model's terms."""
        model = self._model
        lines = model.variance.new_tensor([*map(is_line, model.terms)]).bool()
        regression, here = model.regression(model.terms)
        root = Posterior(regression, model.variance.where(lines, FLAT)).root / regression.norms
        return root.to(here.design) @ here.design

    @cached_property
    def _pool(self) -> Listed:
        """The candidates for any group. Lines are left to their prior, unless y is seen to bend."""
        model, working_set, chosen = self._model, self._working_set.members, set(self._model.chosen)
        others = self._priority.topk(min(256 * bool(model.bends), len(self._priority))).indices
        leaders, used = working_set[:LEADERS], columns_in(model.best_terms)[:USED]
        return self._candidates(distinct(
            (((c, basis),) for c in working_set for basis in range(RANK, FIXED)),
            (((c, basis),) for c in used for basis in range(RANK, SMOOTH)),
            (times(((a, s),), b, s) for a in leaders for b in leaders for s in (VALUE, RANK)),
            (t for c in others.tolist() for t in (line(c), ((c, RANK),)) if t not in chosen),
        ))  # fmt: skip

    def _scanned(
        self, tests: Sequence[tuple[Hypothesis, Term]], left: Tensor, groups: Sequence[int]
    ) -> list[Listed]:
        """List the terms that best predict each tested one, alone or in place of its factor."""
        jobs = [
            (at, partner)
            for at, (found, term) in enumerate(tests if self._model.bends else ())
            for partner in distinct([(), tuple(f for f in term if groups[f[0]] != found.group)])
        ][-_SCANNED:]
        if not jobs:
            return []
        rows, roots, working_set = self._model.rows, self._model.fitted.roots, self._working_set
        own = [[groups[c] == tests[at][0].group for c in working_set.members] for at, _ in jobs]
        left = left[rows.columns.index([at for at, _ in jobs])]
        gradients = rows.unseen(left / left.square().mean(1, True).sqrt().clamp_min(1e-12), roots)[
            None
        ]
        partners, costs = [partner for _, partner in jobs], 1e9 * left.new_tensor(own)
        found = working_set.products(partners, gradients, rows.weights(roots), costs, EACH)
        pool = set(self._pool[0])
        found = [term for term in distinct(found) if term not in pool]
        return [self._candidates(found)] if found else []

    def _candidates(self, terms: list[Term]) -> Listed:
        model, columns = self._model, self._model.rows.columns
        values = model.rows.seen(columns.terms(terms), model.fitted.roots)
        factors = columns.index([[term[at % len(term)][0] for at in range(3)] for term in terms])
        return terms, Candidates.of(factors, values, self._frame, model.unit_residual)


def _hopeful(loco: LeaveGroupOut, every: bool) -> list[int]:
    """Return the best tested term of each group that might be selected, the strongest last."""
    evidence = neg_log_p(loco.z.square().sum(dim=1), loco.z.shape[1]) + loco.log_shares
    ranked = sorted(enumerate(evidence.tolist()), key=lambda pair: pair[1])
    hopeful = [at for at, value in ranked if every or value > -math.log(HOPEFUL)]
    return list({loco.pairs[at][0].group: at for at in hopeful}.values())
