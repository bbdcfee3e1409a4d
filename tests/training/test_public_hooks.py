"""A masking gate needs none of Lightning's private names, and no fit leaves a patch behind."""

import ast
import sys

import lightning
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from torch import nn
from torch.nn.modules import module as hooks
from torch.utils.data import DataLoader, IterableDataset

from knoop_torch import KnoopGate
from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from tests.helpers import ROOT
from tests.training.setups import FIRST_FOUR, Own, X, loader, saved_mask, trainer, y

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def patches(run):
    """Return the functions that were put on the trainer's parts, and torch's hooks."""
    model = run.lightning_module
    averages = [c._average_model for c in run.callbacks if isinstance(c, WeightAveraging)]
    owners = [run, run.strategy, run._checkpoint_connector, *run.callbacks, model, model.gate]
    owners += [part for a in averages if a is not None for part in (a, a.module, a.module.gate)]
    values = [value for owner in owners if owner for value in vars(owner).values()]
    values += [v for value in values if isinstance(value, dict) for v in value.values()]
    values += [type(owner) for owner in owners if "internals" in type(owner).__module__]
    for name in ("forward_pre", "forward", "module_registration"):
        values += getattr(hooks, f"_global_{name}_hooks").values()
    for name in ("compile", "model_helpers"):
        other = sys.modules.get(f"pytorch_lightning.utilities.{name}")
        values.append(getattr(other, "_check_mixed_imports", None))
    functions = (getattr(value, "func", value) for value in values if callable(value))
    functions = (f for f in functions if not isinstance(f, nn.Module))
    return [f for f in functions if str(getattr(f, "__module__", "")).startswith("knoop_torch")]


class Grown(Own):
    """Builds its gate and its layer in `setup`."""

    def __init__(self, compact=False):
        super().__init__()
        self.gate, self.compact = None, compact

    def setup(self, stage):
        self.gate = KnoopGate(20, compact=self.compact)
        self.body = nn.Linear(1, 1)

    def configure_model(self):
        if self.gate is not None:
            super().configure_model()


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    ("kind", "other", "version"),
    [(Own, WeightAveraging, "2.99"), (Grown, Callback, "2.99"), (Grown, WeightAveraging, "2.6")],
)
def test_a_masking_gate_is_fitted_and_resumed(tmp_path, monkeypatch, kind, other, version, first):
    monkeypatch.setattr(lightning, "__version__", version)
    path = None
    for epochs, options in ((1, {"top_k": 4}), (2, {"statistic": lambda *_: pytest.fail("again")})):
        both = [KnoopCallback(**options), other()][:: 1 if first else -1]
        run = trainer(tmp_path, *both, ModelCheckpoint(tmp_path), max_epochs=epochs)
        run.fit(model := kind(), loader(), loader(), ckpt_path=path)
        stored = torch.load(path := run.checkpoint_callback.best_model_path)["state_dict"]
        assert model.gate.mask.tolist() == stored["gate.mask"].tolist() == FIRST_FOUR
        assert saved_mask(tmp_path) == FIRST_FOUR and stored.keys() == model.state_dict().keys()


@pytest.mark.parametrize("kind", [Own, Grown])
def test_a_compact_gate_names_the_release_that_it_needs(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(lightning, "__version__", "2.99.0")
    run = trainer(tmp_path, KnoopCallback(top_k=4))
    with pytest.raises(RuntimeError, match=r"lightning 2\.6, but this is 2\.99.*compact=False"):
        run.fit(kind(True), loader())
    assert not patches(run)
    (model := Own(True)).gate.fit(X, y, top_k=4)
    run.fit(model, loader())
    assert model.head.in_features == 4


def test_a_compact_gate_may_be_made_in_setup(tmp_path):
    trainer(tmp_path, KnoopCallback(top_k=4)).fit(model := Grown(True), loader())
    assert model.gate.mask.tolist() == FIRST_FOUR and model.head.in_features == 4


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("failing", [None, "setup", "on_fit_start", "on_train_epoch_end"])
def test_nothing_stays_patched(tmp_path, compact, failing):
    import pytorch_lightning  # noqa: F401 (our classes extend a check of this package)

    def fail(*_, **__):
        seen.extend(patches(run))
        raise KeyError

    seen, data = [], TableDataModule(X, y)
    other = type("Other", (Callback,), {failing: fail} if failing else {})()
    run = trainer(tmp_path, WeightAveraging(), KnoopCallback(top_k=4), other)
    try:
        run.fit(GatedModel.for_data(data, hidden=[8], compact=compact), datamodule=data)
    except KeyError:
        assert seen or failing == "setup"
    assert not patches(run)


def test_private_names_stay_in_internals():
    for path in (ROOT / "knoop_torch" / "training").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and node.attr[:1] == "_" != node.attr[1:2]:
                assert ast.unparse(node.value) in ("self", "super()"), f"{path}:{node.lineno}"


def test_screening_leaves_training_its_order_of_rows(tmp_path):
    class Watching(Callback):
        def on_train_batch_start(self, trainer, module, batch, _):
            self.seen = [*getattr(self, "seen", ()), batch[1]]

    def order(enabled):
        data, watching = TableDataModule(X, y), Watching()
        run = trainer(tmp_path, KnoopCallback(top_k=4, enabled=enabled), watching)
        run.fit(GatedModel.for_data(data, hidden=[8]), datamodule=data)
        return torch.cat(watching.seen)

    assert order(True).equal(order(False))


def test_a_stream_that_can_be_read_once_is_asked_for_again(tmp_path):
    class Once(IterableDataset):
        def __init__(self):
            self.rows = zip(X, y, strict=True)

        def __iter__(self):
            return self.rows

    class Module(Own):
        def train_dataloader(self):
            return DataLoader(Once(), 50)

    (run := trainer(tmp_path, KnoopCallback(top_k=4))).fit(model := Module())
    assert model.gate.mask.tolist() == FIRST_FOUR and run.global_step == 8


@pytest.mark.parametrize("options", [{"limit_train_batches": 0}, {"max_epochs": 0}])
def test_a_fit_without_steps_still_screens(tmp_path, options):
    (run := trainer(tmp_path, KnoopCallback(top_k=4), **options)).fit(model := Own(), loader())
    assert model.gate.mask.tolist() == FIRST_FOUR and run.global_step == 0
