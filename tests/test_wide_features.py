"""Features that are whole slices or category codes, names for arrays, and several inputs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import structured
from knoop_torch import screen
from knoop_torch.data.slices import described
from knoop_torch.models.components import Components
from knoop_torch.models.target_encoding import ordered_means
from knoop_torch.sklearn import KnoopSelector
from tests.helpers import average, batches, normal, planted


def drawn(name, seed=0, **options):
    return structured.PROBLEMS[name](np.random.default_rng(seed), **options)


@pytest.mark.parametrize(
    "name",
    ["windows", "channels, level", "channels, contrast", "tokens, 70% shared", "codes, 50 levels",
     "related codes, 500 levels"],
)  # fmt: skip
def test_the_signals_are_found_and_the_others_get_uniform_p_values(name):
    power, nulls = [], []
    for seed in range(10):
        X, y, truth, options = drawn(name, seed)
        result = screen(X, y, seed=seed, **options)
        power.append(average(result.mask[truth]))
        nulls += result.p_values[~truth].tolist()
    assert average(power) >= 0.9 and average(np.array(nulls) < 0.05) <= 0.11


def test_target_means_of_noise_have_honest_scores():
    # Means from all other rows, or from other folds, put a sixth of these p-values below 0.05.
    found = []
    for seed in range(5):
        X = torch.randint(300, (1500, 60), generator=torch.Generator().manual_seed(seed))
        with warnings.catch_warnings(action="ignore"):
            found += screen(X, normal(1500, seed=seed), categorical=range(60)).p_values.tolist()
    assert 0.01 <= average(np.array(found) < 0.05) <= 0.09


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("how", ["copies", "clusters"])
def test_rows_that_belong_together_do_not_vouch_for_their_codes(how):
    unit = torch.arange(2400) % 600
    codes = torch.randint(400, (600, 8), generator=torch.Generator().manual_seed(0))[unit]
    X, noise = torch.cat([normal(600, 3)[unit], codes], dim=1), normal(600, seed=1)[unit]
    y = X[:, 0] + noise + (how == "clusters") * 0.3 * normal(2400, seed=2)
    result = screen(X, y, categorical=range(3, 11), clusters=unit if how == "clusters" else None)
    assert result.mask[0] and result.mask[3:].sum() <= 1


def test_ordered_means_match_a_loop():
    codes = torch.randint(-1, 6, (2, 90), generator=torch.Generator().manual_seed(0))
    targets = 3 * normal(1, 2, 7, seed=1)[:, [[0], [1]], codes] + normal(1, 2, 90)
    means = ordered_means(codes, targets, torch.arange(90).split(10))[0]
    for own, y, found in zip(codes, targets[0], means, strict=True):
        y, penalties = y - y[own >= 0].mean(), []
        for row in range(90):
            earlier = y[: row // 10 * 10][(own[: row // 10 * 10] == own[row]) & (own[row] >= 0)]
            if len(earlier):
                penalties.append(float(earlier.sum() / found[row]) - len(earlier))
            else:
                assert found[row] == 0
        # One penalty explains every row: about the noise's variance over the effects', 1 / 9.
        assert max(penalties) - min(penalties) < 0.01 and 0.05 < penalties[0] < 0.6


def test_the_summaries_match_numpy():
    slices = normal(7, 3, 12, 20, dtype=torch.float64)
    summaries, pooled, bands = described(slices, (12, 20))
    values = slices.numpy().reshape(7, 3, -1)
    peak = np.abs(values - values.mean(axis=2, keepdims=True)).max(axis=2)
    assert summaries.numpy() == pytest.approx(np.stack([values.mean(2), values.std(2), peak], 2))
    assert pooled.shape[2] <= 128 and pooled.mean(2).numpy() == pytest.approx(
        values.mean(2), abs=0.1
    )
    power = np.abs(np.fft.rfft2(slices.numpy(), norm="forward")) ** 2
    assert bands.square().sum(2).numpy() == pytest.approx(power.sum(axis=(2, 3)) - power[..., 0, 0])
    waves = torch.sin(torch.arange(64) * torch.tensor([[0.2], [0.8], [2.5]]))[:, None]
    assert (described(waves, (64,))[2].argmax(dim=2).diff(dim=0) > 0).all()


def test_components_are_those_of_an_svd_and_stop_at_the_rank():
    vectors = normal(2, 6, 4) @ normal(2, 4, 50, seed=1)
    found, axes = Components.of(vectors, [0, 1]), torch.linalg.svd(vectors.double()).Vh
    assert found.ranks == [4, 4] and not found.values[:, 4:].any()
    assert (found.values[:, :4] * axes[:, :4]).sum(2).abs().numpy() == pytest.approx(
        50**0.5, rel=1e-3
    )


def test_the_layout_and_the_container_do_not_matter():
    X, y, truth, _ = drawn("channels, contrast", rows=600, width=8, signals=2)
    X[:, :2] *= 1 + 0.6 * y[:, None, None, None]
    tensors = torch.tensor(X), torch.tensor(y)
    for result in (
        screen(X, y, dim=1, top_k=2),
        screen(X * 1e25, y, dim=1, top_k=2),
        screen(X * 1e-25, y, dim=1, top_k=2),
        screen(X.transpose(0, 2, 3, 1), y, dim=-1, top_k=2),
        screen(X.reshape(600, 8, -1)[:, None], y, dim=2, top_k=2),
        screen((X * 20 + 128).clip(0, 255).astype(np.uint8), y, dim=1, top_k=2),
        screen(tensors[0].bfloat16(), y, dim=-3, top_k="auto"),
        screen(X, y, dim=1, top_k=2, statistic="reweighted"),
        screen(DataLoader(TensorDataset(*tensors), 64), dim=1, top_k=2),
    ):
        assert result.mask.tolist() == truth.tolist()


@pytest.mark.parametrize("size", [1, 2, 9])
def test_small_slices(size):
    X = normal(400, 6, size)
    assert screen(X, X[:, 2, 0] - X[:, 4, -1], dim=1, top_k=2).indices.tolist() == [2, 4]


def test_batches_may_differ_in_length():
    X, y = normal(600, 30, 5), normal(600, seed=1)
    X[..., 3] += y[:, None]
    stream = [(x[:, : 30 - 2 * at], y) for at, (x, y) in enumerate(batches(X, y))]
    assert screen(stream, dim=-1, top_k=1).indices.tolist() == [3]


def test_gaps_dead_channels_and_infinities_in_slices():
    X, y = normal(300, 4, 20), normal(300, seed=1)
    X[:, 0] += y[:, None]
    X[:, 1], X[::7, 0, 3], X[:9, 2] = 0, torch.nan, torch.nan
    with pytest.warns(UserWarning, match="filled") as caught:
        result = screen(X, y, dim=1, top_k=1)
    assert result.indices.tolist() == [0] and result.left_out == {1: "constant"}
    assert len(caught) == 2
    X[5, 3, :2] = torch.tensor([torch.inf, -torch.inf])
    with pytest.raises(ValueError, match="infinite values in column 'd'"):
        screen(X, y, dim=1, feature_names=list("abcd"))


def test_codes_give_one_selection_in_every_form():
    X, y, truth, options = drawn("codes, 500 levels")
    numbers, codes = torch.tensor(X[:, :12]).float(), torch.tensor(X[:, 12:]).long()
    frame, y = pd.DataFrame(X).add_prefix("c"), torch.tensor(y)
    words = frame.assign(**{f"c{at}": "id " + frame[f"c{at}"].astype(str) for at in range(12, 16)})
    records = [{"num": a, "cat": b, "y": c} for a, b, c in zip(numbers, codes, y, strict=True)]
    for result in (
        screen(X, y, fdr=0.01, **options),
        screen(frame, y, fdr=0.01, categorical=["c12", "c13", -2, 15]),
        screen(words, y, fdr=0.01),
        screen((numbers, codes + 2**40), y, fdr=0.01),
        screen({"num": numbers, "cat": codes}, y, fdr=0.01),
        screen(DataLoader(TensorDataset(numbers, codes, y), 256), fdr=0.01),
        screen(batches(X, y), fdr=0.01, **options),
        KnoopSelector(fdr=0.01, **options).fit(X, y.numpy()).screening_,
        named := screen(DataLoader(records, 256), fdr=0.01),
    ):
        assert result.mask.tolist() == truth.tolist()
    assert named.selected_names == ["num[0]", "num[1]", "cat[0]"]


def test_a_category_is_found_among_many_outputs():
    X, y, truth, options = drawn("codes, 500 levels")
    outputs = np.column_stack([y, normal(3000, 40)])
    assert screen(X, outputs, fdr=0.01, **options).mask.tolist() == truth.tolist()


def test_a_common_level_among_thousands_of_rare_ones():
    generator = np.random.default_rng(0)
    X = generator.zipf(1.2, (6000, 4)) % 5000
    y = 0.4 * (X[:, 1] == 2) + generator.standard_normal(6000)
    assert screen(X, y, categorical=range(4), fdr=0.01).indices.tolist() == [1]


def test_codes_that_never_repeat_are_left_out():
    X, y = planted(200, 5, 2)
    X[:, 4] = torch.arange(200.0)
    assert screen(X, y, categorical=[4]).left_out == {4: "identifier"}


def test_names_reach_the_result_and_the_other_options():
    X, y = planted(300, 5, 2)
    names = np.array(["a", "b", "c", "d", "weight"])
    X[:, 4] = X[:, 4].abs()
    for data in ((X, y), (X.to_sparse(), y), (batches(X, y),)):
        result = screen(*data, feature_names=names, keep="d", sample_weight="weight", top_k=3)
        assert result.selected_names == ["a", "b", "d"] and result.left_out == {4: "weights"}


def test_a_batch_that_can_be_read_two_ways_names_both():
    X, y = planted(200)
    codes = (3 * X[:, 5:7].abs()).long()
    with pytest.warns(UserWarning, match="taken for the rows' weights.*another input.*unpack"):
        assert len(screen([(X, codes, (y > 0).float())], top_k=1).mask) == 20
    assert len(screen([(X, codes, (y > 0).long())], top_k=1).mask) == 22


CUBE, MATRIX, TARGET = normal(50, 4, 3), normal(50, 4), normal(50, seed=1)


@pytest.mark.parametrize(
    ("X", "options", "cause"),
    [
        (CUBE, {}, "Name the axis.*dim=1"),
        (CUBE, {"dim": 0}, "axis 0 lists its rows"),
        (CUBE, {"dim": 3}, "no axis of features"),
        (CUBE, {"dim": 1.0}, "dim must be an integer"),
        (CUBE, {"dim": 1, "categorical": [0]}, "many values in each row"),
        (CUBE, {"dim": 1, "covariance": torch.eye(4)}, "cannot be combined"),
        (CUBE, {"dim": 1, "clusters": "x0"}, "one value for each row"),
        (CUBE, {"dim": 2, "feature_names": list("abcd")}, "4 names, but X has 3 features"),
        (MATRIX, {"feature_names": "abcd"}, "one name for each feature"),
        (MATRIX, {"feature_names": []}, "0 names"),
        (MATRIX, {"categorical": [4]}, "categorical has the position 4"),
        (MATRIX, {"categorical": ["age"]}, "no column 'age'"),
        (MATRIX, {"categorical": [True, False]}, "names or positions"),
        (MATRIX, {"categorical": range(4)}, "none of its codes occurs twice"),
        (pd.DataFrame(MATRIX.numpy()), {"feature_names": list("abcd")}, "has its own"),
        (pd.DataFrame(MATRIX.numpy()), {"dim": 0}, "data frame"),
        (list(CUBE), {"dim": 1}, "stack them"),
        ((MATRIX, MATRIX[:9]), {}, "differ in their number of rows"),
    ],
)
def test_misuse(X, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        screen(X, TARGET, **options)
