import pickle

import numpy as np
import pytest
import torch
from sklearn.metrics import precision_score, r2_score, recall_score, roc_auc_score

from knoop_torch.metrics import FalseDiscoveryProportion, Power, RankingAUROC
from knoop_torch.training.scores import metrics_for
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


def test_sums_keep_their_precision_in_a_model_of_16_bits():
    model = torch.nn.ModuleList([Power(), metrics_for("classification")]).to(torch.bfloat16)
    for _ in range(1000):
        model[0].update(torch.tensor([True, False]), torch.tensor([True, True]))
        model[1].update(torch.eye(2), torch.tensor([0, 0]), torch.ones(2))
    assert model[0].compute() == model[1].compute()["accuracy"] == 0.5


@pytest.mark.parametrize("offset", [0, 2000, 1e5])
def test_r2_does_not_depend_on_the_targets_offset(offset):
    y = normal(500, 2).sort(dim=0).values + offset
    outputs, metrics = y + 0.5 * normal(500, 2, seed=1), metrics_for("regression")
    for rows in torch.arange(500).split(64):
        metrics.update(outputs[rows], y[rows], torch.ones(len(rows)))
    assert metrics.compute()["r2"] == pytest.approx(
        r2_score(y.double().numpy(), outputs.double().numpy()), abs=2e-3
    )
