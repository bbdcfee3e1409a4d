"""Both kinds of gate beside Lightning's strategies, precisions and stock callbacks."""

from functools import partial
from itertools import product

import pytest
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.strategies import ModelParallelStrategy

from knoop_torch.training import GatedModel, KnoopCallback, TableDataModule
from tests.helpers import in_a_new_process, planted
from tests.training.setups import Sharded, saved_mask, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Averaging once took each of these positions down by one.
SIGNALS = [39, 69, 78, 87]
X = planted(300, 90)[0]
y = X[:, SIGNALS].sum(dim=1) + 0.3 * planted(300, 1, 1, seed=1)[0][:, 0]


class Unfreezing(stock.BaseFinetuning):
    def freeze_before_training(self, module):
        if module.network is not None:
            self.freeze(module.network[0])

    def finetune_function(self, module, epoch, optimizer):
        self.make_trainable(module.network[0])


CALLBACKS = {
    "checkpoint": partial(stock.ModelCheckpoint, save_last=True),
    "ema": partial(stock.EMAWeightAveraging, decay=0.6),
    "slow ema": partial(stock.EMAWeightAveraging, decay=0.9999),
    "mean": stock.WeightAveraging,
    "swa": partial(stock.StochasticWeightAveraging, 0.01, swa_epoch_start=2),
    "pruning": partial(
        stock.ModelPruning, "l1_unstructured", amount=0.05, prune_on_train_epoch_end=True
    ),
    "finetuning": Unfreezing,
    "rate finder": partial(stock.LearningRateFinder, 0.01, 0.05, 25),
    "size finder": partial(stock.BatchSizeFinder, init_val=16, max_trials=1, steps_per_trial=1),
    "summary": stock.ModelSummary,
    "stopping": partial(stock.EarlyStopping, "val_loss"),
    "accumulation": partial(stock.GradientAccumulationScheduler, {1: 2}),
}
BOTH_ORDERS = [
    *(("auto", "32-true", name) for name in CALLBACKS),
    *(("auto", precision, "ema") for precision in ("bf16-mixed", "bf16-true", "64-true")),
    ("ddp", "32-true", "mean"),
    ("model parallel", "32-true", "stopping"),
]
CASES = [(*case, first) for case in BOTH_ORDERS for first in (False, True)]
CASES.append(("ddp_spawn", "32-true", "mean", False))


@pytest.mark.parametrize("compact", [False, True], ids=["masking", "compact"])
@pytest.mark.parametrize(("strategy", "precision", "other", "first"), CASES)
def test_the_gate_the_file_and_the_checkpoint_agree(
    tmp_path, compact, strategy, precision, other, first
):
    data, sharded = TableDataModule(X, y, test=0, batch_size=32), strategy == "model parallel"
    options = {"hidden": [16], "dropout": 0, "learning_rate": 0.05, "compact": compact}
    model = (Sharded if sharded else GatedModel).for_data(data, **options)
    model.example_input_array = X[:2] if other == "summary" else None
    callback = KnoopCallback(top_k=4, statistic="reweighted")
    run = trainer(
        tmp_path,
        *[callback, CALLBACKS[other]()][:: 1 if first else -1],
        strategy=ModelParallelStrategy(save_distributed_checkpoint=False) if sharded else strategy,
        devices=2 if strategy.startswith("ddp_") else 1,
        precision=precision,
        max_epochs=4,
    )
    run.fit(model, datamodule=data)

    assert saved_mask(tmp_path) == callback.screening.mask.tolist()
    assert callback.screening.indices.tolist() == SIGNALS
    passed = model.gate(torch.arange(1.0, 91))
    assert (passed[passed > 0] - 1).tolist() == SIGNALS and len(passed) == (4 if compact else 90)

    path = run.checkpoint_callback.best_model_path
    if other == "swa":
        # It puts the average into the model after the last checkpoint.
        states = torch.load(path, weights_only=False)["callbacks"]
        average = states["StochasticWeightAveraging"]["average_model_state"]
        loaded = GatedModel.for_data(data, **options)
        loaded.load_state_dict(average)
    else:
        loaded = GatedModel.load_from_checkpoint(path)
    rows = data.train_dataloader().dataset.tensors
    with torch.no_grad():
        found, stored = (
            each.eval()(rows[0].to(model.dtype)).float() for each in (model, loaded.to(model.dtype))
        )
    torch.testing.assert_close(found, stored)
    assert other == "slow ema" or (found - rows[1]).square().mean() < 0.4


@in_a_new_process
def test_forked_ranks(tmp_path):
    cases = product([False, True], [("32-true", "swa"), ("bf16-true", "ema")], [False, True])
    for at, (compact, settings, first) in enumerate(cases):
        test_the_gate_the_file_and_the_checkpoint_agree(
            tmp_path / str(at), compact, "ddp_notebook", *settings, first
        )
