"""Gates on several inputs, on channels and in hidden layers."""

import json
from collections import namedtuple

import pytest
import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from knoop_torch import KnoopGate, Screening
from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from tests.helpers import SAMPLES, in_a_new_process, normal
from tests.training.setups import FIRST_FOUR, Own, X, loader, saved_mask, trainer, y

pytestmark = pytest.mark.filterwarnings("error:(?!.*/).*(KnoopCallback|[Gg]ate)")
NUMBERS = normal(1500, 4)
CODES = torch.randint(150, (1500, 4), generator=torch.Generator().manual_seed(0))
LABELS = (NUMBERS[:, 1] + normal(150, seed=1)[CODES[:, 2]] > 0).float()
Row = namedtuple("Row", "numbers codes label")


def kept(gate):
    return gate.mask.nonzero()[:, 0].tolist()


class Module(LightningModule):
    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


class Tabular(Module):
    """Its two inputs have one width, and its gates are declared in the other order."""

    def __init__(self, read=tuple, compact=False, gates_codes=True):
        super().__init__()
        self.read, self.table, self.head = read, nn.Embedding(150, 1), None
        self.on_codes = KnoopGate(4, compact=compact) if gates_codes else nn.Identity()
        self.on_numbers = KnoopGate(4, compact=compact)

    def configure_model(self):
        self.head = self.head or nn.Linear(self.on_numbers.out_features, 1)

    def training_step(self, batch):
        numbers, codes, label = self.read(batch)[:3]
        self.log("rows", float(len(label)))
        numbers, codes = self.on_numbers(numbers), self.on_codes(codes)
        logits = self.head(numbers)[:, 0] + self.table(codes + 0).sum(dim=(1, 2))
        return nn.functional.binary_cross_entropy_with_logits(logits, label.float())


def rows_of(make, labels=LABELS):
    return DataLoader([make(*row) for row in zip(NUMBERS, CODES, labels, strict=True)], 250)


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda *row: row, tuple),
        (lambda a, b, c: (a, b, c.long()), tuple),
        (lambda a, b, c: (a, b, c, {"sample_weight": 1 + c}), tuple),
        (Row, tuple),
        (lambda a, b, c: ((a, b), c), lambda batch: (*batch[0], batch[1])),
        (lambda a, b, c: {"a": a, "b": b, "label": c, "id": 7}, lambda batch: [*batch.values()]),
    ],
    ids=["flat", "whole labels", "weights", "named tuple", "nested", "dict"],
)
def test_gates_on_numbers_and_codes_share_one_screening(tmp_path, compact, make, read):
    model, callback = (
        Tabular(read, compact),
        KnoopCallback(fdr=0.01, feature_names=list("abcdefgh")),
    )
    (run := trainer(tmp_path, callback)).fit(model, rows_of(make))
    assert (kept(model.on_numbers), kept(model.on_codes)) == ([1], [2])
    assert callback.screening.selected_names == ["b", "g"]
    assert run.callback_metrics["features_kept"] == sum(saved_mask(tmp_path)) == 2


def test_codes_without_a_gate_are_not_taken_for_the_target(tmp_path):
    model = Tabular(gates_codes=False)
    trainer(tmp_path, callback := KnoopCallback(top_k=1)).fit(model, rows_of(lambda *row: row))
    assert kept(model.on_numbers) == [1] and callback.screening.task == "classification"


def test_whole_targets_with_weights_stay_that_and_the_warning_names_both_readings(tmp_path):
    counts = X[:, :4].exp().round().long()
    model = Own(unpack=lambda batch: (batch[0], batch[1].sum(dim=1) * batch[2] / 99))
    rows = DataLoader(TensorDataset(X, counts, 1 + X[:, 9].abs()), 50)
    with pytest.warns(UserWarning, match="weights.*another input.*unpack"):
        trainer(tmp_path, KnoopCallback(top_k=4)).fit(model, rows)
    assert model.gate.mask.tolist() == FIRST_FOUR


def test_an_input_of_which_nothing_is_selected_keeps_one_feature_and_resumes(tmp_path):
    rows, model = rows_of(lambda *row: row, NUMBERS[:, 1] > 0), Tabular()
    first = trainer(tmp_path, KnoopCallback(top_k=1))
    with pytest.warns(UserWarning, match="Nothing was selected for gate 'on_codes'"):
        first.fit(model, rows)
    again, callback = Tabular(), KnoopCallback(statistic=lambda *_: pytest.fail("screened again"))
    path = first.checkpoint_callback.best_model_path
    trainer(tmp_path, callback, max_epochs=2).fit(again, rows, ckpt_path=path)
    assert len(kept(model.on_codes)) == 1 and kept(again.on_codes) == kept(model.on_codes)
    assert callback.screening.selected_names == ["on_numbers[1]"]


def test_a_lazy_layer_between_compact_gates_gets_the_gated_width(tmp_path):
    class Towers(Module):
        def __init__(self):
            super().__init__()
            self.gates = nn.ModuleList(KnoopGate(20, compact=True) for _ in range(2))
            self.heads = nn.ModuleList(nn.LazyLinear(1) for _ in range(2))

        def training_step(self, batch, _):
            towers = zip(self.heads, self.gates, batch, strict=False)
            return (sum(head(gate(x)) for head, gate, x in towers)[:, 0] - batch[2]).square().mean()

    Z, model = normal(400, 20, seed=3), Towers()
    run = trainer(tmp_path, KnoopCallback(top_k=5))
    run.fit(model, DataLoader(TensorDataset(X, Z, y + Z[:, 7]), 50))
    assert [*map(kept, model.gates)] == [[0, 1, 2, 3], [7]] and model.heads[0].in_features == 4


IMAGES = normal(400, 6, 6, 6, seed=4)
LEVEL = 6 * (IMAGES[:, 1] + IMAGES[:, 4]).mean(dim=(1, 2))


class Convolutional(Module):
    """Its first layer turns the channels over, and is frozen unless it `fits_model`."""

    def __init__(self, first=None, hidden=None, fits_model=False):
        super().__init__()
        self.first, self.hidden = first or nn.Identity(), hidden or nn.Identity()
        self.turn, self.norm = nn.Conv2d(6, 6, 1, bias=False), nn.BatchNorm2d(6, affine=False)
        self.turn.weight = nn.Parameter(torch.eye(6).roll(1, 0)[..., None, None], fits_model)
        self.scale, self.passed = nn.Parameter(torch.ones(())), []

    def training_step(self, batch, _):
        x = self.hidden(self.norm(self.turn(self.first(batch[0]))))
        self.passed.append(int(x.any(dim=(0, 2, 3)).sum()))
        return (self.scale * x.mean(dim=(2, 3)).sum(dim=1) - batch[1]).square().mean()


def images(**options):
    return DataLoader(TensorDataset(IMAGES, LEVEL), 100, shuffle=True, **options)


@pytest.mark.parametrize("compact", [False, True])
def test_a_gate_behind_frozen_layers_is_screened_on_what_it_gets(tmp_path, compact):
    model = Convolutional(hidden=KnoopGate(6, compact=compact, dim=1))
    trainer(tmp_path, KnoopCallback(top_k=2), precision="bf16-mixed").fit(model, images())
    assert kept(model.hidden) == [2, 5] and model.passed == [2] * 4
    assert model.norm.num_batches_tracked == 4 and model.norm.training and "log" not in vars(model)


def test_gates_behind_each_other_are_screened_in_turn(tmp_path):
    model = Convolutional(KnoopGate(6, dim=1), KnoopGate(6, dim=1))
    callback = KnoopCallback(top_k=2, feature_names=list("abcdef"))
    trainer(tmp_path, callback).fit(model, images())
    assert callback.screening.selected_names == ["b", "e"] and kept(model.hidden) == [2, 5]
    assert Screening.load(next(tmp_path.rglob("screening-hidden.json"))).indices.tolist() == [2, 5]


def test_a_gate_is_open_until_its_epoch_also_across_a_resume(tmp_path):
    def fit(epochs, path=None):
        model, callback = (
            Convolutional(hidden=KnoopGate(6, dim=1)),
            KnoopCallback(top_k=2, at_epoch=2),
        )
        saver = ModelCheckpoint(tmp_path / "run")
        (run := trainer(tmp_path, callback, saver, max_epochs=epochs)).fit(
            model, images(), ckpt_path=path
        )
        return model, callback.screening, saver.best_model_path, run

    with pytest.warns(UserWarning, match="ended before epoch 2"):
        model, screening, path, _ = fit(1)
    assert model.passed == [6] * 4 and screening is None
    model, screening, path, run = fit(3, path)
    assert model.passed == [6] * 4 + [2] * 4 and run.callback_metrics["features_kept"] == 2
    assert screening.mask.tolist() == saved_mask(tmp_path) == model.hidden.mask.tolist()
    later, restored, *_ = fit(4, path)
    assert later.passed == [2] * 4 and restored.scores.equal(screening.scores)


@in_a_new_process
def test_screening_leaves_persistent_workers_their_epoch(tmp_path):
    model = Convolutional(hidden=KnoopGate(6, dim=1))
    rows = images(num_workers=1, persistent_workers=True)
    trainer(tmp_path, KnoopCallback(top_k=2), max_epochs=2).fit(model, rows)
    assert model.passed == [2] * 8


class Reporting(Convolutional):
    def on_train_end(self):
        path = self.trainer.default_root_dir + f"/rank{self.global_rank}.json"
        with open(path, "w") as file:  # noqa: PTH123
            json.dump([kept(self.hidden), self.passed], file)


@in_a_new_process
def test_two_ranks_close_their_gates_alike(tmp_path):
    model, callback = Reporting(hidden=KnoopGate(6, dim=1)), KnoopCallback(top_k=2, at_epoch=1)
    trainer(tmp_path, callback, max_epochs=2, devices=2, strategy="ddp_fork").fit(model, images())
    for rank in range(2):
        assert json.loads((tmp_path / f"rank{rank}.json").read_text()) == [[2, 5], [6, 6, 2, 2]]
    assert kept(model.hidden) == callback.screening.indices.tolist() == [2, 5]
    assert "400 rows" in repr(callback.screening)


def test_a_gate_that_was_open_in_the_tuners_trial_is_still_screened(tmp_path):
    model, run = (
        Convolutional(hidden=KnoopGate(6, dim=1)),
        trainer(tmp_path, KnoopCallback(top_k=2)),
    )
    model.lr = 0.1
    Tuner(run).lr_find(model, images(), num_training=3, update_attr=False)
    run.fit(model, images())
    assert kept(model.hidden) == [2, 5]


def test_a_compiled_module_follows_its_closed_gate(tmp_path):
    torch.compiler.reset()
    model = Convolutional(hidden=KnoopGate(6, dim=1))
    run = trainer(tmp_path, KnoopCallback(top_k=2, at_epoch=1), max_epochs=2)
    run.fit(torch.compile(model, backend="eager"), images())
    assert model.passed == [6] * 4 + [2] * 4


@pytest.mark.filterwarnings("ignore:Screening left out")
def test_a_table_keeps_its_names_at_a_later_epoch(tmp_path):
    data, callback = (
        TableDataModule(SAMPLES / "houses.csv", "price"),
        KnoopCallback(top_k=3, at_epoch=1),
    )
    trainer(tmp_path, callback, max_epochs=2).fit(GatedModel.for_data(data), datamodule=data)
    assert callback.screening.selected_names == ["area", "côté", "age"]


class Sorting(nn.Module):
    def forward(self, x):
        return x[x.sum(dim=(1, 2, 3)).argsort()]


def test_a_step_that_logs_and_optimises_by_hand(tmp_path):
    class ByHand(Convolutional):
        def training_step(self, batch, _):
            self.log("rows", float(len(batch[0])))
            (optimiser := self.optimizers()).zero_grad()
            self.manual_backward(super().training_step(batch, _))
            optimiser.step()

    model = ByHand(hidden=KnoopGate(6, dim=1))
    model.automatic_optimization = False
    (run := trainer(tmp_path, KnoopCallback(top_k=2))).fit(model, images())
    assert kept(model.hidden) == [2, 5] and run.global_step == 4


def test_doubts_and_misuse(tmp_path):
    def fit(model, rows=None, **options):
        trainer(tmp_path, KnoopCallback(top_k=2, **options)).fit(model, rows or images())

    with pytest.warns(UserWarning, match="still to be trained.*at_epoch"):
        fit(Convolutional(hidden=KnoopGate(6, dim=1), fits_model=True))
    with pytest.warns(UserWarning, match="For channels or tokens, pass dim=1"):
        fit(Convolutional(KnoopGate(6)))
    with pytest.warns(UserWarning, match="not to be the batch's in their order"):
        fit(Convolutional(nn.Sequential(Sorting(), KnoopGate(6, dim=1))))
    with pytest.raises(ValueError, match="needs masking gates"):
        fit(Own(compact=True), loader(), at_epoch=1)
    with pytest.raises(ValueError, match=r"'hidden' does not fit.*width is 6 along dim=1"):
        fit(model := Convolutional(hidden=KnoopGate(5, dim=1)))
    assert not model.hidden.fitted
    model = Convolutional()
    model.spare = KnoopGate(6, dim=1)
    with pytest.raises(ValueError, match=r"'spare'.*does not call it"):
        fit(model)
    flat = nn.Sequential(nn.Flatten(0, 1), KnoopGate(6, dim=1), nn.Unflatten(0, (-1, 6)))
    with pytest.raises(ValueError, match="but y has 100 rows"):
        fit(Convolutional(flat))
    with pytest.raises(ValueError, match="at least 0"):
        KnoopCallback(at_epoch=-1)
