"""A fitted model, and Newton's method for its coefficients."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from knoop_torch.models.basis_functions import BASES
from knoop_torch.models.families import Logistic, SingleIndex
from knoop_torch.models.posterior import FLAT, Posterior, Regression
from knoop_torch.models.rows import Linearised, Rows, Sums
from knoop_torch.models.scans import coarse_moments
from knoop_torch.models.terms import Columns, Term, columns_in, curves, line
from knoop_torch.runtime.factorisations import solve
from knoop_torch.runtime.precision import EMPTY, ROUNDING_32

# The most Newton steps, and the most halvings of one. A step that gains under 1 in deviance is the
# last.
NEWTON_STEPS, HALVINGS = 8, 8
# The quantiles of the predictor at which a link may bend.
_LINK_KNOTS = (0.03, 0.15, 0.38, 0.62, 0.85, 0.97)


@dataclass(frozen=True)
class Model:
    """η = Σ `coefficients` · `terms` on some `rows`. The first `given` terms are in every model.

    Each term has a Gaussian prior with a `mean` and a `variance`, and a Wald statistic `gain` given
    the others. A line is relevant with the probability `share`, and then has the variance `slab`.
    The `chosen` terms are more likely relevant than not. The search took `searched` degrees of
    freedom. A logistic model is `separated` if any fit on the way separated the classes.
    """

    rows: Rows
    terms: list[Term]
    given: int
    coefficients: Tensor
    mean: Tensor
    variance: Tensor
    gain: Tensor
    chosen: list[Term]
    share: Tensor
    slab: Tensor
    searched: Tensor
    separated: bool = False

    @classmethod
    def empty(cls, rows: Rows, covariates: Sequence[int] = ()) -> "Model":
        """Fit the constant and the covariates."""
        terms: list[Term] = [(), *map(line, covariates)]
        ones = rows.family.y.new_ones(len(terms)).double()
        zeros = 0 * ones.expand(len(rows.family.y), -1)
        share, slab = (number * ones[0] for number in first_guess(rows.columns))
        priors = share, slab, 0 * share
        return newton(
            cls(rows, terms, len(terms), zeros, zeros, FLAT * ones, 0 * ones, terms, *priors)
        )

    @cached_property
    def fitted(self) -> Linearised:
        """The model on its own rows."""
        return self.rows.around(self.terms, self.coefficients)

    @cached_property
    def unit_residual(self) -> Tensor:
        """The residual, scaled so that a score's variance is about its information."""
        return self.rows.at_unit_variance(self.fitted.residual)

    @cached_property
    def moments(self) -> Tensor:
        """The `coarse_moments` of the unit residual."""
        return coarse_moments(self.rows, self.unit_residual, self.fitted.roots)

    @cached_property
    def bends(self) -> int:
        """The number of terms that are no lines. A link counts as one for each knot."""
        link = isinstance(self.rows.family, SingleIndex)
        return len(curves(self.terms)) + link * len(_LINK_KNOTS)

    @cached_property
    def largest_wald(self) -> Tensor:
        """The largest gain among each column's terms."""
        pairs = [(at, column) for at, term in enumerate(self.terms) for column, _ in term]
        places, owners = self.rows.columns.index(pairs).view(-1, 2).T
        zeros = self.gain.new_zeros(self.rows.columns.width)
        return zeros.scatter_reduce_(0, owners, self.gain[places], "amax")

    @cached_property
    def best_terms(self) -> list[Term]:
        """The chosen terms in falling order of their gain."""
        chosen, order = set(self.chosen), self.gain.argsort(descending=True, stable=True).tolist()
        return [self.terms[at] for at in order if self.terms[at] in chosen]

    def regression(self, terms: Sequence[Term]) -> tuple[Regression, Linearised]:
        """Set up the regression on some terms, of which the first are the model's own."""
        here = self.fitted if terms is self.terms else self.rows.around(terms, self.coefficients)
        return Regression.of(Sums.of([here]), self.coefficients, self.rows), here


def first_guess(columns: Columns) -> tuple[float, float]:
    """Return the `share` and the `slab` of a model in which 25 lines explain y."""
    expected = min(25, columns.width / 4)
    return expected / columns.width, 2 * columns.n_rows / max(1, expected)


class Penalties:
    """The extended BIC's penalty of a curve or a product: twice the log prior odds against it.

    A term is one of all those of its degree in the `used` columns. The penalty falls as the model
    gains terms of that degree. Each column that is not yet in use adds the `newcomer` penalty.
    """

    def __init__(self, model: Model, hints: Iterable[int] = ()) -> None:
        self.used = {*columns_in(model.chosen), *hints}
        found = Counter(map(len, curves(model.terms)))
        self.newcomer, *self._of_degree = self.of(model.rows.columns.width, len(self.used), found)

    @staticmethod
    def of(width: int, used: int, found: Counter[int]) -> list[float]:
        """Return the penalty of a new column, and that of each degree given the terms `found`."""
        count, first = max(1, used), 2 + 8 / (1 + found.total()) ** 2
        candidates = (math.comb(count + d - 1, d) / (1 + found[d]) for d in range(4))
        newcomer = 2 * math.log(max(1, width / (1 + count)))
        return [newcomer, *(first + 2 * math.log(max(1, each)) for each in candidates)]

    def __call__(self, term: Term) -> float:
        factors = (BASES[s].cost + self.newcomer * (c not in self.used) for c, s in term)
        return self._of_degree[len(term)] + sum(factors)


def for_outputs(costs: Tensor, outputs: int) -> Tensor:
    """Turn thresholds for a χ² of one degree into about as strict ones for several.

    d more degrees add d to the mean, and √(2dc) to a tail that is as far out as the threshold c.
    """
    return costs + (outputs - 1) + (2 * (outputs - 1) * costs).sqrt()


def newton(model: Model, norms: Tensor | None = None) -> Model:
    """Minimise the penalised loss, and refit any link. Steps are halved until they lower it.

    The priors are for terms of unit weighted norm, so they widen without bound as the classes
    separate. Given the `norms` at which they were fitted, they keep their width.
    """
    rows, coefficients, variance = model.rows, model.coefficients, model.variance
    values = rows.columns.terms(model.terms)

    def linearised() -> tuple[Regression, Tensor]:
        regression = Regression.of(Sums.of([rows.at(values, coefficients)]), coefficients, rows)
        if norms is None:
            return regression, variance
        held = model.variance * (regression.norms / norms).square()
        return regression, held.where(model.variance < FLAT, FLAT)

    for _ in range(NEWTON_STEPS):
        if isinstance(rows.family, SingleIndex):
            rows = with_link(rows, coefficients.to(values) @ values)
        regression, variance = linearised()
        posterior = Posterior(regression, variance, regression.scaled(model.mean))
        step = regression.unscaled(posterior.coefficients, posterior.active) - coefficients
        if rows.family.quadratic:
            return replace(model, coefficients=coefficients + step)
        ridge, losses = regression.norms.square() / variance, []
        for length in (0, *(0.5**halvings for halvings in range(HALVINGS))):
            tried = coefficients + length * step
            penalty = ((tried - model.mean).square() * ridge).sum()
            losses.append(rows.loss(tried.to(values) @ values) + penalty)
            if (
                length
                and (gain := float((losses[0] - losses[-1]) * regression.mix[0, 0] ** 2)) >= 0
            ):
                coefficients = tried
                break
        if not gain > 1:
            break
    family, predictor = rows.family, coefficients.to(values) @ values
    separated = model.separated or (isinstance(family, Logistic) and family.separates(predictor))
    variance = variance if norms is None else linearised()[1]
    return replace(
        model, rows=rows, coefficients=coefficients, variance=variance, separated=bool(separated)
    )


def unfitted_link(y: Tensor, predictor: Tensor) -> SingleIndex:
    """Place the knots of a link, for one target or for a batch."""
    rising = predictor[..., 0, :].sort().values
    knots = rising[..., [int(quantile * rising.shape[-1]) for quantile in _LINK_KNOTS]]
    width = rising.std(dim=-1, keepdim=True) / 4 + ROUNDING_32
    return SingleIndex(y, knots, width[..., None] if y.ndim > 2 else width[0], knots)


def with_link(rows: Rows, predictor: Tensor) -> Rows:
    """Regress y on a spline of the predictor, and make that the link."""
    link = unfitted_link(y := rows.family.y, predictor)
    knots = link.knots
    basis = link.basis(predictor)
    ridge = basis.new_tensor([EMPTY, EMPTY, *[0.1] * len(knots)]).double().diag()
    for _ in range(2):
        seen, target = (rows.seen(part / link.scale).double() for part in (basis, y[0]))
        solved = solve(seen @ seen.T + ridge, seen @ target)
        link = replace(link, coefficients=solved.to(knots))
        steepness = link.slope(predictor).square().mean() + EMPTY
        link = replace(link, steepness=steepness).around(y, predictor)
    return replace(rows, family=link)
