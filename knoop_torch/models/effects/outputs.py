"""y in its own units, and how a change in the model's predictor moves it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.data.scaling import standardise
from knoop_torch.models.effects.layout import Fit
from knoop_torch.models.effects.record import Output
from knoop_torch.models.families import Cox, LeastSquares, Logistic
from knoop_torch.models.model import unfitted_link
from knoop_torch.runtime.algebra import running_sums
from knoop_torch.runtime.factorisations import solve
from knoop_torch.runtime.precision import EMPTY, ROUNDING_32

# Averages over rows are a quadrature: `_ROWS` sampled rows are gathered into `_NODES`, evenly
# spaced in normal scores out to ±`_FARTHEST`. The tails decide for a rare class or a skewed y.
_ROWS, _NODES, _FARTHEST = 2048, 24, 3.0
# The R² from which the fitted target counts as y itself, and not as a transform of it.
_SAME = 0.9999


def outputs_of(data: Dataset) -> tuple[Tensor, list[Output]]:
    """Return `(rows, outputs)` numbers or class indicators, and their names."""
    target = data.given_target
    if data.task == "survival":
        return target.values[:, :1], [None]
    if target.has_classes(data.task):
        labels, codes, _ = target.classes()
        shown = range(int(len(labels) == 2), len(labels))
        names = [labels[at] for at in shown]
        indicators = codes[:, None] == codes.new_tensor(shown)
        return indicators.float(), [n if isinstance(n, str) or n % 1 else int(n) for n in names]
    count = target.values.shape[1]
    if count == 1:
        return target.values, [None]
    return target.values, [*(target.names or (f"y{at}" for at in range(count)))]


class Outputs:
    """The `(targets, outputs, rows)` values of y, in units of `spread` about `centre`.

    The `loadings` turn the family's outputs into predictors of these. Where y is `linear` in its
    predictor, a change of one in that moves it by `slope`.
    """

    def __init__(self, fits: Sequence[Fit], weights: Tensor, reweighted: bool) -> None:
        columns, self.names = zip(*(outputs_of(fit.data) for fit in fits), strict=True)
        self._family, self._weights = fits[0].rows.family, weights
        values = torch.cat(columns, dim=1).to(weights.device)
        scaled, scaling = standardise(values)
        self._y = y = scaled.T.unflatten(0, (len(fits), -1))
        self._seen = ~values.isnan().T.view_as(y)
        self.centre, self.spread = (
            part.view(y.shape[:2]) for part in (scaling.mean, scaling.spread)
        )
        self.shares = [fit.data.task == "classification" for fit in fits]

        own = torch.stack([fit.rows.family.y for fit in fits])
        middle = own.mean(dim=2, keepdim=True)
        own = own - middle
        inner, cross = ((own @ part.mT).double() / y.shape[2] for part in (own, y))
        inner.diagonal(0, -2, -1).mul_(1 + ROUNDING_32).add_(EMPTY)
        slopes = solve(inner, cross).mT
        self._offset = -(slopes @ middle.double())[..., 0]
        single = own.shape[1] == 1
        self.loadings = slopes**0 if single else slopes
        self.slope = slopes[..., 0] if single else slopes[..., 0] ** 0
        bounded = isinstance(self._family, Logistic) and not reweighted
        numbers = ~self._seen.new_tensor(self.shares)[:, None]
        self._exact = ((slopes * cross.mT).sum(dim=2) > _SAME) & (numbers | bounded)
        self.linear = self._exact & isinstance(self._family, LeastSquares)
        self.average = (y * weights).sum(dim=2).double()
        if isinstance(self._family, Cox):
            self.centre, self.average = 0 * self.centre, 0 * self.average
            self.spread, self.slope, self.linear = self.spread**0, self.slope**0, self.spread > -1

    def averaged(
        self, targets: Tensor, outputs: Tensor, predictors: Tensor, effects: Tensor, shifts: Tensor
    ) -> "Averages":
        """Put each of `(count, shifts)` values in place of the rows' `effects` in their predictors.

        Where the model fitted something else than y, such as its normal scores, a spline of the
        model's mean is fitted to y.
        """
        slope, offset = (
            part[targets, outputs, None].float() for part in (self.slope, self._offset)
        )

        def mean(values: Tensor) -> Tensor:
            means = self._family.mean(values.reshape(1, -1)).view_as(values)
            return means * slope + offset

        nodes, masses = self._nodes(predictors - effects)
        means = mean((shifts.float()[..., None] + nodes[:, None]).flatten(1))
        modelled = means.unflatten(1, (-1, len(masses))) @ masses
        exact = self._exact[targets, outputs]
        if exact.all():
            return Averages(modelled.double(), modelled.double(), None)

        fitted, y = mean(predictors)[:, None], self._y[targets, outputs, None]
        link, weights = unfitted_link(y, fitted), self._weights * self._seen[targets, outputs, None]
        basis = link.basis(fitted)
        inner = (basis * weights).double() @ basis.double().mT
        inner.diagonal(0, -2, -1).add_(0.1 / y.shape[2])
        inverse = solve(
            inner, torch.eye(inner.shape[1], device=y.device).to(inner).expand_as(inner)
        )
        # The spline is fitted to the residual, so its ridge draws it towards the model's own mean.
        spline = inverse @ ((basis * weights) @ (y - fitted).mT).double()
        scores = (basis * weights * (y - fitted - spline.mT.to(y) @ basis)).double()
        bases = (link.basis(means[:, None]).unflatten(2, (-1, len(masses))) @ masses).double()
        bases = bases * ~exact[:, None, None]
        spread = inverse @ (scores @ scores.mT) @ inverse
        return Averages(modelled.double(), modelled + (spline * bases).sum(dim=1), (bases, spread))

    def _nodes(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return a few values that stand for the weighted rows of each vector, and their masses."""
        weights, count = self._weights, min(_ROWS, len(self._weights))
        steps = (torch.arange(count, device=weights.device) + 0.5) / count
        rows = torch.searchsorted(running_sums(weights.double()), steps.double())
        rising = values.index_select(1, rows.clamp_max(len(weights) - 1)).sort().values
        scores = (2 * steps - 1).erfinv() * 2**0.5
        node = ((scores / _FARTHEST + 1) / 2 * _NODES).long().clamp(0, _NODES - 1)
        members = (node[:, None] == torch.arange(_NODES, device=node.device)).float()
        return rising @ members / members.sum(dim=0).clamp_min(EMPTY), members.mean(dim=0)


class Averages:
    """The `modelled` mean at some shifts, and the `expected` y. A `spline` may lead to the latter.

    That is given as its basis at the shifts, and the covariance of its coefficients.
    """

    def __init__(
        self, modelled: Tensor, expected: Tensor, spline: tuple[Tensor, Tensor] | None
    ) -> None:
        self.modelled, self.expected, self._spline = modelled, expected, spline

    def variance(self, contrast: Tensor) -> Tensor:
        """Return what the spline adds to the variance of a contrast of the first shifts."""
        if self._spline is None:
            return 0 * contrast[:, 0]
        bases, covariance = self._spline
        gradient = bases[..., : contrast.shape[1]] @ contrast[..., None]
        return (gradient.mT @ covariance @ gradient).flatten()
