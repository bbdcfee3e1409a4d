import pytest

from knoop_torch import screen
from knoop_torch.commands.examples import simulate
from knoop_torch.metrics import FalseDiscoveryProportion, Power, RankingAUROC
from tests.helpers import autoregressive, average, normal

pytestmark = pytest.mark.filterwarnings("ignore:No feature", "ignore:test='paper'")


def runs(count, shape, **options):
    scores = []
    for seed in range(count):
        X, y, truth = simulate(*shape, seed=seed)
        result = screen(X, y, seed=seed, **options)
        found = [metric(result.mask, truth) for metric in (FalseDiscoveryProportion(), Power())]
        scores.append([*found, RankingAUROC()(result.scores, truth)])
    return zip(*scores, strict=True)


@pytest.mark.parametrize("statistic", ["ridgeless", "reweighted"])
@pytest.mark.parametrize("rows", [80, 500])
def test_the_fdr_holds_with_a_known_covariance(statistic, rows):
    fdp, power, _ = runs(
        120, (rows, 40, 8, 0.6), statistic=statistic, covariance=autoregressive(40, 0.6)
    )
    assert average(fdp) <= 0.12
    assert average(power) >= 0.15


@pytest.mark.parametrize(
    ("signals", "least_power", "least_auc"), [(10, 0.6, 0.89), (40, 0.45, 0.85)]
)
def test_the_default_holds_its_fdr_and_its_power(signals, least_power, least_auc):
    fdp, power, auc = runs(80, (100, 100, signals))
    assert average(fdp) <= 0.1
    assert average(power) >= least_power
    assert average(auc) >= least_auc


@pytest.mark.parametrize("statistic", ["ridgeless", "reweighted"])
def test_pure_noise_is_seldom_selected(statistic):
    results = (
        screen(normal(60, 40, seed=s), normal(60, seed=-s - 1), statistic=statistic)
        for s in range(150)
    )
    assert average([result.mask.any() for result in results]) <= 0.1


def test_the_papers_test_ranks_well_but_exceeds_its_fdr():
    fdp, _, auc = runs(60, (100, 100, 10), statistic="ridgeless", test="paper", groups=None)
    assert average(auc) >= 0.79
    assert sum(fdp) / len(fdp) > 0.25
