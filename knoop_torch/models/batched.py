"""Sparse linear fits of a batch of targets at once, by the steps that `search` takes for one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models import search
from knoop_torch.models.families import Logistic
from knoop_torch.models.model import HALVINGS, NEWTON_STEPS, first_guess
from knoop_torch.models.posterior import FLAT, Posterior, Regression
from knoop_torch.models.rows import Rows, Sums
from knoop_torch.models.scans import coarse_moments
from knoop_torch.models.stepwise import Priors, excess_kurtosis, heaviness_of, refitted_priors
from knoop_torch.models.terms import Columns
from knoop_torch.runtime.algebra import gram, true_places
from knoop_torch.runtime.precision import EMPTY
from knoop_torch.runtime.sharing import can_keep, once


class Fitted(NamedTuple):
    """The predictor, with the family's residual and roots around it, all `(targets, 1, rows)`."""

    predictor: Tensor
    residual: Tensor
    roots: Tensor | None


class Solved(NamedTuple):
    """The `posterior` of each target's `terms`, and what it makes of the rows.

    The `frame` is the F with FᵀF the hat matrix, and the `residual` is in the regression's units.
    """

    terms: Tensor
    posterior: Posterior
    frame: Tensor
    residual: Tensor


@dataclass(frozen=True)
class Lines:
    """A `Model` without curves for each target of a batch, whose y is `(targets, 1, n)`.

    The tensors are `(targets, width + 1)`, with an entry for every column and a last one for the
    constant, or `(targets,)`. A column that is not in a model has the variance zero.
    """

    rows: Rows
    given: Tensor
    chosen: Tensor
    coefficients: Tensor
    mean: Tensor
    variance: Tensor
    gain: Tensor
    share: Tensor
    slab: Tensor
    searched: Tensor
    separated: Tensor

    @classmethod
    def fit(cls, rows: Rows, covariates: Sequence[int]) -> "Lines":
        """Fit as far as a first round of the search does that finds no curve."""
        columns, count = rows.columns, len(rows.family.y)
        given = columns.values.new_zeros(count, columns.width + 1, dtype=torch.bool)
        given.index_fill_(1, columns.index([*covariates, columns.width]), True)
        zeros = torch.zeros_like(given, dtype=torch.float64)
        share, slab = (zeros[:, 0] + number for number in first_guess(columns))
        lines = cls(
            rows, given, given, zeros, zeros, zeros + FLAT * given, zeros, share, slab, zeros[:, 0],
            separated=~given[:, -1],
        )  # fmt: skip
        lines = lines._newton()
        if columns.width > search.LINES:
            lines = lines._refit(search.LINE_STEPS)
        if not rows.family.quadratic:
            return lines._refit(search.LINE_STEPS)._refit(search.ROUND_STEPS)
        return lines._refit(search.LINE_STEPS + search.ROUND_STEPS)

    def settled(self) -> "Lines":
        """Give the lines the priors of expectation propagation, which the test needs."""
        return self._refit(search.SETTLING_STEPS, means=True)

    def __getitem__(self, targets: Tensor | slice) -> "Lines":
        family = replace(self.rows.family, y=self.rows.family.y[targets])
        parts = {name: getattr(self, name)[targets] for name in self.__match_args__[1:]}
        return Lines(replace(self.rows, family=family), **parts)

    def split(self, size: int) -> Iterator["Lines"]:
        """Yield parts of at most `size` targets. They share one pass over the columns."""
        for start in range(0, len(self.share), size):
            part = self[own := slice(start, start + size)]
            fitted = (None if each is None else each[own] for each in self.fitted)
            vars(part).update(moments=self.moments[own], fitted=Fitted._make(fitted))
            yield part

    @cached_property
    def fitted(self) -> Fitted:
        """The models on their rows, without the terms' values."""
        slopes, constant = self.coefficients.float().tensor_split([-1], dim=1)
        predictor = constant.addmm(slopes, self.rows.columns.values)[:, None]
        return Fitted(predictor, *self.rows.family.linearised(predictor))

    @cached_property
    def leaders(self) -> tuple[Tensor, Tensor]:
        """The columns with the chosen ones first, by falling gain, and which of them are chosen."""
        merit = ((self.gain + 1) * self.chosen)[:, :-1]
        merit, order = merit.sort(descending=True, stable=True)
        return order, merit > 0

    @cached_property
    def unit_residual(self) -> Tensor:
        """The residual, scaled so that a score's variance is about its information."""
        return self.rows.at_unit_variance(self.fitted.residual)

    @cached_property
    def moments(self) -> Tensor:
        """The `coarse_moments` of the unit residual."""
        return coarse_moments(self.rows, self.unit_residual, self.fitted.roots)

    @cached_property
    def solved(self) -> Solved:
        """The models after one more Newton step."""
        (at, real), here = true_places(self.variance > 0), self.fitted
        design = self.rows.seen(self.rows.columns.lines(at).mul_(real[..., None]), here.roots)
        start, mean = (part.gather(1, at)[:, None] for part in (self.coefficients, self.mean))
        regression = self._regression(at, design @ here.residual.mT, design)
        variance = self.variance.gather(1, at)
        posterior = Posterior(regression, variance, regression.scaled(mean), self.searched)
        change = regression.unscaled(posterior.coefficients, posterior.active) - start
        residual = (here.residual - change.to(design) @ design) * regression.mix.float()
        frame = (posterior.root / regression.norms[:, None]).to(design) @ design
        return Solved(at, posterior, frame, residual)

    def _refit(self, steps: int, means: bool = False) -> "Lines":
        """Refit the priors of each model's own lines, and of those that its residual points to."""
        columns, here = self.rows.columns, self.fitted
        gradients = self.rows.unseen(here.residual, here.roots)[:, 0]
        scores = torch.cat([gradients @ columns.values.T, gradients.sum(1, True)], dim=1)
        listed = torch.ones_like(self.given)
        if columns.width > 2 * search.LINES:
            gains = scores[:, :-1].square()
            if here.roots is not None:
                gains /= here.roots[:, 0].square() @ columns.values.square().T + EMPTY
            listed = (self.variance > 0).scatter_(1, gains.topk(search.LINES).indices, True)
        at, real = true_places(listed)
        mean, variance, given = (p.gather(1, at) for p in (self.mean, self.variance, self.given))
        regression, heaviness = self._regression(at, scores.gather(1, at)[..., None]), None
        if regression.dispersed:
            heaviness = heaviness_of(_kurtosis(columns)[at], here.residual)
        scaled = regression.scaled(mean[:, None]) if means else None
        # The padding is marked as in-or-out terms. Without costs, none of those can come in.
        priors, inclusion = refitted_priors(
            Priors(variance, scaled, self.share, self.slab, self.searched), regression,
            real & ~given, ~real, columns.width, steps, heaviness,
        )  # fmt: skip
        posterior = Posterior(regression, priors.variance, priors.mean, priors.searched)
        active, inside = at.gather(1, posterior.active), priors.variance > 0

        def spread(places: Tensor, values: Tensor) -> Tensor:
            return values.new_zeros(self.given.shape).scatter_(1, places, values)

        coefficients, mean = (
            spread(active, regression.unscaled(part, posterior.active)[:, 0])
            for part in (posterior.coefficients, posterior.mean)
        )
        lines = Lines(
            self.rows, self.given, spread(at, given | (inside & (inclusion > 0.5))), coefficients,
            mean, spread(at, priors.variance), spread(at, posterior.gain * inside),
            priors.share, priors.slab, priors.searched, self.separated,
        )  # fmt: skip
        return lines if self.rows.family.quadratic else lines._newton()

    def _regression(self, at: Tensor, scores: Tensor, design: Tensor | None = None) -> Regression:
        """Set up the regression on the terms `at`, whose `design` may be at hand."""
        columns, here = self.rows.columns, self.fitted
        size, tall = torch.float64.itemsize * columns.width**2, columns.width <= 2 * columns.n_rows
        if here.roots is None and tall and can_keep(columns, size, columns.device):
            inner = _whole_gram(columns)[at[:, :, None], at[:, None]]
        else:
            inner = gram(
                self.rows.seen(columns.lines(at), here.roots) if design is None else design
            )
        sums = Sums(inner.double(), scores.double(), gram(here.residual).double(), columns.n_rows)
        return Regression.of(sums, self.coefficients.gather(1, at)[:, None], self.rows)

    def _newton(self) -> "Lines":
        """Take the steps of `newton`. A target that has converged stays where it is."""
        lines, going = self, torch.ones_like(self.given[:, 0])
        lengths = self.share.new_tensor([0, *(0.5**halvings for halvings in range(HALVINGS))])
        for _ in range(NEWTON_STEPS):
            here, (at, posterior, *_) = lines.fitted, lines.solved
            start, mean, variance = (
                part.gather(1, at) for part in (lines.coefficients, lines.mean, lines.variance)
            )
            regression = posterior.regression
            step = regression.unscaled(posterior.coefficients, posterior.active)[:, 0] - start
            if self.rows.family.quadratic:
                return replace(lines, coefficients=lines.coefficients.scatter(1, at, start + step))
            moves = lengths[:, None, None] * step
            ridge = (regression.norms.square() / variance).where(variance > 0, 0)
            change = step[:, None].to(here.predictor) @ self.rows.columns.lines(at)
            tried = here.predictor + lengths.to(change)[:, None, None, None] * change
            losses = self.rows.loss(tried) + ((start + moves - mean).square() * ridge).sum(dim=2)
            gains = losses[:1] - losses[1:]
            first = (gains >= 0).to(torch.uint8).argmax(dim=0, keepdim=True)
            gain = gains.gather(0, first)[0]
            found = start + step * (lengths[1 + first[0]] * (going & (gain >= 0)))[:, None]
            lines = replace(lines, coefficients=lines.coefficients.scatter(1, at, found))
            if not (going := going & (gain > 1)).any():
                break
        family = self.rows.family
        assert isinstance(family, Logistic)
        return replace(lines, separated=lines.separated | family.separates(lines.fitted.predictor))


@once
def _whole_gram(columns: Columns) -> Tensor:
    """The columns are centred, so the constant meets only itself."""
    found = pad(gram(columns.values), (0, 1, 0, 1))
    found[-1, -1:].fill_(columns.n_rows)
    return found.double()


@once
def _kurtosis(columns: Columns) -> Tensor:
    return pad(excess_kurtosis(columns.values), (0, 1))
