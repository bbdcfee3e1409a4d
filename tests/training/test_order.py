"""The gate is fitted or restored in time, whatever builds, copies or restores the model."""

import copy
import pickle

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, WeightAveraging
from lightning.pytorch.strategies import ModelParallelStrategy
from lightning.pytorch.tuner import Tuner
from torch import nn

from knoop_torch import KnoopGate
from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from knoop_torch.training.internals.checkpoints import stored_masks
from tests.helpers import SAMPLES, in_a_new_process, run_python
from tests.training.setups import (
    FIRST_FOUR,
    Documented,
    Own,
    Sharded,
    X,
    loader,
    saved_mask,
    trainer,
    y,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
both_kinds = pytest.mark.parametrize("compact", [False, True])


def never_screening():
    return KnoopCallback(statistic=lambda *_: pytest.fail("screened again"))


@both_kinds
@pytest.mark.parametrize("sized", ["in setup", "in configure_model", "with a new gate"])
def test_a_module_that_builds_its_data_in_setup(tmp_path, compact, sized):
    class Builder(Own):
        rows, setups = (X.flip(1), y), 0

        def setup(self, stage):
            self.rows, self.setups = (X, y), self.setups + 1
            if sized == "in setup":
                self.head = nn.Linear(self.gate.out_features, 1)
            elif sized == "with a new gate":
                self.gate = KnoopGate(20, compact=compact)

        def train_dataloader(self):
            return loader(*self.rows)

    first = trainer(tmp_path, KnoopCallback(top_k=4))
    first.fit(model := Builder(compact))
    assert model.gate.mask.tolist() == FIRST_FOUR and model.setups == 1
    assert type(model.gate) is KnoopGate and not {"setup", "configure_model"} & set(vars(model))
    second = trainer(tmp_path, never_screening(), max_epochs=2)
    second.fit(model := Builder(compact), ckpt_path=first.checkpoint_callback.best_model_path)
    assert model.gate.mask.tolist() == saved_mask(tmp_path) == FIRST_FOUR


def test_later_hooks_run_once_in_their_order_and_find_a_compact_gate_fitted(tmp_path):
    log = []

    class Copying(Callback):
        def setup(self, trainer, module, stage):
            log.append(("callback", copy.deepcopy(module).gate.out_features))

    class Module(Own):
        def setup(self, stage):
            log.append(("module", int(self.gate.mask.sum())))

        def configure_model(self):
            log.append(("model", self.gate.out_features))
            super().configure_model()

    trainer(tmp_path, KnoopCallback(top_k=4), Copying()).fit(Module(True), loader())
    assert log == [("callback", 4), ("module", 4), ("model", 4)]


@both_kinds
@pytest.mark.parametrize("tuning", ["lr_find", "scale_batch_size"])
def test_the_tuner_and_then_a_fit_screen_once(tmp_path, compact, tuning):
    calls = []

    def statistic(design, target):
        calls.append(1)
        return (design * target[:, None, None]).sum(dim=0).abs()

    data = TableDataModule(X, y)
    model, run = (
        GatedModel.for_data(data, hidden=[8], compact=compact),
        trainer(tmp_path, KnoopCallback(top_k=4, statistic=statistic)),
    )
    options = {"num_training": 25} if tuning == "lr_find" else {"max_trials": 2}
    assert getattr(Tuner(run), tuning)(model, datamodule=data, **options)
    run.fit(model, datamodule=data)
    assert model.gate.mask.tolist() == saved_mask(tmp_path) == FIRST_FOUR and len(calls) == 1


@both_kinds
@pytest.mark.parametrize("first", [False, True])
def test_resuming_with_averaging(tmp_path, compact, first):
    def run(callback, **options):
        return trainer(
            tmp_path, *[callback, EMAWeightAveraging()][:: 1 if first else -1], **options
        )

    (earlier := run(KnoopCallback(top_k=4))).fit(Documented(compact), loader())
    path, model = earlier.checkpoint_callback.best_model_path, Documented(compact)
    (later := run(never_screening(), max_epochs=2)).fit(model, loader(X, X[:, 9]), ckpt_path=path)
    loaded = Documented.load_from_checkpoint(
        later.checkpoint_callback.best_model_path, compact=compact
    )
    assert model.gate.mask.tolist() == saved_mask(tmp_path) == FIRST_FOUR
    assert loaded(X).equal(model(X))


@both_kinds
def test_averaging_a_gate_that_was_fitted_without_the_callback(tmp_path, compact):
    model = GatedModel(20, hidden=[8], compact=compact)
    model.gate.fit(X, y, top_k=4)
    (run := trainer(tmp_path, WeightAveraging())).fit(model, loader())
    loaded = GatedModel.load_from_checkpoint(run.checkpoint_callback.best_model_path)
    assert loaded.eval()(X).equal(model.eval()(X)) and loaded.gate.mask.tolist() == FIRST_FOUR


@both_kinds
@pytest.mark.parametrize("in_shards", [False, True])
def test_resuming_where_the_strategy_restores_late(tmp_path, compact, in_shards):
    def run(callback, **options):
        strategy = ModelParallelStrategy(save_distributed_checkpoint=in_shards)
        return trainer(
            tmp_path, callback, ModelCheckpoint(tmp_path), strategy=strategy, devices=1, **options
        )

    (earlier := run(KnoopCallback(top_k=4))).fit(Sharded(20, compact=compact), loader())
    model, callback = Sharded(20, compact=compact), never_screening()
    later = run(callback, max_epochs=2)
    later.fit(model, loader(X, X[:, 9]), ckpt_path=earlier.checkpoint_callback.best_model_path)
    assert model.gate.mask.tolist() == callback.screening.mask.tolist() == FIRST_FOUR
    assert saved_mask(tmp_path) == FIRST_FOUR and later.global_step == 16
    assert type(later.strategy) is ModelParallelStrategy

    path = later.checkpoint_callback.best_model_path
    scores = run(never_screening()).test(Sharded(20, compact=compact), loader(), path, False)
    assert scores[0]["test_r2"] > 0.2


def test_two_real_processes(tmp_path):
    assert run_python("-m", "tests.programs.two_trainers", tmp_path).count("rank done") == 2


def test_the_masks_in_a_folder_laid_out_like_deepspeeds(tmp_path):
    class DeepSpeedStrategy:
        restore_checkpoint_after_setup, broadcast = True, str

    (tmp_path / "checkpoint").mkdir()
    state = {"_forward_module.gate.mask": torch.tensor(FIRST_FOUR), "head.bias": torch.ones(1)}
    torch.save({"module": state}, tmp_path / "checkpoint" / "mp_rank_00_model_states.pt")
    masks = stored_masks(DeepSpeedStrategy(), tmp_path, None)
    assert {name: mask.tolist() for name, mask in masks.items()} == {"gate.mask": FIRST_FOUR}


def test_the_version_1_checkpoint_resumes(tmp_path):
    path, callback = SAMPLES / "model-v1.ckpt", never_screening()
    stored = GatedModel.load_from_checkpoint(path)
    model, data = GatedModel(**stored.hparams), TableDataModule(SAMPLES / "houses.csv", "price")
    trainer(tmp_path, callback, max_epochs=22).fit(model, datamodule=data, ckpt_path=path)
    assert model.gate.mask.equal(stored.gate.mask) and model.current_epoch == 22
    assert saved_mask(tmp_path) == callback.screening.mask.tolist()


@in_a_new_process
def test_a_users_module_comes_back_whole_from_other_processes(tmp_path):
    run = trainer(tmp_path, callback := KnoopCallback(top_k=4), strategy="ddp_notebook", devices=2)
    run.fit(model := Documented(), loader())
    loaded = Documented.load_from_checkpoint(run.checkpoint_callback.best_model_path)
    assert model(X).equal(loaded(X)) and callback.screening.mask.tolist() == FIRST_FOUR


@in_a_new_process
def test_layers_that_cannot_come_back_are_named(tmp_path):
    class InSetup(Documented):
        def setup(self, stage):
            super().configure_model()

        def configure_model(self):
            pass

    run = trainer(tmp_path, KnoopCallback(top_k=4), strategy="ddp_notebook", devices=2)
    with pytest.warns(UserWarning, match=r"'head\.weight'.*checkpoint"):
        run.fit(InSetup(), loader())


def test_a_screening_that_is_not_the_gates_is_never_saved_for_it(tmp_path):
    callback = KnoopCallback(top_k=4)
    trainer(tmp_path, callback, ModelCheckpoint(tmp_path)).fit(Own(), loader())
    callback, model = pickle.loads(pickle.dumps(callback)), Own()
    model.gate.fit(X, X[:, 9], top_k=1)
    with pytest.warns(UserWarning, match="from an earlier run"):
        trainer(tmp_path, callback, ModelCheckpoint(tmp_path)).fit(model, loader())
    assert callback.screening is None and saved_mask(tmp_path) == FIRST_FOUR


@both_kinds
def test_of_two_callbacks_the_first_fits_the_gate(tmp_path, compact):
    second = type("Second", (KnoopCallback,), {})(top_k=1)
    trainer(tmp_path, KnoopCallback(top_k=4), second).fit(model := Own(compact), loader())
    assert model.gate.mask.tolist() == saved_mask(tmp_path) == FIRST_FOUR


def test_a_failed_start_leaves_the_module_and_the_trainer_usable(tmp_path):
    class Module(Own):
        def setup(self, stage):
            self.width = self.gate.out_features

    model, run = Module(True), trainer(tmp_path, KnoopCallback(top_k=4))
    with pytest.raises(ValueError, match="constant"):
        run.fit(model, loader(X, 0 * y))
    assert type(model.gate) is KnoopGate and not model.gate.fitted
    run.fit(model, loader())
    assert model.width == 4


def test_a_bfloat16_default_dtype(tmp_path):
    torch.set_default_dtype(torch.bfloat16)
    try:
        data = TableDataModule(X, y)
        model = GatedModel.for_data(data, hidden=[8], compact=True)
        trainer(tmp_path, KnoopCallback(top_k=4)).fit(model, datamodule=data)
        assert model.gate.mask.tolist() == FIRST_FOUR and model.predict(X).shape == (400,)
    finally:
        torch.set_default_dtype(torch.float32)
