"""The callback screens what the gate will get, or says that it cannot."""

import pytest
import torch
from lightning import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from knoop_torch import KnoopGate
from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from tests.helpers import SAMPLES, normal
from tests.training.setups import FIRST_FOUR, Own, X, loader, saved_mask, trainer, y

both_kinds = pytest.mark.parametrize("compact", [False, True])
silent = pytest.mark.filterwarnings("error:.*KnoopCallback")
LAST_FOUR = FIRST_FOUR[::-1]


def callback(**options):
    return KnoopCallback(top_k=4, statistic="reweighted", **options)


def flipped(batch, *_):
    return batch[0].flip(1), batch[1]


@silent
@both_kinds
@pytest.mark.parametrize("on_data", [False, True])
@pytest.mark.parametrize(
    "hook", ["on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"]
)
def test_batches_are_screened_after_the_hooks(tmp_path, compact, on_data, hook):
    members = {hook: lambda self, batch, *_: flipped(batch)}
    model = type("Module", (Own,), {} if on_data else members)(compact)
    data = type("Data", (LightningDataModule,), members if on_data else {})()
    data.train_dataloader = loader
    trainer(tmp_path, callback()).fit(model, datamodule=data)
    assert model.gate.mask.tolist() == saved_mask(tmp_path) == LAST_FOUR


@silent
def test_a_hook_may_use_the_modules_tensors_and_write_to_the_batch(tmp_path):
    class Module(Own):
        def on_after_batch_transfer(self, batch, _):
            batch[0].copy_(batch[0] @ self.turn)
            return batch

    model = Module(True)
    model.register_buffer("turn", torch.eye(20).flip(0))
    stored = DataLoader([[X.clone(), y]], batch_size=None)
    trainer(tmp_path, callback(), precision="64-true").fit(model, stored)
    assert model.gate.mask.tolist() == LAST_FOUR and stored.dataset[0][0].equal(X)


@silent
@pytest.mark.parametrize(
    ("hook", "unpack", "step"),
    [
        (lambda b: {"x": b[0].flip(1), "y": b[1]}, None, lambda b: (b["x"], b["y"])),
        (lambda b: {"x": b[0].flip(1), "y": b[1]}, lambda b: (b.pop("x"), b["y"]), dict.values),
        (flipped, flipped, tuple),
    ],
    ids=["no unpack", "unpack for the hook's batch", "unpack that repeats the hook"],
)
def test_unpack_may_be_for_either_batch(tmp_path, hook, unpack, step):
    model = Own(unpack=step)
    model.on_after_batch_transfer = lambda batch, _: hook(batch)
    trainer(tmp_path, callback(unpack=unpack)).fit(model, loader())
    assert model.gate.mask.tolist() == LAST_FOUR


@pytest.mark.filterwarnings("ignore:Screening left out")
def test_a_tables_names_hold_only_if_the_hooks_keep_its_columns(tmp_path):
    found = {}
    for change in (torch.tanh, torch.fliplr):
        data = TableDataModule(SAMPLES / "houses.csv", "price")
        data.on_after_batch_transfer = lambda batch, _, change=change: (change(batch[0]), batch[1])
        model, screening = GatedModel.for_data(data), KnoopCallback(top_k=1)
        trainer(tmp_path, screening).fit(model, datamodule=data)
        found[change] = screening.screening.selected_names, model.gate.mask.tolist()
    assert found[torch.tanh][0] == ["area"] and found[torch.fliplr][0][0].startswith("x")
    assert found[torch.tanh][1] == found[torch.fliplr][1][::-1]


def mixed_rows(x, y):
    share, other = torch.distributions.Beta(0.2, 0.2).sample(), torch.randperm(len(x))
    return x.lerp(x[other], share), y.lerp(y[other], share)


HARMLESS = {
    "scaled": lambda x, y: (3 - x / 2, y),
    "bent": lambda x, y: (x.clamp(-1, 1).exp(), y),
    "batch norm": lambda x, y: (nn.BatchNorm1d(20)(x), y),
    "layer norm": lambda x, y: (nn.LayerNorm(20)(x), y),
    "dropout": lambda x, y: (nn.functional.dropout(x, 0.5), y),
    "noise": lambda x, y: (x + torch.randn_like(x), y),
    "mixup": mixed_rows,
    "some rows": lambda x, y: (x[y > 0].flip(0), y[y > 0].flip(0)),
}
HARMFUL = {
    "flipped": lambda x: x.flip(1),
    "two swapped": lambda x: x[:, [9, *range(1, 9), 0, *range(10, 20)]],
    "differences": lambda x: x - x.roll(1, 1),
    "projected": lambda x: x @ normal(20, 20, seed=5) / 5,
    "folded": torch.abs,
    "another input": torch.randn_like,
}


@silent
@pytest.mark.parametrize("change", HARMLESS)
def test_a_change_that_keeps_the_columns_is_let_through(tmp_path, change):
    model = Own(True, lambda batch: HARMLESS[change](*batch))
    trainer(tmp_path, callback(), max_epochs=2).fit(model, loader())
    assert model.gate.mask.tolist() == FIRST_FOUR and not model.gate._forward_pre_hooks


@pytest.mark.parametrize("epochs", [1, 100])
@pytest.mark.parametrize("change", HARMFUL)
def test_a_change_that_voids_the_mask_raises_within_a_few_steps(tmp_path, change, epochs):
    model = Own(epochs > 1, lambda batch: (HARMFUL[change](batch[0]), batch[1]))
    with pytest.raises(ValueError, match=r"gate 'gate'.*unpack"):
        (run := trainer(tmp_path, callback(), max_epochs=epochs)).fit(model, loader())
    assert run.global_step <= 12 and not model.gate.fitted and not model.gate._forward_pre_hooks


@silent
def test_unpack_can_repeat_the_modules_change(tmp_path):
    trainer(tmp_path, callback(unpack=flipped)).fit(model := Own(True, flipped), loader())
    assert model.gate.mask.tolist() == LAST_FOUR


def test_a_change_that_cannot_be_judged_warns(tmp_path):
    model = Own(unpack=lambda batch: (batch[0][:9].flip(1), batch[1][:9]))
    with pytest.warns(UserWarning, match="cannot tell"):
        trainer(tmp_path, callback()).fit(model, loader())


def test_a_second_gate_that_fits_the_unpacked_x_but_gets_another(tmp_path):
    class Towers(Own):
        def training_step(self, batch, _):
            return super().training_step(batch[:2], _) + 0 * self.second(batch[2]).sum()

    Z = normal(400, 20, seed=3)
    rows, model = DataLoader(TensorDataset(X, y + Z[:, 7], Z), 50), Towers()
    model.second = KnoopGate(20)
    with pytest.raises(ValueError, match=r"'second'.*gate\.fit"):
        trainer(tmp_path, callback(unpack=lambda batch: batch[:2])).fit(model, rows)
    model.second.fit(Z, y + Z[:, 7], top_k=1)
    trainer(tmp_path, callback(unpack=lambda batch: batch[:2])).fit(model, rows)
    assert model.gate.mask.tolist() == FIRST_FOUR and model.second.mask.nonzero().tolist() == [[7]]


@both_kinds
def test_a_compiled_module_is_checked_too(tmp_path, compact):
    def fit(unpack):
        model = Own(compact, unpack)
        model.gate.compile(fullgraph=True, backend="eager")
        trainer(tmp_path, callback(), max_epochs=2).fit(model, loader())
        return model

    torch.compiler.reset()
    assert fit(tuple).gate.mask.tolist() == FIRST_FOUR
    with pytest.raises(ValueError, match="void"):
        fit(flipped)


def test_a_step_that_fetches_its_own_batches_gets_no_hooks(tmp_path):
    class Fetching(Own):
        def on_after_batch_transfer(self, batch, _):
            return flipped(batch)

        def training_step(self, dataloader_iter):
            return super().training_step(next(dataloader_iter)[0], 0)

    trainer(tmp_path, callback()).fit(model := Fetching(), loader())
    assert model.gate.mask.tolist() == FIRST_FOUR


def test_moved_columns_that_are_mostly_zero_do_not_pass_in_silence(tmp_path):
    rare = (X > 2.2).float()
    with pytest.warns(UserWarning, match="cannot tell"):
        trainer(tmp_path, callback()).fit(Own(unpack=flipped), loader(rare, rare[:, :4].sum(dim=1)))
