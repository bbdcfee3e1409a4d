"""The default's test: its mathematics, and each guard beside the method without it."""

import numpy as np
import pytest
import torch
from scipy.stats import chi2, hypergeom, norm

from benchmarks.common import problems
from knoop_torch import screen
from knoop_torch.data.scaling import standardise
from knoop_torch.models.families import LeastSquares
from knoop_torch.models.model import Model
from knoop_torch.models.rows import Rows
from knoop_torch.models.tails import histogram, neg_log_p, saddlepoint
from knoop_torch.models.terms import Columns, line
from knoop_torch.statistics.loco import Hypothesis, LeaveGroupOut, terms_for
from tests.helpers import average, curved, false_share, normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def rates(problem, draws):
    """Return the FDR and the power."""
    shares, power = [], []
    for seed in range(draws):
        X, y, relevant = problem(np.random.default_rng(seed))
        result = screen(X, y, top_k=1).select(fdr=0.1)
        shares.append(false_share(result, torch.tensor(relevant)))
        power.append(result.mask[relevant].float().mean())
    return average(shares), average(power)


def test_the_chi_square_tail_also_beyond_float64():
    values = torch.tensor([0.1, 5, 80, 1200], dtype=torch.float64)
    np.testing.assert_allclose(neg_log_p(values, 3), -chi2.logsf(values, 3), rtol=1e-6)
    assert neg_log_p(values.new_tensor(1e4), 1) == pytest.approx(-norm.logsf(100) - np.log(2), 1e-4)


def test_the_saddlepoint_follows_fishers_exact_test_and_leaves_normal_sums_alone():
    a, e = standardise(1.0 * (torch.arange(2000)[:, None] < torch.tensor([10, 60])))[0].T
    for hits in (2, 3, 5):
        z = (hits - 10 * 0.03) / (10 * 0.03 * 0.97) ** 0.5
        found = saddlepoint(torch.tensor([[z]]).double(), histogram(a[None]), histogram(e[None]))
        exact = norm.isf(hypergeom.sf(hits - 1, 2000, 60, 10))
        assert exact - 0.1 < found < exact + 0.5 < z
    z, (a, e) = torch.tensor([[-4.0], [1.0], [3.0]]).double(), normal(2, 3, 2000)
    torch.testing.assert_close(saddlepoint(z, histogram(a), histogram(e[:1])), z, atol=0, rtol=0.01)


def test_deleting_all_groups_at_once_matches_refitting_without_each():
    X, y = normal(7, 200) + normal(200, seed=1), normal(1, 200, seed=2)
    model = Model.empty(Rows(Columns(X), LeastSquares(y + X[0])), range(5))
    hypotheses = [
        Hypothesis(0, {line(0): 0, line(1): 0}, [line(5), line(6)]),
        Hypothesis(1, {line(2): 0}, []),
        Hypothesis(2, {line(6): 0}, [line(3)]),
    ]
    terms = terms_for(model, hypotheses)
    loco = LeaveGroupOut(model, hypotheses, terms, model.regression(terms)[0])
    scale = loco.regression.mix[0, 0] / loco.posterior.noise.sqrt()
    for at, (found, term) in enumerate(loco.pairs):
        given = [t for t in dict.fromkeys([*model.terms, *found.controls]) if t not in found.tested]
        frame = torch.linalg.qr(model.rows.columns.terms([*given, term]).T.double()).Q[:, -1]
        expected, freedom = frame @ (y + X[0])[0].double() * scale, loco.posterior.freedom
        expected = (freedom * (expected**2 / freedom).log1p()).sqrt()
        assert float(loco.z[at].abs()) == pytest.approx(float(expected), abs=0.02)


@pytest.mark.parametrize("outputs", [1, 4])
def test_useless_columns_have_p_values_that_are_nearly_uniform(outputs):
    found = []
    for seed in range(6):
        X, y = curved(500, 104, seed)
        noise = normal(500, outputs, seed=seed + 99)
        found += screen(X, (y[:, None] + noise).squeeze(), top_k=1).p_values[4:].tolist()
    assert 0.02 < np.mean(np.array(found) < 0.05) < 0.07


def followed(rows, width, count, shift, seed):
    """The first `count` columns move with `shift`, and the rest of the first half follows them."""
    X = normal(rows, width, seed=seed)
    X[:, :count] += shift[:, None]
    X[:, count : width // 2] += 0.7 * X[:, torch.arange(count, width // 2) % count]
    return X


@pytest.mark.parametrize(("rows", "least"), [(100, 0), (600, 2.5)])
def test_markers_that_separate_two_classes_do_not_bring_their_followers(rows, least):
    y = torch.arange(rows) % 10 < 3
    tables = (followed(rows, 800, 12, 3.0 * y, seed) for seed in range(6))
    results = [screen(X, y, top_k=1).q_values <= 0.1 for X in tables]
    assert average([mask[:12].sum() for mask in results]) >= least
    assert average([mask[12:].sum() for mask in results]) < 1


def test_priors_that_swing_do_not_leave_a_signal_to_its_followers():
    for seed in range(8):
        X = followed(280, 2000, 30, 1.4 * normal(280, seed=100 + seed), seed)
        y = X[:, :30].mean(dim=1) + 0.3 * normal(280, seed=200 + seed)
        assert (screen(X, y, top_k=1).q_values[30:] <= 0.1).sum() < 10


def test_double_selection_holds_the_fdr_among_relatives_of_slight_curves(monkeypatch):
    def problem(rng):
        return problems.relatives(rng, rows=1000, curve=0.08)

    fdr, power = rates(problem, 25)
    assert fdr <= 0.13 and power >= 0.99
    monkeypatch.setattr("knoop_torch.statistics.controls.TURNS", 0)
    assert rates(problem, 10)[0] > 0.2


def test_rare_columns_meet_a_skewed_target_by_chance_and_are_not_selected(monkeypatch):
    def problem(rng):
        return rng.random((500, 60)) < 0.01, rng.random(500) < 0.03, np.zeros(60, dtype=bool)

    assert rates(problem, 30)[0] <= 0.14
    monkeypatch.setattr("knoop_torch.statistics.calibration.saddlepoint", lambda z, *_: z)
    assert rates(problem, 15)[0] > 0.4


@pytest.mark.parametrize(
    ("problem", "options", "draws", "least"),
    [
        (problems.weak_lines, {}, 8, 0.72),
        (problems.weak_lines, {"curve": 0.35}, 8, 0.7),
        (problems.weak_lines, {"wild": 20}, 8, 0.7),
        (problems.weak_curves, {"rows": 1500, "width": 200, "signals": 60}, 2, 0.8),
        (problems.markers, {"rows": 1200, "width": 100, "classes": 40}, 2, 0.9),
        (problems.rare_columns, {}, 4, 0.85),
        (problems.activations, {"rows": 3000, "width": 100, "signals": 20}, 3, 0.95),
        (problems.products, {}, 6, 0.9),
    ],
)
def test_many_signals_classes_and_bends(problem, options, draws, least):
    fdr, power = rates(lambda rng: problem(rng, **options), draws)
    assert fdr <= 0.12 and power >= least


def test_a_class_has_its_own_variance_in_the_rows_where_it_is_likely():
    """Each of ten regions has two classes at random, and useless columns that vary only there."""
    found = []
    for seed in range(3):
        regions = torch.eye(10)[region := torch.arange(1500) % 10]
        X = torch.column_stack([regions[:, 1:], regions.repeat(1, 6) * normal(1500, 60, seed=seed)])
        y = 2 * region + (normal(1500, seed=seed + 99) > 0)
        found += screen(X, y, task="classification", keep=[*range(9)]).p_values[9:].tolist()
    assert np.mean(np.array(found) < 0.01) < 0.03


def test_more_signals_than_the_rows_can_tell_apart(monkeypatch):
    def problem(rng):
        X, effects = rng.standard_normal((100, 1000)), rng.uniform(size=30)
        return X, X[:, :30] @ effects + 0.8 * rng.standard_normal(100), np.arange(1000) < 30

    assert rates(problem, 15)[0] <= 0.12
    monkeypatch.setattr("knoop_torch.statistics.crt.crowding", lambda *_: 1)
    assert rates(problem, 15)[0] > 0.18
