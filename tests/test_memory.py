import gc
import weakref
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch

from knoop_torch import screen
from knoop_torch.models.problem import require_room_for_model
from knoop_torch.runtime import memory
from tests.helpers import planted

CPU, CUDA, GIB = torch.device("cpu"), torch.device("cuda:0"), 2**30
TORCHS_REPORT = (
    "CUDA out of memory. Tried to allocate 7.45 GiB. GPU 0 has a total capacity of 23.55 GiB of "
    "which 1.20 GiB is free. Including non-PyTorch memory, this process has 22.3 GiB memory in use."
)


def card(total, free, fraction=1.0, reserved=0, allocated=0):
    return patch.multiple(
        torch.cuda,
        mem_get_info=lambda _: (free * GIB, total * GIB),
        get_device_properties=lambda _: SimpleNamespace(total_memory=total * GIB),
        get_per_process_memory_fraction=lambda _: fraction,
        memory_reserved=lambda _: reserved * GIB,
        memory_allocated=lambda _: allocated * GIB,
    )


@pytest.mark.parametrize(("fraction", "expected"), [(1.0, 52), (0.25, 17)])
def test_a_card_offers_its_cache_but_no_more_than_the_process_may_take(fraction, expected):
    with card(80, 50, fraction, reserved=5, allocated=3):
        assert memory.available_memory(CUDA) == expected * GIB


def test_a_cards_blocks_follow_its_size_and_not_what_is_free():
    sizes = []
    for total, free in ((80, 70), (80, 2), (4, 3)):
        with card(total, free):
            sizes.append(memory.cells_at_once(CUDA))
    assert sizes[0] == sizes[1] > sizes[2] > memory.cells_at_once(CPU)


@pytest.mark.parametrize(
    ("line", "top", "limit", "held", "mapped", "unlimited"),
    [
        ("0::/jobs/7/step", "", "memory.max", "anon", "file", "max"),
        ("4:memory:/jobs/7/step", "memory", "memory.limit_in_bytes", "total_rss", "cache", 2**62),
    ],
)
def test_the_tightest_cgroup_counts_and_mapped_files_do_not(
    tmp_path, line, top, limit, held, mapped, unlimited
):
    (tmp_path / "own").write_text(f"3:cpu,cpuacct:/\n{line}\n")
    for name, most in (("jobs/7/step", unlimited), ("jobs/7", 3000), ("jobs", 9000)):
        (folder := tmp_path / top / name).mkdir(parents=True, exist_ok=True)
        (folder / limit).write_text(f"{most}\n")
        (folder / "memory.stat").write_text(f"{held} 1000\n{mapped} 1500\n")
    with patch.multiple(memory, _OWN_CGROUPS=tmp_path / "own", _CGROUPS=tmp_path):
        assert memory.available_memory(CPU) == 2000


def test_a_refusal_can_be_overridden(monkeypatch):
    X, y = planted(200, 20_000)
    monkeypatch.setattr(memory, "available_memory", lambda _: 2**20)
    with pytest.raises(ValueError, match=r"20,000 columns needs about.*KNOOP_MEMORY_CHECK=0"):
        screen(X, y)
    monkeypatch.setenv("KNOOP_MEMORY_CHECK", "0")
    assert screen(X, y).mask[:4].all()


@pytest.mark.parametrize(("rows", "free"), [(500, 11), (2000, 70)])
def test_a_million_columns_are_let_through_where_they_fit(monkeypatch, rows, free):
    monkeypatch.setattr(memory, "available_memory", lambda _: free * GIB)
    require_room_for_model(rows, 10**6, CPU)
    with pytest.raises(ValueError, match="GiB"):
        require_room_for_model(3 * rows, 10**6, CPU)


def test_a_full_card_is_explained_and_its_memory_let_go(data):
    held = []

    def statistic(design, target):
        held.append(weakref.ref(design))
        raise torch.OutOfMemoryError(TORCHS_REPORT)

    with pytest.raises(torch.OutOfMemoryError) as caught:
        screen(*data, statistic=statistic)
    gc.collect()
    assert isinstance(caught.value, ValueError) and held[0]() is None
    assert caught.match(r"screening ran out.* 7.45 GiB.* 1.20 GiB is free\. Free .*device='cpu'")
