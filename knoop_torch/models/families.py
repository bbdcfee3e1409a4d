"""How y depends on the predictor η. Each family turns its loss into weighted least squares."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import softplus

from knoop_torch.data.survival import RiskSets
from knoop_torch.runtime.precision import ROUNDING_32

# A confidently wrong row has almost no Fisher information, so a term that singled it out would look
# decisive. Each row's information is therefore mixed with its squared gradient at the first weight,
# and raised by the second share of its mean.
_OBSERVED_SHARE, _LEAST_SHARE = 0.35, 0.05


@dataclass(frozen=True)
class Family(ABC):
    """The `(outputs, rows)` target `y`. Its noise has a variance to estimate if `dispersed`.

    Least squares and the logistic family also take a batch of targets, as `(targets, 1, rows)`.
    """

    y: Tensor
    dispersed: ClassVar[bool] = True

    @property
    def quadratic(self) -> bool:
        """Whether one Newton step reaches the least loss."""
        return False

    @abstractmethod
    def linearised(self, predictor: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return e and J, such that a change δ in η changes the loss as it does ‖e - J δ‖².

        J has one entry for each row, in a batch the shape of y, or is None for ones.
        """

    def loss(self, predictor: Tensor) -> Tensor:
        """Return the deviance."""
        return self.linearised(predictor)[0].square().sum()

    def mean(self, predictor: Tensor) -> Tensor:
        """Return what is expected of y."""
        return predictor


@dataclass(frozen=True)
class LeastSquares(Family):
    """y = η + noise. Outputs with gaps count by `seen`: 0, or 1 over the share that is seen."""

    seen: Tensor | None = None

    @property
    def quadratic(self) -> bool:
        return self.seen is None

    def linearised(self, predictor: Tensor) -> tuple[Tensor, None]:
        residual = self.y - predictor
        return residual if self.seen is None else residual * self.seen, None

    def loss(self, predictor: Tensor) -> Tensor:
        return (self.linearised(predictor)[0] * (self.y - predictor)).sum()


@dataclass(frozen=True)
class SingleIndex(Family):
    """y = g(η) + noise, for the link g(η) = c₀ + c₁η + Σ cₖ softplus((η - knotₖ) / width).

    What η misses is multiplied by the link's slope, so the noise is taken to grow with that. Its
    standard deviation in each row is the `scale`, and `steepness` is the mean squared slope.
    """

    knots: Tensor
    width: Tensor
    coefficients: Tensor
    steepness: Tensor | float = 1
    scale: Tensor | float = 1

    def basis(self, predictor: Tensor) -> Tensor:
        """Return the `(knots + 2, rows)` functions that the link adds up."""
        bends = softplus((predictor - self.knots[..., None]) / self.width)
        return torch.cat([torch.ones_like(predictor), predictor, bends], dim=-2)

    def slope(self, predictor: Tensor) -> Tensor:
        """Return the link's derivative in each row."""
        rises = ((predictor - self.knots[:, None]) / self.width).sigmoid()
        return self.coefficients[1] + rises.T @ self.coefficients[2:] / self.width

    def around(self, y: Tensor, predictor: Tensor) -> "SingleIndex":
        """Return the family for some rows, with the noise that goes with their predictor."""
        scale = ((1 + self.slope(predictor).square() / self.steepness) / 2).sqrt()
        return replace(self, y=y, scale=scale)

    def mean(self, predictor: Tensor) -> Tensor:
        return self.coefficients[None] @ self.basis(predictor)

    def linearised(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        return (self.y - self.mean(predictor)) / self.scale, self.slope(predictor) / self.scale


@dataclass(frozen=True)
class Logistic(Family):
    """y is 1 with the chance sigmoid(η), and else 0."""

    dispersed = False

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor.sigmoid()

    def linearised(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        chance = predictor.sigmoid()
        return _scaled(self.y - chance, chance * (1 - chance))

    def separates(self, predictor: Tensor) -> Tensor:
        """Tell whether every row is on its own class's side."""
        return ((predictor > 0) == (self.y > 0)).flatten(-2).all(dim=-1)

    def loss(self, predictor: Tensor) -> Tensor:
        return 2 * softplus((1 - 2 * self.y) * predictor).sum(dim=(-2, -1))


@dataclass(frozen=True)
class Cox(Family):
    """y marks events, whose hazard is Breslow's baseline times exp(η).

    The information ignores that the baseline is fitted, so tests err on the safe side.
    """

    sets: RiskSets
    dispersed = False

    def mean(self, predictor: Tensor) -> Tensor:
        return self.sets.expected(predictor[0] - predictor.max())[None]

    def linearised(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        expected, weights = self.mean(predictor), self.sets.weights.to(predictor)
        residual, roots = _scaled(self.y - expected, expected)
        return residual * weights.sqrt(), roots * weights.sqrt()

    def loss(self, predictor: Tensor) -> Tensor:
        return self.sets.deviance(predictor[0] - predictor.max()).to(predictor)


def _scaled(gradient: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    information = information.lerp(gradient.square(), _OBSERVED_SHARE)
    roots = (information + _LEAST_SHARE * information.mean(-1, True) + ROUNDING_32).sqrt()
    return gradient / roots, roots if roots.ndim > 2 else roots[0]
