"""Multi-layer Gaussian knockoffs in closed form.

With m copies, the paper's recursion gives covariance Σ within a copy and Σ - S between any two.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from knoop_torch.knockoffs.entropy import maximum_entropy
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.seeding import derive_seed, make_generator


@dataclass(frozen=True)
class DenseModel:
    """A Gaussian law for the rows, by its float64 precision matrix Σ⁻¹: estimated, or `known`."""

    precision: Tensor
    known: bool = False
    _spreads: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, repr=False)

    def condition(self, columns: Tensor, noise: Tensor, generator: torch.Generator) -> None:
        """Turn standard normal `(rows, knockoffs, width)` noise E into knockoffs, in place.

        Knockoff c is X - XΣ⁻¹S + (√m Ē Lᵀ + E_c - Ē) S^½, for the mean Ē over the knockoffs and
        the factor L of the slack. Ē is independent of E - Ē, so it serves as the shared noise.
        """
        knockoffs = noise.shape[1]
        if knockoffs not in self._spreads:
            self._spreads[knockoffs] = maximum_entropy(self.precision, knockoffs + 1, self.known)
        s, slack = self._spreads[knockoffs]
        root, mean = s.sqrt(), noise.mean(dim=1)
        shared = torch.addmm(mean, mean, slack.to(mean).T, beta=-1, alpha=(knockoffs + 1) ** 0.5)
        shared = shared * root
        slopes = (self.precision * s).float()
        shared[: len(columns)].add_(columns).addmm_(columns, slopes, alpha=-1)
        torch.addcmul(shared[:, None], noise, root, out=noise)


@dataclass(frozen=True)
class FactorModel:
    """A Gaussian law with Σ = diag(residual) + loadings loadingsᵀ. No p × p matrix is formed.

    S is the residual variance, to which the maximum-entropy S tends as the columns outnumber the
    factors. The copies are then independent given the factors.
    """

    loadings: Tensor
    residual: Tensor

    def condition(self, columns: Tensor, noise: Tensor, generator: torch.Generator) -> None:
        """Turn standard normal `(rows, knockoffs, width)` noise E into knockoffs, in place.

        With loadings B and residual variances D, a row x has factors f ~ N(J⁻¹BᵀD⁻¹x, J⁻¹), where
        J = I + BᵀD⁻¹B. One draw of them gives knockoff c as B f + D^½ E_c.
        """
        weighted = self.loadings / self.residual[:, None]
        information = weighted.double().T @ self.loadings.double()
        information.diagonal().add_(1)
        factor = torch.linalg.cholesky(information)
        scores = (columns @ weighted).double().T
        whitened = torch.linalg.solve_triangular(factor, scores, upper=False)
        draw = columns.new_empty(whitened.shape).normal_(generator=generator)
        factors = torch.linalg.solve_triangular(factor.T, whitened + draw.double(), upper=True)
        shared = factors.T.to(columns) @ self.loadings.T
        torch.addcmul(shared[:, None], noise, self.residual.sqrt(), out=noise)


@stage("Sampling knockoffs")
def gaussian_copies(
    columns: Tensor, model: DenseModel | FactorModel, copies: int, seed: int, unseen_rows: int = 0
) -> Tensor:
    """Return `(rows, copies, width)`: the columns, then their knockoffs.

    `unseen_rows` are rows of zeros that a reduction left out. Their knockoffs matter through their
    Gram matrix alone, so its Bartlett factor stands in for them, in at most one row per knockoff.
    """
    rows, width = columns.shape
    extra = min(unseen_rows, (copies - 1) * width)
    generator = make_generator(seed, "knockoffs", columns.device)
    design = columns.new_empty(rows + extra, copies, width).normal_(generator=generator)
    if extra:
        bartlett = design[rows:].view(extra, -1).triu_(width)
        degrees = unseen_rows - np.arange(extra)
        squares = np.random.default_rng(derive_seed(seed, "bartlett")).chisquare(degrees)
        bartlett.diagonal(width).copy_(torch.from_numpy(squares).sqrt())
    design[:rows, 0] = columns
    model.condition(columns, design[:, 1:], generator)
    return design
