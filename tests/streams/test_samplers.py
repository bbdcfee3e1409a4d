import lightning
import pytest
import torch
from accelerate.data_loader import prepare_data_loader
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    RandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from knoop_torch import screen, screen_model
from knoop_torch.streams.samplers import each_row_once
from knoop_torch.training import GatedModel, KnoopCallback
from tests.helpers import average, false_share, planted

ROWS = TensorDataset(torch.arange(103))


def weighted(rows, seed=0):
    return WeightedRandomSampler([1] * rows, rows, generator=torch.Generator().manual_seed(seed))


def read(loader):
    return [at for (batch,) in each_row_once(loader) for at in batch.reshape(-1).tolist()]


class Noisy(TensorDataset):
    """Augmentation makes the repeats of a row differ."""

    def __getitem__(self, at):
        x, y = super().__getitem__(at)
        return x + 0.01 * torch.randn_like(x), y


@pytest.mark.parametrize(
    "loader",
    [
        lambda: DataLoader(ROWS, 8, sampler=weighted(103)),
        lambda: DataLoader(ROWS, None, sampler=weighted(103)),
        lambda: DataLoader(ROWS, batch_sampler=BatchSampler(weighted(103), 8, False)),
        lambda: DataLoader(ROWS, None, sampler=BatchSampler(weighted(103), 8, False)),
        lambda: DataLoader(ROWS, batch_sampler=[[at, at] for at in weighted(103)]),
    ],
)
def test_every_row_that_is_drawn_comes_once_and_the_loader_stays_as_it_was(loader):
    assert read(own := loader()) == list(dict.fromkeys(weighted(103)))
    assert sum(batch.numel() for (batch,) in own) >= 103


def test_several_passes_are_one():
    assert sorted(read(DataLoader(ROWS, 8, sampler=RandomSampler(ROWS, num_samples=300)))) == [
        *range(103)
    ]


@pytest.mark.parametrize("split", [False, True])
def test_accelerates_padding_is_dropped(split):
    loaders = [
        prepare_data_loader(DataLoader(ROWS, 12), None, 3, rank, split_batches=split)
        for rank in range(3)
    ]
    assert sum(len(batch) for loader in loaders for (batch,) in loader) > 103
    assert sorted(at for loader in loaders for at in read(loader)) == [*range(103)]


def test_ranks_share_no_row_whatever_each_draws():
    samplers = [DistributedSamplerWrapper(weighted(103, rank), 2, rank) for rank in range(2)]
    rows = [at for sampler in samplers for at in read(DataLoader(ROWS, 8, sampler=sampler))]
    assert 55 < len(rows) == len(set(rows))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("hidden", [False, True])
def test_the_fdr_holds_behind_a_weighted_sampler(hidden):
    shares = []
    for seed in range(25):
        rows = (TensorDataset if hidden else Noisy)(*planted(600, 30, seed=seed, noise=3))
        loader = DataLoader(rows, 100, sampler=weighted(600, seed))
        result = screen(iter(loader) if hidden else loader, statistic="reweighted", seed=seed)
        shares.append(false_share(result, [0, 1, 2, 3]))
    assert average(shares) <= 0.18


def test_a_model_is_screened_on_each_row_once():
    loader = DataLoader(TensorDataset(*planted(400)), 50, sampler=weighted(400))
    rows = len(set(weighted(400))) // 2 * 2
    assert f"{rows} rows" in repr(screen_model(lambda x: x[:, 0], loader))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("beforehand", [False, True])
def test_persistent_workers_follow_the_trainings_seed(beforehand):
    seen = []

    class Watch(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(batch[0])

    for seed in (1, 2):
        lightning.seed_everything(seed)
        loader = DataLoader(Noisy(*planted()), 150, num_workers=1, persistent_workers=True)
        if beforehand:
            screen(loader)
        trainer = lightning.Trainer(
            max_epochs=1, callbacks=[KnoopCallback(top_k=4), Watch()], logger=False,
            enable_checkpointing=False, enable_progress_bar=False,
        )  # fmt: skip
        trainer.fit(GatedModel(20), loader)
    assert not seen[0].equal(seen[1])
