import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from knoop_torch.sklearn import KnoopSelector
from tests.helpers import SAMPLES


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([KnoopSelector(), KnoopSelector(top_k=1)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_in_a_grid_search_with_named_output(data):
    X, y = pd.DataFrame(data[0].numpy()).add_prefix("c"), data[1].numpy()
    pipeline = make_pipeline(KnoopSelector(), Ridge()).set_output(transform="pandas")
    selector = (
        GridSearchCV(pipeline, {"knoopselector__top_k": [1, 4]}, cv=3).fit(X, y).best_estimator_[0]
    )
    assert list(selector.transform(X)) == list(selector.get_feature_names_out()) == list(X)[:4]


def test_a_selector_pickled_without_draws_still_works():
    selector = pickle.loads((SAMPLES / "selector-v1.pkl").read_bytes())
    X = np.random.default_rng(0).normal(size=(200, 6))
    np.testing.assert_array_equal(selector.transform(X), X[:, [1, 4]])
    assert "reweighted statistic" in repr(selector.screening_)
    assert clone(selector).fit(X, X[:, 0] - X[:, 2]).get_support(indices=True).tolist() == [0, 2]


def test_a_selector_pickled_with_a_covariate_still_works():
    selector = pickle.loads((SAMPLES / "selector-v3.pkl").read_bytes())
    X = np.random.default_rng(0).normal(size=(200, 6))
    np.testing.assert_array_equal(selector.transform(X), X[:, [1, 4, 5]])
    assert selector.screening_.select(top_k=2).mask[5] and clone(selector).series


def test_a_selector_pickled_with_held_out_scores_still_works():
    selector = pickle.loads((SAMPLES / "selector-v2.pkl").read_bytes())
    X = np.random.default_rng(0).normal(size=(200, 6))
    np.testing.assert_array_equal(selector.transform(X), X[:, [1, 4]])
    assert selector.screening_.select(top_k=1).select(top_k="auto").indices.tolist() == [1, 4]
    assert clone(selector).fit(X, X[:, 0] - X[:, 2]).get_support(indices=True).tolist() == [0, 2]


@pytest.mark.filterwarnings("ignore:Screening")
@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_transform_takes_every_frame_that_fit_takes(library, output):
    rng = np.random.default_rng(0)
    words, number = rng.choice(["a", "b", "c"], (3, 300)), rng.normal(size=300)
    frame = pd.DataFrame(
        {
            "day": pd.date_range("2020-01-01", periods=300),
            "number": number,
            "wait": pd.to_timedelta(rng.integers(99, size=300), unit="s"),
            "level": pd.Categorical(words[0]),
            "flag": rng.random(300) < 0.5,
            "text": pd.array([None, *words[1, 1:]], dtype="string[pyarrow]"),
            "count": pd.array([None, *rng.integers(9, size=299)], dtype="Int64"),
        }
    )
    X = frame if library == "pandas" else pl.from_pandas(frame)
    for y, names in (
        (number + frame["flag"], ["number", "flag"]),
        (number + 2 * (words[1] == "a"), ["number", "text"]),
        (frame["flag"] + 1.5 * (words[0] == "a") + 0.1 * rng.normal(size=300), ["level", "flag"]),
    ):
        selector = KnoopSelector(top_k=2).set_output(transform=output)
        found = selector.fit_transform(X, np.asarray(y))
        assert selector.get_feature_names_out().tolist() == names and found.shape == (300, 2)
        if output == "default":
            assert found.dtype == (float if names == ["number", "flag"] else object)
        else:
            assert type(found).__module__.startswith(output) and list(found.columns) == names
        rows = found.rows() if output == "polars" else np.asarray(found).tolist()
        assert [list(row) for row in rows[1:]] == frame[names].to_numpy(object)[1:].tolist()
    with pytest.raises(ValueError, match="feature names"):
        selector.transform(X[list(frame.columns[::-1])])
