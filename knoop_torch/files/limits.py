"""Refusing a small file that stands for a huge table, before any of that is built."""

import torch

from knoop_torch.runtime.memory import require_memory

MOST_BYTES = 8 * 2**30
MOST_CELLS = 2 * 10**9
MOST_SHEET_CELLS = 2 * 10**8
# Reading holds the bytes, the parsed pieces, and the table that is joined from them.
_COPIES = 3
_CPU = torch.device("cpu")
_SMALLER = "Pass a sample of its rows, or stream them to screen() in batches."


def check_expanded(size: float, source: str) -> None:
    """Raise if compressed data comes to too many bytes."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{source} expands to about {size / 2**30:,.1f} GiB, and the limit is "
            f"{MOST_BYTES // 2**30} GiB. Unpack it first, or pass a sample of its rows."
        )
    check_room(size, source)


def check_room(size: float, source: str) -> None:
    """Raise if the memory that is free cannot hold a table of so many bytes while it is read."""
    what = f"{source} holds about {size / 2**30:,.1f} GiB, and reading that"
    require_memory(_COPIES * size, _CPU, what, f"That is the limit here. {_SMALLER}")


def check_cells(cells: int, source: str) -> None:
    """Raise if a file declares too many cells."""
    if cells > MOST_CELLS:
        raise ValueError(
            f"{source} expands to {cells:,} cells, and the limit is {MOST_CELLS:,}. {_SMALLER}"
        )
    what = f"{source} holds {cells:,} cells, and reading them"
    require_memory(8 * cells, _CPU, what, f"That is the limit here. {_SMALLER}")
