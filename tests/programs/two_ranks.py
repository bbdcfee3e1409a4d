"""Two gloo processes must each get the mask that one process gets from all the rows."""

import gc
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from knoop_torch import KnoopGate, screen, screen_each
from tests.helpers import batches, curved, planted


def cases(rank):
    """Yield (all the rows, this rank's loader)."""
    for rows in (101, 2001):
        X, y = planted(rows)
        everything = batches(X, y)
        for cut in (rows // 5, 0):
            own = slice(cut, None) if rank else slice(cut)
            yield everything, batches(X[own], y[own])
        padded = DistributedSampler(TensorDataset(X, y), 2, rank)
        yield everything, DataLoader(padded.dataset, 10, sampler=padded)
        yield everything, batches(X.flip(0), y.flip(0)) if rank else everything
        classes = X[:, :3].argmax(dim=1)
        own = (classes == 2) == bool(rank)
        yield batches(X, classes), batches(X[own], classes[own])
    X, y = curved(900, 10)
    yield batches(X, y), batches(X[rank::2], y[rank::2])
    (X, y), rows = planted(300), torch.arange(300)
    facts = {"clusters": rows // 10, "time": rows, "sample_weight": 1 + rows % 3}
    whole, own = (
        [(X[at], y[at] + rows[at] // 10 % 3, {name: fact[at] for name, fact in facts.items()})]
        for at in (rows, rows[rank::2])
    )
    yield whole, own
    yield whole, whole if rank else []


def check_a_gate_fitted_on_rank_0_alone(rank, compact):
    (X, y), gate = planted(), KnoopGate(20, compact=compact)
    if rank == 0:
        gate.fit(X, y, top_k=4)
    model = DistributedDataParallel(nn.Sequential(gate, nn.Linear(4 if compact else 20, 1)))
    (model(X) + model(X)).sum().backward()
    assert gate.mask.nonzero()[:, 0].tolist() == [0, 1, 2, 3]
    assert model.module[1].weight.grad.count_nonzero() == 4


def check_many_targets(rank):
    """Each rank screens a share of the targets, and gets the results of all."""
    (X, y), seen = planted(300), []
    Y = torch.stack([y, X[:, 5] + y / 4, 0 * y, X[:, 6] + y / 4, X[:, 7] + y / 4], dim=1)

    def statistic(design, target):
        seen.append(target)
        return (design * target[:, None, None]).sum(dim=0).abs()

    for given in ((X, Y), (batches(X[rank::2], Y[rank::2]),)):
        with pytest.warns(UserWarning, match="Could not screen 'y2': The target y is constant"):
            found = screen_each(*given)
        assert [*found] == ["y0", "y1", "y3", "y4"] and found["y3"].mask[6]
        assert found["y1"].mask.equal(screen(X, Y[:, 1]).mask)
    assert len(screen_each(X, Y[:, [0, 1, 3]], statistic=statistic, top_k=2)) == 3
    assert len(seen) == 2 - rank
    for tables in ((X + rank, Y), (X, Y + rank)):
        with pytest.raises(ValueError, match="different X or Y"):
            screen_each(*tables)


def main(rank, folder):
    expected = [screen(everything) for everything, _ in cases(rank)]
    # Without a GPU, a group that is given no backend chooses gloo.
    backend = "gloo" if torch.cuda.is_available() else None
    dist.init_process_group(backend, f"file://{folder}/store", timedelta(seconds=100), 2, rank)
    for alone, (_, loader) in zip(expected, cases(rank), strict=True):
        result = screen(loader)
        assert result.mask.any() and result.q_values.equal(alone.q_values)
        assert (result._findings.n_rows, result.task) == (alone._findings.n_rows, alone.task)

    X, y = planted(21_000)
    summed = screen(batches(X[rank::2], y[rank::2], size=1000), statistic="reweighted", top_k=4)
    assert summed.indices.tolist() == [0, 1, 2, 3] and summed._findings.n_rows == 21_000
    X, y = planted(300, seed=rank)
    sampled = screen(batches(X, y), top_k="cv")
    assert sampled.indices.tolist() == [0, 1, 2, 3] and sampled._findings.n_rows == 600
    X, y = curved(900, 10)
    sized, shared = screen(batches(X[rank::2], y[rank::2]), top_k="auto"), [None, None]
    dist.all_gather_object(shared, repr(sized))
    assert sized.indices.tolist() == [0, 1, 2, 3] and shared[0] == shared[1]
    X, y = planted(300, seed=rank)
    for loader, cause in (
        (batches(X / (1 - rank), y), "infinite"),
        (batches(X[:, rank:], y), "different columns"),
        (batches(X, 0 * y), "constant"),
    ):
        with pytest.raises(ValueError, match=cause):
            screen(loader)
    with pytest.raises(ValueError, match="shape"):
        screen(batches(X, y), statistic=lambda design, target: target)
    check_many_targets(rank)
    for compact in (False, True):
        check_a_gate_fitted_on_rank_0_alone(rank, compact)
    # A DDP wrapper that outlives the group can abort the process as it exits.
    gc.collect()
    dist.barrier()
    dist.destroy_process_group()
    print("rank done")


if __name__ == "__main__":
    torch.multiprocessing.spawn(main, (sys.argv[1],), nprocs=2)
