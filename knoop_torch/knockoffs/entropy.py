"""The maximum-entropy choice of S, the diagonal by which knockoffs differ from their originals."""

import torch
from torch import Tensor

from knoop_torch.runtime.precision import precise

_MOST_STEPS = 30
_TOLERANCE = 2e-3


def maximum_entropy(precision: Tensor, copies: int, exact: bool = False) -> tuple[Tensor, Tensor]:
    """Maximise k Σ log s + log det((m/k) Σ - S) for m copies, k = m - 1, by damped Newton steps.

    Returns s, and the Cholesky factor of the slack I - (k/m) S^½ Σ⁻¹ S^½, which the sampler needs.
    The slack is well conditioned even where Σ is not, so float32 is enough. If `exact`, the
    order of the columns has no effect on where the steps start, and so none on where they stop.
    """
    knockoffs, width = copies - 1, len(precision)
    scale = precision.diagonal().rsqrt()
    partial = (precision * scale * scale[:, None]).float()
    identity = torch.eye(width, dtype=partial.dtype, device=partial.device)

    def evaluate(share: Tensor) -> tuple[Tensor, float]:
        root = share.sqrt()
        slack = torch.addcmul(identity, partial * root, root[:, None], value=-1)
        factor, failed = torch.linalg.cholesky_ex(slack)
        entropy = knockoffs * share.log().sum() + 2 * factor.diagonal().log().sum()
        return factor, float(torch.where(failed > 0, -torch.inf, entropy))

    share = _feasible_start(partial, exact) * knockoffs / copies
    factor, entropy = evaluate(share)
    while entropy == -torch.inf:
        share = share * 0.8
        factor, entropy = evaluate(share)
    for _ in range(_MOST_STEPS):
        pressure = torch.cholesky_inverse(factor).sub_(identity)
        gradient = knockoffs - pressure.diagonal()
        hessian = pressure.square_().add_(identity, alpha=knockoffs)
        step = torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky_ex(hessian).L)[:, 0]
        gain = float(gradient @ step)
        if not gain > _TOLERANCE * width:
            break
        for length in (1.0, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06, 0.02, 0.005):
            trial = share * (1 + length * step).clamp_min(0.1)
            trial_factor, trial_entropy = evaluate(trial)
            if trial_entropy > entropy + 0.3 * length * gain:
                share, factor, entropy = trial, trial_factor, trial_entropy
                break
        else:
            break
    return share * (scale.square() * copies / knockoffs).float(), factor


def _feasible_start(partial: Tensor, exact: bool) -> Tensor:
    """Return shares near the edge of what is feasible, smaller for more entangled columns."""
    share = 1 / partial.square().sum(dim=1)
    root = share.sqrt()
    if exact:
        return share / torch.linalg.eigvalsh(precise(partial * root * root[:, None]))[-1].to(share)
    vector = torch.arange(len(partial), dtype=partial.dtype, device=partial.device).square().cos()
    for _ in range(16):
        vector = root * (partial @ (root * vector / vector.norm()))
    return share / vector.norm()
