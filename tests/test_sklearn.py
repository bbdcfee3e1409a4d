import pickle

import numpy as np
import pandas as pd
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


def test_a_selector_pickled_with_held_out_scores_still_works():
    selector = pickle.loads((SAMPLES / "selector-v2.pkl").read_bytes())
    X = np.random.default_rng(0).normal(size=(200, 6))
    np.testing.assert_array_equal(selector.transform(X), X[:, [1, 4]])
    assert selector.screening_.select(top_k=1).select(top_k="auto").indices.tolist() == [1, 4]
    assert clone(selector).fit(X, X[:, 0] - X[:, 2]).get_support(indices=True).tolist() == [0, 2]
