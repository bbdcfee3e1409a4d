import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse

from benchmarks.common import problems
from benchmarks.common.counting import counting, holding
from knoop_torch import Screening, screen, screen_each
from knoop_torch.knockoffs import copies, groups
from knoop_torch.models import terms
from knoop_torch.runtime.factorisations import inverse_factor
from knoop_torch.runtime.sharing import once, sharing
from knoop_torch.selection import default
from tests.helpers import autoregressive, average, batches, false_share, normal, route

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def linear(rows=300, width=40, targets=4, size=0.4, correlation=0.5, seed=0):
    """Target t depends on the columns t, t + 8 and t + 16."""
    X = (
        normal(rows, width, seed=seed)
        @ torch.linalg.cholesky(autoregressive(width, correlation)).T.float()
    )
    signal = X[:, :targets] - X[:, 8 : 8 + targets] + X[:, 16 : 16 + targets]
    return X, size * signal + normal(rows, targets, seed=seed + 1)


def spying(module, name):
    return patch.object(module, name, wraps=getattr(module, name))


def assert_agree(found, expected, tolerance=0.05):
    assert (found.task, found.notes, found.left_out) == (
        expected.task, expected.notes, expected.left_out,
    )  # fmt: skip
    assert found.groups.equal(expected.groups) and found.mask.equal(expected.mask)
    logs = [(result.p_values + 1e-12).log() for result in (found, expected)]
    apart = ~torch.isclose(*logs, atol=tolerance, rtol=tolerance / 10)
    # A batch seeks no controls for groups that are far from being selected.
    assert not apart[expected.q_values < 0.5].any() and apart.float().mean() < 0.2


def rare(X):
    return torch.cat([X[:, :20], (X[:, 20:] > 2).float()], dim=1)


CASES = {
    "numbers": lambda X, Y: (X, Y, {}),
    "two classes": lambda X, Y: (X, Y > 0, {}),
    "heavy tails": lambda X, Y: (X, Y + 0.3 * normal(*Y.shape, seed=5) ** 3, {}),
    "rare columns": lambda X, Y: (rare(X), Y, {}),
    "covariates": lambda X, Y: (torch.cat([X, 2 * X[:, 8:9]], 1), Y, {"keep": [8, 30]}),
    "groups": lambda X, Y: (X, Y, {"groups": [at // 2 if at < 30 else -1 for at in range(40)]}),
    "classes in groups": lambda X, Y: (X, Y > 0, {"groups": [at // 4 for at in range(40)]}),
    "gaps in X": lambda X, Y: (X.where(normal(*X.shape, seed=7) < 2, torch.nan), Y, {}),
    "gaps in Y": lambda X, Y: (X, Y.where(normal(300, 2, seed=7).repeat(1, 2) < 1, torch.nan), {}),
    "wide": lambda X, Y: (torch.cat([X, normal(300, 800, seed=3)], dim=1), Y, {}),
    "sparse": lambda X, Y: (rare(X).to_sparse(), Y, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_batch_has_the_p_values_of_a_loop(case):
    X, Y, options = CASES[case](*linear())
    with spying(default, "by_default") as alone:
        found = screen_each(X, Y, **options)
    assert alone.call_count <= 1
    for result, y in zip(found.values(), Y.T, strict=True):
        expected = screen(X, y, **options)
        assert_agree(result, expected, 0.3 if case == "wide" else 0.05)
        assert result.ranking[0] == expected.ranking[0]


def test_a_batch_controls_for_relatives_as_a_loop_does():
    draws = [problems.relatives(np.random.default_rng(1), 1000, curve) for curve in (0.05, 0.07)]
    X, Y = draws[0][0], np.stack([y for _, y, _ in draws], axis=1)
    with spying(default, "by_default") as alone:
        found = screen_each(X, Y)
    assert not alone.called
    with patch("knoop_torch.statistics.controls.TURNS", 0):
        uncontrolled = screen_each(X, Y)
    for name, y in zip(found, Y.T, strict=True):
        assert_agree(found[name], screen(X, y))
        assert (found[name].p_values / uncontrolled[name].p_values).nan_to_num().max() > 5


def test_whatever_bends_gets_the_whole_search():
    X, noise = normal(800, 60), normal(800, seed=1)
    lines = X[:, :8].sum(dim=1)
    targets = {
        "product": X[:, 40] * X[:, 50] + 2 * noise,
        "triple": lines + 1.2 * X[:, 0] * X[:, 1] * X[:, 2] + 2 * noise,
        "V": X[:, 30].abs() + noise,
        "step": lines + 2 * (X[:, 3] > 1) + noise,
        "gated line": lines + X[:, 3] * (X[:, 45] > 0.7) + noise,
        "link": (lines / 2).tanh() + 0.2 * noise,
        "classes": X[:, 10] * X[:, 11] + 0.5 * noise > 0,
    }
    for name, result in screen_each(X, targets).items():
        assert route(result) == "nonlinear", name
        assert_agree(result, screen(X, targets[name]))


def test_substitutes_and_idle_levels_get_the_whole_search():
    Z = normal(150, 12, seed=4)
    substitutes = torch.cat([Z[:, 4:5] + 0.62 * Z[:, :4], Z[:, 5:]], dim=1)
    shared = 0.3 * substitutes[:, :4].sum(1, True) + 1.3 * normal(150, 6, seed=13)
    dummies = torch.cat([Z, torch.eye(10)[torch.arange(150) % 10]], dim=1)
    one_level = normal(150, 2, seed=1) + torch.stack([3 * dummies[:, 15], Z[:, 0]], dim=1)
    for X, Y in ((substitutes, shared), (dummies, one_level)):
        found, loop = screen_each(X, Y), [screen(X, y) for y in Y.T]
        assert len({tuple(result.groups.tolist()) for result in loop}) > 1
        for result, expected in zip(found.values(), loop, strict=True):
            assert_agree(result, expected)


def test_classes_that_a_fit_separates_get_the_whole_search():
    X, y = normal(300, 100), torch.arange(300) < 45
    X[:, :12] += 2.5 * y[:, None]
    found = screen_each(X, y)["1"]
    assert found.mask[:12].sum() > 2
    assert_agree(found, screen(X, y))


def test_each_target_holds_its_fdr_and_has_power():
    X = linear(300, 60, correlation=0.6)[0]
    chosen = normal(120, 60, seed=2).argsort()[:, :6]
    Y = 0.35 * X[:, chosen].sum(dim=2) + normal(300, 120, seed=3)
    Y[:, 80:] = Y[:, 80:].sign()
    found = [*screen_each(X, Y, fdr=0.2).values()]
    assert average([false_share(r, at) for r, at in zip(found, chosen, strict=True)]) < 0.2
    assert average([r.mask[at].float().mean() for r, at in zip(found, chosen, strict=True)]) > 0.8


def test_a_result_does_not_depend_on_its_fellows():
    X, Y = linear(width=900, targets=6)
    Y[:, 5] += 0.2 * X[:, 100:200:3].sum(dim=1)
    together = screen_each(X, Y)
    assert_agree(screen_each(X, Y[:, [1, 0]])["y1"], together["y0"], 1e-3)


def test_targets_may_differ_in_kind():
    X, Y = linear(size=1)
    frame = pd.DataFrame(X.numpy()).add_prefix("g")
    y = pd.Series(Y[:, 0].numpy())
    times = np.rec.fromarrays([np.arange(300) % 4 > 0, np.exp(y)], names="event,time")
    targets = {
        "amount": y,
        "answer": (y > 0).map({True: "yes", False: "no"}).mask(y.index < 20),
        "kind": pd.qcut(y, 3, ["a", "b", "c"]).astype(str),
        "grade": pd.qcut(y, 4, ["low", "fair", "high", "top"]),
    }
    for given in (pd.DataFrame(targets), targets | {"survival": times, "pair": Y[:, :2]}):
        found = screen_each(frame, given)
        assert list(found) == list(given)
        for name, result in found.items():
            assert_agree(result, screen(frame, given[name]))
    assert [*screen_each(frame, times)] == ["y"]


@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "reweighted", "draws": 2},
        {"statistic": "ridgeless", "covariance": autoregressive(40, 0.5)},
        {"statistic": "reweighted", "keep": [3]},
        {"statistic": lambda design, y: design.mul_(y[:, None, None]).sum(dim=0).abs()},
        {"clusters": torch.arange(300) % 50},
        {"sample_weight": torch.arange(300) % 3},
        {"top_k": "cv"},
    ],
)
def test_other_methods_give_what_a_loop_does(options):
    X, Y = linear(targets=3, size=0.8)
    for result, y in zip(screen_each(X, Y, **options).values(), Y.T, strict=True):
        assert_agree(result, screen(X, y, **options), 1e-3)


def test_the_work_on_x_is_done_once():
    X, Y = linear()
    Y[:, 2:] += X[:, 30:32] ** 2
    with spying(terms, "ranks") as ranked, spying(groups, "linked_sets") as grouped:
        screen_each(X, Y)
    assert ranked.call_count == grouped.call_count == 1
    with spying(copies, "estimated_model") as fitted, spying(copies, "gaussian_copies") as drawn:
        screen_each(X, Y, statistic="reweighted")
    assert fitted.call_count == drawn.call_count == 1


def test_the_operations_for_a_further_target_are_few():
    X = normal(200, 30)
    Y = X[:, :3] @ normal(3, 40, seed=1).sign() + normal(200, 40, seed=2)
    with patch("knoop_torch.runtime.memory.WITH_CACHED_BLOCKS", set()), counting() as counts:
        screen_each(X, Y)
    with counting() as one:
        screen(X, Y[:, 0])
    assert counts["operations"] < 6 * one["operations"]


def test_the_working_memory_does_not_grow_with_the_targets():
    X, peaks = normal(200, 30), []
    for count in (6, 18):
        Y = X[:, :3] @ normal(3, 6, seed=1).sign() + normal(200, 6, seed=2)
        Y = Y.repeat(1, count // 6)
        with patch("knoop_torch.selection.batched._IN_CACHE", 1), holding() as sizes:
            screen_each(X, Y)
        peaks.append(sizes["most"])
    assert peaks[1] < 1.15 * peaks[0]


def test_one_column_of_classes_gives_each_against_the_rest():
    X = normal(400, 12)
    names = pd.Series(np.array(["B", "NK", "T"])[X[:, :3].argmax(dim=1)]).mask(
        lambda y: y.index < 9
    )
    found = screen_each(X, names)
    assert list(found) == ["B", "NK", "T"]
    for at, (name, result) in enumerate(found.items()):
        assert result.ranking[0] == at
        assert_agree(result, screen(X, (names == name).astype(float).mask(names.isna())))
    codes = X[:, :3].argmax(dim=1)
    assert [*screen_each(X, codes)] == [*screen_each(batches(X, codes))] == ["0", "1", "2"]
    assert [*screen_each(X, codes, task="regression")] == ["y"]
    assert [*screen_each(X, pd.Series(X[:, 0].numpy(), name="dose"))] == ["dose"]


def test_every_container_gives_the_same(tmp_path):
    X, Y = linear(targets=2, size=1)
    expected, array = screen_each(X, Y), Y.numpy()
    names = {"y0": array[:, 0], "y1": array[:, 1]}
    for given in (array, array.tolist(), sparse.csr_matrix(array), pl.DataFrame(names), names):
        for name, result in screen_each(X, given).items():
            assert_agree(result, expected[name])
    for name, result in screen_each(iter(batches(X, Y))).items():
        assert_agree(result, expected[name])
    expected["y1"].save(tmp_path / "y1.json")
    assert_agree(Screening.load(tmp_path / "y1.json"), expected["y1"], 0)
    assert not expected["y0"].scores.is_inference()


def test_a_long_stream_gives_a_sample_and_says_so():
    X, Y = linear(900, targets=2)
    with patch("knoop_torch.streams.sampling._MOST_ROWS", 400):
        result = screen_each(batches(X, Y))["y1"]
    assert "sample of 400 of the stream's 900 rows" in result.notes[0] and result.mask[[1, 9]].all()


def test_a_target_that_fails_is_named_and_the_others_are_kept():
    X, Y = linear(size=1)
    frame = pd.DataFrame(Y.numpy(), columns=[*"abcd"]).assign(
        flat=1, empty=np.nan, wild=np.inf, same=2, covariate=X[:, 39].numpy()
    )
    with pytest.warns(UserWarning) as caught:
        found = screen_each(
            X, frame[["flat", *"ab", "empty", "wild", "same", "covariate"]], keep=39
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert list(found) == ["a", "b"] and found["b"].mask[[1, 9, 17]].all()
    for part in (
        "'flat', 'same': The target",
        "'empty': Too few",
        "'wild': y holds",
        "explain all",
    ):
        assert part in said


def test_an_error_in_the_users_code_loses_no_other_target():
    X, Y = linear(targets=2, size=1)

    def statistic(design, y):
        return (design * y[:, None, None]).sum(dim=0).abs() * {False: 1}[len(y.unique()) == 2]

    with pytest.warns(UserWarning, match=r"Could not screen 'b': KeyError\(True\)"):
        assert [*screen_each(X, {"a": Y[:, 0], "b": Y[:, 1] > 0}, statistic=statistic)] == ["a"]


def test_each_kind_of_note_is_one_warning():
    X, Y = normal(100, 20), normal(100, 8, seed=1)
    X[0, 0], Y[:, 0] = torch.nan, X[:, 5]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        screen_each(X, Y, fdr=0.01)
    said = [str(warning.message) for warning in caught]
    assert len(said) == 3 and said[0].startswith("Screening filled 1 missing cell")
    assert said[1].startswith("For 'y0': X seems to hold a copy of y") and "'y7'" in said[2]


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda X, Y: screen_each(X, Y, fdrr=0.1), TypeError, "Did you mean 'fdr'"),
        (lambda X, Y: screen_each(X, Y, fdr=2), ValueError, "between 0 and 1"),
        (lambda X, Y: screen_each(X, Y[1:]), ValueError, "lengths must match"),
        (lambda X, Y: screen_each(X / 0, Y), ValueError, "infinite values"),
        (lambda X, Y: screen_each(X, Y[:, :0]), ValueError, "no targets"),
        (lambda X, Y: screen_each(X, Y[..., None]), ValueError, "rows, targets"),
        (lambda X, Y: screen_each(X, "price"), TypeError, "not a name"),
        (lambda X, Y: screen_each(X), TypeError, "y is missing"),
        (lambda X, Y: screen_each(X, {1: Y[:, 0], "1": Y[:, 1]}), ValueError, "named '1'"),
    ],
)
def test_bad_input_is_refused(call, error, cause):
    with pytest.raises(error, match=cause):
        call(*linear())


def test_shared_work_is_reused_only_for_equal_arguments_and_only_within():
    calls, values = [], normal(5)
    taken = once(lambda values, at: calls.append(at) or values[at])
    with sharing(values):
        for at in ([0, 1], [0, 1], [2, 3], [0, 1]):
            assert taken(values, torch.tensor(at)).equal(values[at])
        taken(values.clone(), torch.tensor([0, 1]))
    taken(values, torch.tensor([0, 1]))
    assert len(calls) == 4


def test_a_batch_of_inverse_factors_matches_the_dense_inverse():
    A = normal(3, 151, 200, dtype=torch.float64)
    root = inverse_factor(A @ A.mT)
    torch.testing.assert_close(root.mT @ root, (A @ A.mT).inverse())
    assert root.equal(root.tril())
