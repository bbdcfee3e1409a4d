import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from knoop_torch import KnoopGate, screen_model
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.streams import held
from tests.helpers import average, batches, normal, planted

pytestmark = pytest.mark.filterwarnings("ignore:No feature was selected")
X, y = planted(400, 10, 3)


def linear(weights):
    model = nn.Linear(len(weights), 1, bias=False)
    model.weight.data = torch.as_tensor(weights, dtype=torch.float32)[None]
    return model


THREE = linear([1, 1, 1] + [0] * 7)


@pytest.mark.parametrize("batch_size", [None, 400, 1300])
def test_it_matches_a_loop_over_features_and_pairs(batch_size):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 8), nn.Tanh(), nn.Linear(8, 1)).double()
    order = torch.randperm(400, generator=make_generator(0, "pairs", torch.device("cpu")))
    rows, targets, rises = X[order].double(), y[order], []
    for feature in range(10):
        changed = rows.clone()
        changed[:, feature] = rows[:, feature].flip(0)
        with torch.no_grad():
            each = (model(changed)[:, 0] - targets) ** 2 - (model(rows)[:, 0] - targets) ** 2
        rises.append([float(each[at] + each[399 - at]) for at in range(200)])
    result, rises = screen_model(model, X, y, batch_size=batch_size), np.array(rises)
    assert result.scores.numpy() == pytest.approx(rises.sum(axis=1) / 400)
    assert result.p_values.numpy() == pytest.approx(
        norm.sf(rises.sum(1) / (rises**2).sum(1) ** 0.5)
    )


def test_features_that_the_model_uses_in_vain_keep_the_fdr():
    shares, small = [], []
    for seed in range(60):
        rows, target = planted(300, 40, 4, seed)
        rows[:, 30:] = rows[:, 30:].exp() * (rows[:, 30:] > 1)
        model = linear(torch.cat([torch.ones(4), 0.15 * normal(36, seed=seed + 99)]))
        result = screen_model(model, rows, target, seed=seed)
        assert result.mask[:4].all()
        shares.append(result.mask[4:].sum() / result.mask.sum())
        small += (result.p_values[4:] < 0.05).tolist()
    assert average(shares) <= 0.12 and 0.03 <= average(small) <= 0.065


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_is_about_the_model_and_not_about_y(dtype):
    twins = torch.cat([X[:, :5], X[:, :5]], dim=1)
    result = screen_model(linear([1, 0, 0, 0, 0, 0, 1, 0, 0, 0]).to(dtype), twins, y)
    assert result.indices.tolist() == [0, 6] and (result.p_values[~result.mask] == 1).all()
    assert "not what y depends on" in repr(pickle.loads(pickle.dumps(result)))


def test_every_form_of_the_data():
    class Two(nn.Module):
        def forward(self, first, second):
            return first[:, :2].sum(dim=1) + second[:, 0]

    records = [
        {"second": row[2:], "first": row[:2], "label": t} for row, t in zip(X, y, strict=True)
    ]
    order, names = y.argsort(), list("abcdefghij")
    for result in (
        screen_model(THREE, X.double().numpy(), y.numpy()[:, None]),
        screen_model(THREE, DataLoader(TensorDataset(X[order], y[order]), 2)),
        screen_model(torch.jit.script(THREE), batches(X, y), batch_size=7),
        screen_model(lambda x: x[:, :3].sum(dim=1), X, y),
        screen_model(Two(), (X[:, :2], X[:, 2:]), y),
        screen_model(Two(), DataLoader(TensorDataset(X[:, :2], X[:, 2:], y), 64)),
        framed := screen_model(THREE, pd.DataFrame(X.numpy(), columns=names), pd.Series(y.numpy())),
        named := screen_model(THREE, X, y, feature_names=names),
    ):
        assert result.indices.tolist() == [0, 1, 2]
    assert framed.selected_names == named.selected_names == ["a", "b", "c"]
    found = screen_model(Two(), DataLoader(records, 64)).selected_names
    assert found == ["second[0]", "first[0]", "first[1]"]


def test_the_usual_losses_and_ones_own():
    classes = nn.Linear(10, 3, bias=False)
    classes.weight.data = 3 * torch.eye(3, 10)
    for model, target, loss, task in (
        (THREE, y > 0, None, "classification"),
        (THREE, (y > 0).float(), None, "classification"),
        (THREE, y.round().long(), None, "regression"),
        (classes, X[:, :3].argmax(dim=1), None, "classification"),
        (classes, X[:, :3].argmax(dim=1).masked_fill(y > 2, -100), None, "classification"),
        (classes, 3 * X[:, :3], None, "regression"),
        (classes, X[:, :3].argmax(dim=1), nn.CrossEntropyLoss(reduction="none"), "classification"),
        (lambda x: {"out": THREE(x)}, y, lambda out, y: (out["out"][:, 0] - y).abs(), "regression"),
    ):
        result = screen_model(model, X, target, loss=loss)
        assert result.indices.tolist() == [0, 1, 2] and result.task == task
    with pytest.warns(UserWarning, match="dropped 100 rows"):
        result = screen_model(THREE, X, y.where(torch.arange(400) % 4 > 0, torch.nan))
    assert result.indices.tolist() == [0, 1, 2]


def test_groups_are_exchanged_together():
    model, rows = linear([1, 0, 0, 0, 1, -1]), X[:, [0, 1, 2, 3, 1, 1]]
    result = screen_model(model, rows, y, groups=list("aabcdd"))
    assert result.indices.tolist() == [0, 1] and result.groups[4] == result.groups[5]


def read(features):
    return features.mean(dim=(2, 3))[:, [1, 4]].sum(dim=1)


class Residual(nn.Module):
    """Has in-place steps, running statistics and dropout. Its head reads channels 1 and 4."""

    def __init__(self, unseen=False):
        super().__init__()
        torch.manual_seed(0)
        self.stem, self.unseen = nn.Sequential(nn.Conv2d(3, 6, 1), nn.BatchNorm2d(6)), unseen
        self.branch, self.bend, self.mixed = nn.Conv2d(6, 6, 1), nn.ReLU(True), nn.Identity()
        self.drop = nn.Dropout()

    def forward(self, x):
        x = self.stem(x)
        out = self.branch(x)
        out += x
        if self.unseen:
            self.bend(x)
        return read(self.drop(self.mixed(out) + x))


@pytest.mark.parametrize("unseen", [False, True])
def test_a_layers_channels_and_the_model_is_left_as_it_was(unseen):
    model, images, calls = Residual(unseen), normal(300, 3, 6, 6), []
    target = model.eval()(images).detach()
    model.train().stem.eval()
    model.stem[0].register_forward_hook(lambda *_: calls.append(1))
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    result = screen_model(model, images, target, layer="mixed", dim=1, batch_size=300)
    assert result.indices.tolist() == [1, 4] and KnoopGate.from_screening(result).dim == 1
    # The layers before it run for the trial and then once, unless that would change the output.
    assert (len(calls) > 7) == unseen
    features = (stem := model.stem(images)) + model.branch(stem)
    rest = read(stem.relu() if unseen else stem)
    direct = screen_model(read, features, target - rest, dim=1)
    assert result.scores.numpy() == pytest.approx(direct.scores.numpy(), rel=1e-3)
    assert model.training and model.drop.training and not model.stem[1].training
    assert all(value.equal(before[name]) for name, value in model.state_dict().items())
    assert torch.get_rng_state().equal(state) and not model.mixed._forward_hooks
    assert not any("forward" in vars(layer) for layer in model.modules())
    with pytest.warns(UserWarning, match="For channels, pass dim=1"):
        screen_model(model, images, target, layer=model.mixed)


def test_a_long_loader_is_sampled(monkeypatch):
    monkeypatch.setattr(held, "_CELLS", 1)
    rows, target = planted(5000, 10, 3)
    with pytest.warns(UserWarning, match="sample of 1,000 of the stream's 5,000"):
        result = screen_model(THREE, batches(rows[target.argsort()], target.sort().values))
    assert result.scores[:3].numpy() == pytest.approx(2, rel=0.25)


TWICE = nn.Sequential(shared := nn.ReLU(), shared, THREE)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((THREE, X), {}, "y is missing"),
        ((X, X, y), {}, "module or a function"),
        ((THREE, X, y[:9]), {}, "lengths must match"),
        ((THREE, X[:3], y[:3]), {}, "Too few rows"),
        ((THREE, X, y), {"top_k": "auto"}, "is for screen"),
        ((THREE, X, y), {"top_k": 11}, "only 10 features"),
        ((THREE, X, y), {"dim": 0}, "axis 0"),
        ((THREE, X, y), {"groups": [0, 1]}, "2 labels"),
        ((THREE, X, y), {"layer": "head"}, "no submodule"),
        ((TWICE, X, y), {"layer": "0"}, "runs 2 times"),
        ((THREE, X, y[:, None]), {"loss": nn.MSELoss()}, "reduction='none'"),
        ((THREE, X, y), {"loss": lambda out, y: (out - y) ** 2}, "every row with every other"),
        ((nn.Linear(10, 3), X, y), {}, "suits no usual loss"),
        ((nn.Linear(10, 3), X, torch.arange(400) % 4), {}, "classes from 0 to 3"),
        ((lambda x: (x, x), X, y), {}, "returns a tuple"),
        ((THREE, X.where(X < 3, torch.nan), y), {}, "NaN on some rows"),
        ((THREE, [(X, y, y.abs())]), {}, "equal weight"),
        ((THREE, [(X, y), (X[:, :4], y)]), {}, "pad them"),
        ((THREE, []), {}, "no rows"),
    ],
)
def test_misuse(arguments, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        screen_model(*arguments, **options)
