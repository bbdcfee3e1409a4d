"""Our method and its peers behind one call. Each peer comes from its own package."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import ElasticNetCV, Lasso, LassoCV, RidgeCV, lars_path
from sklearn.metrics import roc_auc_score

from benchmarks.common.tables import standardised
from knoop_torch import screen

FDR = 0.1
DRAWS = 25


@dataclass
class Outcome:
    """A score for each feature, a selection if the method makes one, and the groups it tests."""

    scores: np.ndarray
    mask: np.ndarray | None = None
    groups: np.ndarray | None = None

    def best(self, count: int) -> np.ndarray:
        """Return the leading features. Ties fall in a fixed random order, not by position."""
        order = np.random.default_rng(0).permutation(len(self.scores))
        return order[np.argsort(-self.scores[order], kind="stable")][:count]

    def against(self, relevant: np.ndarray) -> dict[str, float]:
        """Score it. A group is a true discovery if it holds a relevant feature."""
        scores = {"auc": float(roc_auc_score(relevant, self.scores))} if relevant.any() else {}
        if self.mask is None:
            return scores
        groups = np.arange(len(relevant)) if self.groups is None else self.groups
        found, real = set(groups[self.mask]), set(groups[relevant])
        scores |= {"fdp": len(found - real) / max(1, len(found)), "any": float(bool(found))}
        if real:
            scores["power"] = float(self.mask[relevant].mean())
            scores["bulk"] = float(self.mask.sum() / relevant.sum())
        return scores


def knoop(X: np.ndarray, y: np.ndarray, seed: int, **options: Any) -> Outcome:
    """Our own `screen`."""
    result = screen(X, y, fdr=FDR, seed=seed, progress=False, **options)
    return Outcome(*(part.cpu().numpy() for part in (result.scores, result.mask, result.groups)))


def knockpy(
    X: np.ndarray, y: np.ndarray, seed: int, statistic: str = "lasso", method: str | None = None,
    as_numbers: bool = False,
) -> Outcome:  # fmt: skip
    """knockpy's Gaussian filter, with its default S unless `method` names another.

    Two classes get a logistic lasso, which is far slower than taking them `as_numbers`.
    """
    from knockpy import KnockoffFilter

    np.random.seed(seed)
    settings = {} if method is None else {"method": method}
    selector = KnockoffFilter(ksampler="gaussian", fstat=statistic, knockoff_kwargs=settings)
    family = {"y_dist": "gaussian"} if as_numbers else {}
    rejected = selector.forward(X=standardised(X)[0], y=_scaled(y), fdr=FDR, fstat_kwargs=family)
    return Outcome(np.nan_to_num(selector.W), rejected > 0)


def hidimstat(X: np.ndarray, y: np.ndarray, seed: int) -> Outcome:
    """hidimstat's Model-X knockoffs, with its defaults."""
    from hidimstat import ModelXKnockoff

    selector = ModelXKnockoff(random_state=seed).fit(X, standardised(y)[0])
    return Outcome(selector.importance()[0], selector.fdr_selection(FDR))


def aggregated(X: np.ndarray, y: np.ndarray, seed: int) -> Outcome:
    """hidimstat's aggregation of 25 draws. The penalty is tuned on one draw, not on each."""
    from hidimstat import ModelXKnockoff

    y, shared = standardised(y)[0], {"preconfigure_lasso_path": False, "random_state": seed}
    tuned = ModelXKnockoff(_tuned(LassoCV), **shared).fit(X, y).estimators_[0].alpha_
    selector = ModelXKnockoff(Lasso(tuned, precompute=False), n_repeats=DRAWS, **shared).fit(X, y)
    statistics = selector.importance()
    mask = selector.fdr_selection(FDR)
    # Most aggregated p-values are 1, so the mean statistic settles their order.
    return Outcome(1e-6 * statistics.mean(axis=0) - selector.aggregated_pval_, mask)


def boruta(X: np.ndarray, y: np.ndarray, seed: int) -> Outcome:
    """Boruta's confirmed features, from at most 25 rounds of 50 trees of depth 5."""
    from boruta import BorutaPy

    forest = RandomForestRegressor(max_depth=5, max_features="sqrt")
    selector = BorutaPy(forest, n_estimators=50, max_iter=25, random_state=seed).fit(X, y)
    return Outcome(-selector.ranking_, selector.support_)


def linear(X: np.ndarray, y: np.ndarray, seed: int, model: Any) -> Outcome:
    """A cross-validated linear model's coefficients."""
    size = np.abs(clone(model).fit(standardised(X)[0], standardised(y)[0]).coef_)
    return Outcome(size, None if isinstance(model, RidgeCV) else size > 0)


def path(X: np.ndarray, y: np.ndarray, seed: int, method: str) -> Outcome:
    """The order in which features first enter the lasso or the LARS path."""
    coefficients = lars_path(standardised(X)[0], standardised(y)[0], method=method, max_iter=60)[2]
    entered = coefficients != 0
    return Outcome(-np.where(entered.any(axis=1), entered.argmax(axis=1), entered.shape[1]))


def _tuned(kind: Any, **options: Any) -> Any:
    return kind(cv=5, alphas=30, eps=3e-3, tol=1e-3, **options)


def _scaled(y: np.ndarray) -> np.ndarray:
    return y.astype(float) if len(np.unique(y)) == 2 else standardised(y)[0]


METHODS: dict[str, Callable[..., Outcome]] = {
    "Knoop": knoop,
    "Knoop reweighted": partial(knoop, statistic="reweighted"),
    "Knoop ridgeless": partial(knoop, statistic="ridgeless"),
    "Knoop neural": partial(knoop, statistic="neural"),
    "Knoop paper": partial(knoop, statistic="ridgeless", test="paper", groups=None, layers=4),
    "knockpy lasso": knockpy,
    "knockpy mlr": partial(knockpy, statistic="mlr"),
    "Model-X": partial(knockpy, method="equicorrelated"),
    "hidimstat": hidimstat,
    "Boruta": boruta,
    "Multiple": aggregated,
    "Ridge": partial(linear, model=RidgeCV(np.logspace(-3, 6, 40))),
    "Lasso": partial(linear, model=_tuned(LassoCV)),
    "ElasticNet": partial(linear, model=_tuned(ElasticNetCV, l1_ratio=[0.3, 0.8])),
    "LassoCV": partial(linear, model=LassoCV(cv=5)),
    "lasso path": partial(path, method="lasso"),
    "Lars": partial(path, method="lar"),
}
