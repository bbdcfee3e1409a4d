import re
import warnings

import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score

from knoop_torch import Screening, screen
from knoop_torch.models import held_out
from knoop_torch.models.perceptrons import Fold
from knoop_torch.selection.size import HeldOut, Scored
from tests.helpers import average, batches, curved, normal, planted


def printed_scores(result):
    """The selection's score and the best one, as the user reads them."""
    found = re.search(r"held-out \S+ (?:about )?(\S+), and at best (\S+)", repr(result))
    return float(found[1]), float(found[2])


def diffuse(rows=300, columns=300):
    """Five hidden factors drive y, and each column shows a little of one."""
    factors = normal(rows, 5, seed=2)
    X = 0.3 * factors.repeat(1, columns // 5) + normal(rows, columns)
    return X, factors.sum(dim=1) + normal(rows, seed=1)


@pytest.mark.parametrize(
    ("scores", "error", "signals", "size"),
    [
        ((0.2, 0.495, 0.5, 0.4), 0.01, 0, 2),
        ((0.2, 0.495, 0.5, 0.4), 0.001, 0, 4),
        ((0.2, 0.495, 0.5, 0.4), 0.01, 3, 4),
        ((0.2, 0.495, 0.5, 0.4), 0.01, 8, 4),
        ((0.2, 0.45, 0.5, 0.4), 0.1, 0, 4),
        ((0.0, 0.01, 0.02, 0.0), 0.02, 0, 1),
    ],
)
def test_the_size_is_the_smallest_that_is_as_good_as_the_best(scores, error, signals, size):
    assert HeldOut("R2", (0, 1, 2, 4, 8), (0, *scores), (error,) * 5, signals).size == size


@pytest.mark.parametrize("problem", [planted, curved])
@pytest.mark.parametrize("target", [lambda y: y, lambda y: y > 0, lambda y: y.round().clamp(-1, 1)])
def test_it_keeps_the_signals_and_nothing_else(problem, target):
    X, y = problem(700, 30)
    result = screen(X, target(y), top_k="auto")
    assert result.indices.tolist() == [0, 1, 2, 3]
    assert result.select(fdr=0.1).select(top_k="auto").mask.equal(result.mask)


def test_the_score_is_close_to_the_best_possible():
    own, best = printed_scores(screen(*planted(1000, 20, noise=2), top_k="auto"))
    # Half of the variance is noise, and 800 rows measure that share to within 0.025.
    assert own == pytest.approx(0.5, abs=0.075) and own <= best


def test_it_keeps_everything_if_everything_helps():
    assert screen(*planted(600, 12, signals=12), top_k="auto").mask.all()


def test_a_dense_signal_is_kept_whole_on_every_draw():
    for seed in range(4):
        X = normal(900, 150, seed=seed)
        y = (X @ normal(150, 4, seed=seed + 9) / 6 + normal(900, 4, seed=seed + 19)).argmax(dim=1)
        result = screen(X, y, top_k="auto", seed=seed)
        assert result._findings.held_out.dense and result.mask.all()


@pytest.mark.parametrize("width", [5, 40])
def test_the_ridge_regressions_match_a_dense_solve(width):
    X, y, weights = normal(30, 40), normal(30, 2, seed=1), normal(30, seed=2).abs()
    fold = Fold(torch.arange(20), torch.arange(20, 30), torch.arange(40).flip(0), [width])
    guess = weights[:20] @ y[:20] / weights[:20].sum()
    found = held_out.ridge_outputs(X, y, fold, width, guess, weights)
    for outputs, penalty in zip(found, held_out._PENALTIES, strict=True):
        model = Ridge(20 * penalty).fit(X.flip(1)[:20, :width], y[:20], weights[:20].numpy())
        assert outputs.T.numpy() == pytest.approx(model.predict(X.flip(1)[20:, :width]), abs=2e-3)


def test_nothing_leaks_and_noise_is_called_noise():
    # Ranked once on all rows, the best few of 300 noise columns would seem to explain half of y.
    scores = []
    for seed in range(4):
        with pytest.warns(UserWarning, match="Nothing predicts y"):
            result = screen(normal(80, 300, seed=seed), normal(80, seed=seed + 9), top_k="auto")
        assert result.mask.any()
        scores.append(result._findings.held_out.score(9))
    assert average(scores) <= 0


def test_a_relation_too_weak_for_the_held_out_rows_is_not_denied():
    X = normal(20_000, 5)
    with pytest.warns(UserWarning, match="related to y, but only weakly"):
        result = screen(X, 0.04 * X[:, 0] + normal(20_000, seed=1), top_k="auto")
    assert result.mask[0]


@pytest.mark.filterwarnings("ignore:Screening left out")
def test_a_category_counts_as_one_feature_and_a_constant_as_none():
    X, y = planted(500, 8, signals=2)
    level = (X[:, 7].abs() * 1000).long() % 6
    table = pd.DataFrame(X[:, :7].numpy()).add_prefix("c").assign(flat=1, kind=level.numpy())
    table["kind"] = table["kind"].astype("category")
    result = screen(table, torch.stack([y, 1.0 * (level % 2)], dim=1), top_k="auto")
    assert (
        result.selected_names == ["c0", "c1", "kind"] and result._findings.held_out.sizes[-1] == 8
    )


@pytest.mark.parametrize(
    "options", [{"statistic": "reweighted"}, {"test": "paper"}, {"covariance": torch.eye(20)}]
)
def test_it_goes_with_other_methods(options):
    assert screen(*planted(300), top_k="auto", **options).indices.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_needs_no_gradients_from_the_caller_and_no_global_generator(mode):
    state = torch.get_rng_state()
    with mode():
        assert screen(batches(*curved(500, 8)), top_k="auto").indices.tolist() == [0, 1, 2, 3]
    assert torch.get_rng_state().equal(state)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("columns", [1, 3, 40])
@pytest.mark.parametrize("y", [torch.arange(10.0) ** 1.5, torch.arange(10) == 0])
def test_it_is_never_empty_on_the_smallest_tables(columns, y):
    assert screen(normal(10, columns), y, top_k="auto").mask.any()


def test_what_it_cannot_do_gets_a_remedy():
    with pytest.raises(ValueError, match=r"needs 10.*Pass a number"):
        screen(*planted(8), top_k="auto")
    with pytest.raises(ValueError, match=r"needs the data: call screen"):
        screen(*planted()).select(top_k="auto")


def test_a_mask_that_loses_signal_warns_with_both_scores(tmp_path):
    with pytest.warns(UserWarning, match='top_k="auto"') as caught:
        result = screen(*diffuse())
    own, best = printed_scores(result)
    assert best > own + 0.1 and all(f"{s:.3f}" in str(caught[0].message) for s in (own, best))
    result.save(tmp_path / "r.json")
    assert printed_scores(Screening.load(tmp_path / "r.json").select(top_k="auto"))[0] > own + 0.1


def test_the_warning_scores_the_mask_itself(tmp_path):
    # The mask holds one cause with its seven near copies, which do not lead the ranking.
    X, y = diffuse(400, 300)
    strong = normal(400, 1, seed=5)
    X, y = torch.cat([strong + 0.01 * normal(400, 8, seed=6), X], dim=1), y + 2 * strong[:, 0]
    with pytest.warns(UserWarning, match="selection at fdr=0.001 loses signal") as caught:
        result = screen(X, y, fdr=0.001)
    own, mask = printed_scores(result)[0], result.mask
    reference = cross_val_score(Ridge(), X[:, mask].numpy(), y.numpy()).mean()
    assert own == pytest.approx(reference, abs=0.05) and f"is {own:.3f} with" in str(caught[0])
    assert result._findings.held_out.selection.features == tuple(result.indices.tolist())
    result.save(tmp_path / "r.json")
    assert Screening.load(tmp_path / "r.json").notes == result.notes


def test_a_mask_is_not_given_the_score_of_other_features():
    scored = Scored((0, 2, 3), 0.45, 0.01)
    held_out = HeldOut("R2", (0, 1, 2, 4), (0, 0.2, 0.4, 0.5), (0.02,) * 4, 4, selection=scored)
    asked, leading, other = torch.tensor([[1, 0, 1, 1], [1, 1, 0, 0], [1, 0, 0, 1]]).bool()
    assert held_out.of(asked, torch.arange(4))[:3] == (0.45, 0.01, True)
    assert held_out.of(leading, torch.arange(4))[:3] == (0.4, 0.02, True)
    assert not held_out.of(other, torch.arange(4)).measured


def test_a_mask_that_loses_nothing_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = screen(*curved(800, 80), top_k="auto").select(fdr=0.1)
    own, best = printed_scores(result)
    assert own > best - 0.03


def test_a_quick_screening_leaves_the_score_to_auto():
    with pytest.warns(UserWarning, match='No feature.*top_k="auto"'):
        result = screen(normal(100, 10), normal(100, seed=1))
    assert "held-out R2" not in repr(result)
