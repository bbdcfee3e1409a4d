import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from knoop_torch import screen
from knoop_torch.selection.cross_validation import held_out_error
from tests.helpers import normal, planted


@pytest.mark.parametrize("classes", [False, True])
def test_the_size_is_the_number_of_signals(classes):
    X, y = planted(300, 30)
    result = screen(X, y > 0 if classes else y, top_k="cv")
    assert result.indices.tolist() == [0, 1, 2, 3]
    assert result.select(top_k=9).select(top_k="cv").mask.equal(result.mask)


def test_nothing_leaks_from_the_held_out_rows():
    # Screened once on all rows, the best few of 1,000 noise columns would seem to halve the error.
    curve = screen(normal(50, 1000), normal(50, seed=1), top_k="cv")._findings.curve
    assert min(curve.errors[:10]) > 0.85


def test_the_users_own_model(data):
    model = KNeighborsRegressor()
    assert screen(*data, top_k="cv", cv_model=model).indices.tolist() == [0, 1, 2, 3]
    assert not hasattr(model, "n_features_in_")
    assert screen(*data, top_k="cv", cv_model=lambda X, *_: abs(X.shape[1] - 7)).mask.sum() == 7


def test_the_logistic_model_matches_scikit_learn():
    X = normal(200, 5)
    y = (X[:, :3] + normal(200, 3, seed=1)).argmax(dim=1)
    log_p = LogisticRegression().fit(X[:150], y[:150]).predict_log_proba(X[150:])
    expected = torch.nn.functional.nll_loss(torch.tensor(log_p), y[150:]).item()
    assert held_out_error(None, X[:150], y[:150], X[150:], y[150:]) == pytest.approx(
        expected, rel=0.01
    )
