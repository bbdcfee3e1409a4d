"""FDR and power on the benchmark's designs, with few draws. The bound on the FDR
leaves room for those, and most designs exceed 0.35 if they are not declared.
"""

import numpy as np
import pytest
import torch

from benchmarks.common import designs
from knoop_torch import screen
from tests.helpers import average, false_share, route

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def check(design, effect, draws, power=0.9, **options):
    shares, found = [], []
    for seed in range(draws):
        study = design(np.random.default_rng(seed), effect)
        result = screen(study.X, study.y, seed=seed, **study.options | options)
        relevant = torch.ones_like(result.mask)
        relevant[: len(study.relevant)] = torch.tensor(study.relevant)
        shares.append(false_share(result, relevant))
        found.append(result.mask[: len(study.relevant)][study.relevant].float().mean())
    assert average(shares) <= 0.2
    if study.relevant.any():
        assert average(found) >= power
    return result


@pytest.mark.parametrize(
    "design",
    [designs.uneven, designs.fixed_features, designs.diagnoses, designs.series, designs.panel,
     designs.walks, designs.weighted, designs.survey, designs.covariates,
     designs.censored, designs.rating, designs.partial_labels, designs.telling_gaps],
)  # fmt: skip
def test_linear_effects(design):
    check(design, designs.linear, 15)


@pytest.mark.parametrize(
    "design", [designs.uneven, designs.series, designs.survey, designs.covariates, designs.censored]
)
def test_nonlinear_effects(design):
    assert route(check(design, designs.nonlinear, 6)) == "nonlinear"


@pytest.mark.parametrize("design", [designs.subjects, designs.covariates, designs.censored])
@pytest.mark.parametrize("statistic", ["reweighted", "ridgeless"])
def test_the_linear_statistics(design, statistic):
    check(design, designs.linear, 15, 0.7, statistic=statistic, layers=4)


def test_weak_curves_of_a_rare_class_are_found():
    result = screen(*designs.rare_class(np.random.default_rng(0), designs.nonlinear))
    assert result.mask[:6].sum() >= 2


def test_clusters_whose_noise_drifts_within_them():
    check(designs.panel, designs.linear, 10, series=False)


def test_a_target_that_follows_the_levels_and_hardly_varies_within_a_cluster():
    def design(g, effect):
        study = designs.diagnoses(g, effect)
        study.y = study.y + 0.05 * g.normal(size=len(study.y))
        return study

    check(design, designs.linear, 8)


def test_what_decides_whether_a_label_is_seen_is_not_selected_for_a_curved_target():
    def design(g, effect):
        X = g.normal(size=(1000, 40))
        Y = effect(X)[:, None] + g.normal(size=(1000, 3))
        return designs.Study(X, np.where(2 * X[:, 6:9] > g.logistic(size=Y.shape), np.nan, Y))

    check(design, designs.nonlinear, 6)


@pytest.mark.parametrize("options", [{"clusters": np.arange(480) // 8}, {"series": True}])
def test_a_needless_declaration_costs_little(options):
    gains = []
    for seed in range(10):
        g = np.random.default_rng(seed)
        X = g.normal(size=(480, 40))
        y = 0.2 * designs.linear(X) + g.normal(size=480)
        gains.append((screen(X, y, **options).mask[:6].sum() - screen(X, y).mask[:6].sum()) / 6)
    assert average(gains) >= -0.03
