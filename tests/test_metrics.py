import pickle

import numpy as np
import pytest
import torch
from sklearn.metrics import precision_score, recall_score, roc_auc_score

from knoop_torch.metrics import FalseDiscoveryProportion, Power, RankingAUROC
from tests.helpers import normal

TRUTH = normal(6, 30) > 0
SCORES = (normal(6, 30, seed=1) + TRUTH).round()


@pytest.mark.parametrize(
    ("kind", "values", "reference"),
    [
        (FalseDiscoveryProportion, SCORES > 0, lambda *pair: 1 - precision_score(*pair)),
        (Power, SCORES > 0, recall_score),
        (RankingAUROC, SCORES, roc_auc_score),
    ],
)
def test_the_mean_over_runs_matches_scikit_learn(kind, values, reference):
    metric = kind()
    metric.update(values[0], TRUTH[0])
    metric = pickle.loads(pickle.dumps(metric))
    metric.update(values[1:], TRUTH[1:])
    assert float(metric.compute()) == pytest.approx(
        np.mean(list(map(reference, TRUTH.numpy(), values.numpy())))
    )
    with pytest.raises(ValueError, match="one entry per feature"):
        metric.update(values[0, :5], TRUTH[0])


def test_an_empty_selection_has_no_false_discoveries():
    assert FalseDiscoveryProportion()(torch.zeros(30, dtype=torch.bool), TRUTH[0]) == 0
