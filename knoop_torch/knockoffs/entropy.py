"""The maximum-entropy choice of S, the diagonal by which knockoffs differ from their originals."""

import torch
from torch import Tensor

from knoop_torch.runtime.algebra import scrambled
from knoop_torch.runtime.precision import ROUNDING_32
from knoop_torch.runtime.progress import stage

# A few steps are the rule. This bounds the time where rounding keeps the search from ending.
_MOST_STEPS = 30
# Armijo's rule: the step lengths to try, and the share of the predicted gain that one must bring.
_LENGTHS, _SUFFICIENT = (1.0, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06, 0.02, 0.005), 0.3
# A step leaves each s this share of its value at least, which keeps it positive.
_LEAST_KEPT = 0.1
# The power iterations that put the start near the feasible set's edge, and the factor by which an
# infeasible start shrinks.
_POWER_STEPS, _RETREAT = 16, 0.8
# The search ends once a step promises less entropy than this for each column.
_TOLERANCE = 2e-3
# Beyond `_MANY_COLUMNS`, the search also ends after a step whose predicted gain per column is below
# `_LAST_GAIN`, or twice that for a full step. s is then within a few percent, and any s is valid.
_MANY_COLUMNS, _LAST_GAIN = 48, 0.3


@stage("Choosing S")
def maximum_entropy(precision: Tensor, copies: int, exact: bool = False) -> tuple[Tensor, Tensor]:
    """Maximise k Σ log s + log det((m/k) Σ - S) for m copies, k = m - 1, by damped Newton steps.

    Returns s, and the Cholesky factor of the slack I - (k/m) S^½ Σ⁻¹ S^½, which the sampler needs.
    The slack is well conditioned even where Σ is not, so float32 is enough. If `exact`, the
    order of the columns has no effect on where the steps start, and so none on where they stop.

    The search is on the shares u = (k/m) s · diag Σ⁻¹. With C the matrix Σ⁻¹ scaled to a diagonal
    of ones, the slack is I - U^½ C U^½, and the entropy k Σ log u + log det slack and a constant.
    """
    knockoffs, width = copies - 1, len(precision)
    scale = precision.diagonal().rsqrt()
    partial = (precision * scale * scale[:, None]).float()

    def evaluate(share: Tensor) -> tuple[Tensor, float]:
        root = share.sqrt()
        slack = partial * -root * root[:, None]
        slack.diagonal().add_(1)
        factor, failed = torch.linalg.cholesky_ex(slack)
        entropy = knockoffs * share.log().sum() + 2 * factor.diagonal().log().sum()
        return factor, float(torch.where(failed > 0, -torch.inf, entropy))

    share = _feasible_start(partial, exact) * knockoffs / copies
    factor, entropy = evaluate(share)
    while entropy == -torch.inf:
        share = share * _RETREAT
        factor, entropy = evaluate(share)
    for _ in range(_MOST_STEPS):
        step, gain = _newton_step(factor, knockoffs)
        if not gain > _TOLERANCE * width:
            break
        for length in _LENGTHS:
            trial = share * (1 + length * step).clamp_min(_LEAST_KEPT)
            trial_factor, trial_entropy = evaluate(trial)
            if trial_entropy > entropy + _SUFFICIENT * length * gain:
                share, factor, entropy = trial, trial_factor, trial_entropy
                break
        else:
            break
        if width > _MANY_COLUMNS and gain < _LAST_GAIN * width * (2 if length == 1 else 1):
            break
    return share * (scale.square() * copies / knockoffs).float(), factor


def _newton_step(factor: Tensor, knockoffs: int) -> tuple[Tensor, float]:
    """Return the relative change of s, and the entropy that it promises.

    With the pressure P = slack⁻¹ - I, the gradient is k - diag P and the curvature P∘P + kI. Far
    from the edge that curvature is too low, and steps overshoot. So P is first scaled up to the
    diagonal k that it has at the optimum, as in a primal-dual method.
    """
    pressure = torch.cholesky_inverse(factor)
    pressure.diagonal().sub_(1)
    own = pressure.diagonal()
    gradient, lift = knockoffs - own, (knockoffs / own.clamp(ROUNDING_32, knockoffs)).sqrt()
    curvature = pressure.square() * lift * lift[:, None]
    curvature.diagonal().add_(knockoffs)
    root, failed = torch.linalg.cholesky_ex(curvature)
    half = torch.linalg.solve_triangular(root, gradient[:, None], upper=False)
    # Any feasible s is valid, so a failed factor just promises nothing and ends the search.
    gain = float(half.square().sum().where(failed == 0, 0))
    return torch.linalg.solve_triangular(root.T, half, upper=True)[:, 0], gain


def _feasible_start(partial: Tensor, exact: bool) -> Tensor:
    """Return shares near the edge of what is feasible, smaller for more entangled columns.

    They are d = 1 / Σⱼ Cᵢⱼ², over the largest eigenvalue of D^½ C D^½.
    """
    share = 1 / partial.square().sum(dim=1)
    root = share.sqrt()
    if exact:
        scaled = (partial * root * root[:, None]).double()
        return share / torch.linalg.eigvalsh(scaled)[-1].to(share)
    vector = scrambled(len(partial), partial)
    for _ in range(_POWER_STEPS):
        vector = root * (partial @ (root * vector / vector.norm()))
    return share / vector.norm()
