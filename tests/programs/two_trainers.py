"""Trainers in two gloo processes that were started from outside, as torchrun starts them."""

import gc
import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy

from knoop_torch.training import KnoopCallback
from tests.training.setups import FIRST_FOUR, Documented, Sharded, X, loader, saved_mask, trainer, y


def check_a_gate_fitted_on_rank_0_alone(rank, folder, compact):
    model = Documented(compact)
    if rank == 0:
        model.gate.fit(X, y, top_k=4)
    run = trainer(folder, EMAWeightAveraging(), KnoopCallback(top_k=1), strategy="ddp", devices=2)
    run.fit(model, loader())
    assert model.gate.mask.tolist() == FIRST_FOUR


def check_resuming_a_sharded_model(folder, compact):
    path = None
    for epochs, target in ((1, y), (2, X[:, 9])):
        model, callback = Sharded(20, compact=compact), KnoopCallback(top_k=4)
        options = {"strategy": ModelParallelStrategy(2, 1), "devices": 2, "max_epochs": epochs}
        run = trainer(folder, callback, ModelCheckpoint(folder), **options)
        run.fit(model, loader(X, target), ckpt_path=path)
        path = run.checkpoint_callback.best_model_path
        assert model.gate.mask.tolist() == callback.screening.mask.tolist() == FIRST_FOUR
        assert saved_mask(folder) == FIRST_FOUR


def main(rank, folder):
    os.environ["LOCAL_RANK"] = str(rank)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=100), 2, rank)
    for compact in (False, True):
        check_a_gate_fitted_on_rank_0_alone(rank, Path(folder, f"ddp-{compact}"), compact)
        check_resuming_a_sharded_model(Path(folder, f"sharded-{compact}"), compact)
    # A DDP wrapper that outlives the group can abort the process as it exits.
    gc.collect()
    dist.barrier()
    dist.destroy_process_group()
    print("rank done")


if __name__ == "__main__":
    torch.multiprocessing.start_processes(main, (sys.argv[1],), nprocs=2, start_method="fork")
