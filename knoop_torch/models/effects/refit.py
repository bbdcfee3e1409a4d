"""One more Newton step for a model's chosen terms, now without the shrinkage of their search."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from knoop_torch.models.effects.layout import Fit, Layout
from knoop_torch.models.posterior import FLAT, Regression
from knoop_torch.models.rows import Sums
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.factorisations import inverse_factor, solve
from knoop_torch.runtime.precision import TINY_64

# A ridge that keeps a term out of the fit, though its added-variable slope can still be read off.
_SHUT_OUT = 1e4
_MOST_LEVERAGE = 0.9


def _least_squares(fits: Sequence[Fit], values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the design and the working response of a Newton step from the fits' predictors."""
    rows, predictor, family = fits[0].rows, fits[0].predictor, fits[0].rows.family
    if fits[1:]:
        predictor = torch.stack([fit.predictor for fit in fits])
        family = replace(family, y=torch.stack([fit.rows.family.y for fit in fits]))
    residual, roots = family.linearised(predictor)
    working = rows.seen(residual) + rows.seen(predictor, roots)
    return rows.seen(values, roots), working.view(len(fits), -1, values.shape[-1])


class Refit:
    """The fits of targets that share their columns, each padded to `size` terms.

    `coefficients` are `(targets, outputs, terms)`, for the outputs that the `loadings` make of the
    family's. An output's coefficients have its `noise` times the `covariance`. The terms' `values`
    are `(targets, terms, rows)`, `spread` is their own covariance, and `fitted` has the predictors.
    """

    def __init__(self, fits: Sequence[Fit], layouts: Sequence[Layout], loadings: Tensor) -> None:
        rows, totals, self.size = fits[0].rows, fits[0].totals, max(len(x.terms) for x in layouts)
        terms = [term for own in layouts for term in (own.terms + [()] * self.size)[: self.size]]
        self.values = rows.columns.terms(terms).unflatten(0, (len(fits), -1))
        design, working = _least_squares(fits, self.values)
        if totals:
            regression = totals.only(terms)
        else:
            # A lone target may have several outputs, which the regression takes only unbatched.
            blocks = design.squeeze(0), working.squeeze(0)
            regression = Regression.of(Sums.of([blocks]), blocks[1][..., :0].double(), rows)

        gram, products, mix = (
            part.view(len(fits), *part.shape[-2:])
            for part in (regression.gram, regression.products, regression.mix)
        )
        variances = gram.new_tensor([(x.variances + [0] * self.size)[: self.size] for x in layouts])
        ridge, added = variances.reciprocal().clamp_max(_SHUT_OUT), variances == 0
        root = inverse_factor((gram + ridge.diag_embed()).squeeze(0)).view_as(gram)
        inverse = root.mT @ root
        found, shares = inverse @ products, 1 - inverse.diagonal(0, -2, -1) * ridge
        squares = regression.total + (found * (gram @ found - 2 * products)).sum(dim=(1, 2))
        noise = squares / (regression.n_rows - shares.sum(dim=1)).clamp_min(1) / mix.shape[-1]
        noise = noise.maximum(regression.least_noise) if regression.dispersed else noise**0

        norms = regression.norms.view(len(fits), -1, 1)
        unmixed = solve(mix, loadings.mT).mT
        self.noise = (noise * regression.inflation)[:, None] * unmixed.square().sum(dim=2)
        joint = (unmixed @ (found / norms).mT).to(design)
        self.fitted = joint @ self.values
        # The slope of a term that was shut out is shrunk to its share of a degree of freedom.
        shrinkage = shares.clamp_min(1 / FLAT / _SHUT_OUT).where(added, 1)
        scale = 1 / shrinkage[..., None] / norms
        self.coefficients = unmixed @ (found * scale).mT
        estimator = inverse * scale
        self.covariance = estimator @ (gram + (ridge * ~added).diag_embed()) @ estimator.mT
        self.spread = (gram - gram[:, :1] * gram[..., :1]) * norms * norms.mT

        self._duals = (estimator / norms.mT).to(design) @ design
        leverage = (self._duals * design).mul_(~added[..., None]).sum(dim=1, keepdim=True)
        residuals = loadings.to(design) @ working - joint @ design
        self._residuals = residuals / (1 - leverage.clamp(0, _MOST_LEVERAGE))
        self._units: LabelSums | None = rows.units

    @property
    def duals(self) -> Tensor:
        """Each coefficient's weights on the rows, as `(targets · terms, rows)`."""
        return self._duals.flatten(0, 1)

    def design_effects(self, duals: Tensor, targets: Tensor, outputs: Tensor) -> Tensor:
        """Return by what factor some estimates vary more than if the noise were even and white.

        That is the sandwich variance (HC3, or clustered) over the model's, but at least 1, since a
        sandwich on a few rows can be far too small.
        """
        scores = duals * self._residuals[targets, outputs]
        sandwich = (self._units(scores) if self._units else scores).square().sum(dim=1)
        usual = duals.square().sum(dim=1) * self.noise[targets, outputs]
        return (sandwich / usual.clamp_min(TINY_64)).clamp_min(1)
