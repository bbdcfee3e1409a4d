import weakref

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from knoop_torch import screen
from knoop_torch.data.intake import Declared, read_table
from knoop_torch.streams.batches import as_batches
from knoop_torch.streams.moments import Moments
from knoop_torch.streams.plan import Plan
from knoop_torch.streams.reading import read_stream
from knoop_torch.streams.shard import Shard
from tests.helpers import assert_finds, batches, normal, planted, run_python

TARGETS = {
    "numbers": lambda X, y: y,
    "sorted classes": lambda X, y: X[:, :4].argmax(dim=1),
    "text": lambda X, y: np.where(y > 0, "up", "down"),
    "outputs": lambda X, y: X[:, :4] + y[:, None],
}


def test_moments_match_numpy_with_a_large_mean_and_missing_cells():
    X = normal(500, 4).double() + 1e9
    X[:120, 0], X[300, 2] = torch.nan, torch.nan
    moments = Moments(4, X.device)
    for block in X.split(100):
        moments.add([block], (), None)
    observed, sums = moments.totals()
    centred = np.nan_to_num(X.numpy() - np.nanmean(X.numpy(), axis=0))
    found = moments.centred(sums / observed, (), sums[:0])
    np.testing.assert_allclose(found, centred.T @ centred, atol=1e-3)


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.parametrize(("rows", "statistic"), [(3000, "auto"), (21_000, "reweighted")])
def test_a_stream_gives_what_the_same_rows_give_in_memory(kind, rows, statistic):
    X, y = planted(rows)
    order = X[:, :4].argmax(dim=1).argsort()
    X, y = X[order], TARGETS[kind](X[order], y[order])
    streamed, whole = (
        screen(*data, statistic=statistic) for data in ([iter(batches(X, y))], (X, y))
    )
    assert_finds(streamed)
    assert streamed.task == whole.task and streamed.mask.equal(whole.mask)
    torch.testing.assert_close(streamed.scores, whole.scores, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("rows", "columns"), [(100, 20), (60, 3000), (2000, 20)])
def test_shuffling_changes_nothing_and_spares_the_global_generator(rows, columns):
    data, state = TensorDataset(*planted(rows, columns, signals=2)), torch.get_rng_state()
    first, second = screen(DataLoader(data, 32)), screen(DataLoader(data, 50, shuffle=True))
    assert_finds(first, [0, 1])
    assert first.q_values.equal(second.q_values) and torch.get_rng_state().equal(state)


def test_a_loader_may_reuse_its_buffer():
    X, y = planted(640)

    def reusing():
        buffers = X[:64].clone(), y[:64].double()
        for batch in batches(X, y):
            yield [buffer.copy_(part) for buffer, part in zip(buffers, batch, strict=True)]

    assert screen(reusing()).q_values.equal(screen(batches(X, y)).q_values)


def test_a_long_stream_holds_on_to_no_rows():
    def table(seed):
        return read_table(*planted(10_000, 100, seed=seed), "auto", Declared())

    shard, seen = Shard(Plan("auto", 8, 0, False, True, lambda *size: None), table(0)), []
    for seed in range(6):
        shard.add(block := table(seed))
        seen.append(weakref.ref(block.values))
    assert (
        shard.finish().n_rows == 60_000
        and not shard.rows
        and not any(r() is not None for r in seen[:-1])
    )


@pytest.mark.parametrize(
    "options", [{"top_k": "cv"}, {"top_k": "auto"}, {"sampler": torch.randn_like}]
)
def test_work_that_needs_rows_takes_a_bounded_seeded_sample(options):
    stream = batches(*planted(30_000, 6), size=999)
    with pytest.warns(UserWarning, match="sample of 20,000 of the stream's 30,000 rows"):
        first, second = screen(stream, **options), screen(stream, **options)
    assert_finds(first)
    assert first.scores.equal(second.scores)


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        ([], "no rows"),
        (TensorDataset(*planted()), "DataLoader"),
        ([{"x": torch.ones(9, 2)}], "unpack"),
        ([planted(), planted(columns=5)], "other columns"),
        ([planted(), (torch.full((3, 20), torch.inf), torch.ones(3))], "infinite"),
        (batches(normal(999, 3), torch.ones(999)), "constant"),
    ],
)
def test_bad_streams(stream, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        screen(stream)


def test_two_real_processes(tmp_path):
    assert run_python("-m", "tests.programs.two_ranks", tmp_path).count("rank done") == 2


@pytest.mark.parametrize("rule", [{}, {"top_k": 4}, {"top_k": "cv"}, {"top_k": "auto"}], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "reweighted"},
        {"statistic": "ridgeless"},
        {"test": "paper"},
        {"covariance": torch.eye(8)},
    ],
    ids=["reweighted", "ridgeless", "paper", "covariance"],
)
def test_a_long_stream_takes_every_rule_and_linear_statistic(rule, options):
    assert screen(batches(*planted(21_000, 8), size=3000), **rule, **options).mask[:4].all()


@pytest.mark.parametrize(("weighted", "share"), [(False, 0.2), (True, 0.1)])
def test_a_sample_favours_a_rare_class_only_without_weights(weighted, share):
    X, y = normal(40_000, 2), (torch.arange(40_000) % 10 == 0).long()
    carried = [{"sample_weight": 1 + 8 * y}] if weighted else []
    plan = Plan("auto", 8, 0, True, True, lambda *_: None, balanced=True)
    sample = read_stream(as_batches([(X, y, *carried)], Declared()), plan, None).table
    # Four standard errors of a share in a sample of 20,000.
    assert sample.target.values.mean() == pytest.approx(share, abs=0.01)
