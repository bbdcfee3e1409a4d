"""Screening as a scikit-learn selector (extra `sklearn`)."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from knoop_torch.data.arrays import as_matrix, column_names, is_device_array, is_frame, on_host
from knoop_torch.data.containers import NamedMatrix, unwrapped
from knoop_torch.data.frames import as_array, as_pandas, is_plain
from knoop_torch.options import OPTIONS, given
from knoop_torch.runtime.messages import import_extra, listing, warn
from knoop_torch.screening import screen

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError:
    import_extra("sklearn", "sklearn")
    raise

__all__ = ["KnoopSelector"]


class KnoopSelector(SelectorMixin, BaseEstimator):
    """Keep the features that `screen` selects. The parameters are its options.

    After `fit`, `screening_` is the whole result, and `scores_`, `pvalues_` and `qvalues_` are
    arrays with one entry per feature.

    >>> X = np.random.default_rng(0).normal(size=(300, 10))
    >>> KnoopSelector(top_k=2).fit(X, X[:, 1] + X[:, 4]).get_feature_names_out().tolist()
    ['x1', 'x4']
    """

    def __init__(
        self,
        *,
        fdr: float | None = None,
        top_k: int | str | None = None,
        min_features: int = 0,
        statistic: Any = "auto",
        test: str = "calibrated",
        layers: int = 3,
        draws: int = 1,
        task: str = "auto",
        categorical: Any = None,
        feature_names: Any = None,
        keep: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
        series: bool = False,
        groups: Any = "auto",
        covariance: Any = None,
        sampler: Any = None,
        cv_model: Any = None,
        seed: int = 0,
        device: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.__dict__.update(given(locals()))

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, clusters: Any = None) -> Self:
        """Screen X. A data frame may hold categories, text and missing cells.

        Weights and labels that are given here are split with the rows in a cross-validation, and
        take the place of the parameters. Those are best used to name columns of X.
        """
        X = unwrapped(X)
        if not (is_device_array(X) or column_names(X)):
            # scikit-learn's conventions ask for its own errors on its own kinds of input.
            X = check_array(X, accept_sparse="csr", ensure_all_finite="allow-nan", estimator=self)
        validate_data(self, _named(X), y, skip_check_array=True)
        of_rows = {"sample_weight": sample_weight, "clusters": clusters}
        of_rows = {name: value for name, value in of_rows.items() if value is not None}
        self.screening_ = screen(X, y, **self.get_params(deep=False) | of_rows)
        self.scores_ = self.screening_.scores.cpu().numpy()
        self.pvalues_ = self.screening_.p_values.cpu().numpy()
        self.qvalues_ = self.screening_.q_values.cpu().numpy()
        return self

    def transform(self, X: Any) -> Any:
        """Keep the selected columns. A frame's cells stay as they are, whatever their kind.

        An accelerator's array stays there and keeps its type, unless a frame is asked for.
        """
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform")
        as_frame = (wanted or get_config()["transform_output"]) != "default"
        if names := column_names(X := unwrapped(X)):
            self._check_order(names)
        if isinstance(X, NamedMatrix):
            validate_data(self, _named(X), reset=False, skip_check_array=True)
            return X.values.tocsr()[:, self.get_support(indices=True)]
        if is_device_array(X):
            if (matrix := as_matrix(X, "X")).is_cpu or as_frame:
                # NumPy has no bfloat16.
                matrix = matrix.float() if matrix.dtype == torch.bfloat16 else matrix
                return super().transform(matrix.to_dense().cpu().numpy())
            kept = self.get_support(indices=True)
            validate_data(self, matrix, reset=False, skip_check_array=True)
            return X[:, kept]
        if not is_frame(X) or (not as_frame and all(map(is_plain, X.dtypes))):
            return super().transform(X)
        kept = self.get_support(indices=True).tolist()
        validate_data(self, _named(X), reset=False, skip_check_array=True)
        chosen = X.iloc[:, kept] if hasattr(X, "iloc") else X[:, kept]
        if not kept:
            warn("No features were selected, so the output has no columns.")
            return chosen if as_frame and hasattr(X, "iloc") else np.empty((len(X), 0))
        return chosen if as_frame else as_array(chosen)

    def _check_order(self, names: Sequence[str]) -> None:
        """scikit-learn compares names only if they are text, and not numbers or tuples."""
        check_is_fitted(self)
        known = set(fitted := self.screening_.feature_names)
        moved = [name for name, own in zip(names, fitted, strict=False) if own != name in known]
        if moved and not hasattr(self, "feature_names_in_"):
            raise ValueError(
                f"The columns {listing(moved, 3)} are not where they were in fit. Put all columns "
                "in that order."
            )

    def __getstate__(self) -> dict[str, Any]:
        return on_host(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A selector that was pickled before some option existed gets that one's default."""
        super().__setstate__({name: option.default for name, option in OPTIONS.items()} | state)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.screening_.mask.cpu().numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _named(X: Any) -> Any:
    """Return what has X's width and names. Not every scikit-learn finds a Polars frame's."""
    if isinstance(X, NamedMatrix):
        return pd.DataFrame(columns=X.columns)
    return as_pandas(X.head(1)) if is_frame(X) else as_matrix(X, "X") if is_device_array(X) else X
