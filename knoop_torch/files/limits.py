"""Refusing a small file that stands for a huge table, before any of that is built.

The contents of a MATLAB struct, and the text in one batch of a Feather file, state no size. They
fail only when memory runs out.
"""

from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.memory import require_memory

MOST_BYTES = 8 * 2**30
MOST_CELLS = 2 * 10**9
MOST_SHEET_CELLS = 2 * 10**8
# Reading holds the bytes, the parsed pieces, and the table that is joined from them.
_COPIES, _BYTES_OF_A_CELL = 3, 8
_SMALLER = "Pass a sample of its rows, or stream them to screen() in batches."
_REMEDY = f"That is the limit here. {_SMALLER}"


def check_expanded(size: float, source: str, head: bytes = b"", held: int = 0) -> None:
    """Raise if compressed data comes to too many bytes."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{source} expands to about {size / 2**30:,.1f} GiB, and the limit is "
            f"{MOST_BYTES // 2**30} GiB. Unpack it first, or pass a sample of its rows."
        )
    check_room(size, source, head, held)


def check_room(size: float, source: str, head: bytes = b"", held: int = 0) -> None:
    """Raise unless `size` bytes can be read in the free memory, beyond those already `held`.

    The `head` of a text table shows how many cells those bytes are.
    """
    cells = size * sum(map(head.count, b",;\t\n")) / max(1, len(head))
    need = max(_COPIES * size, size + 2 * _BYTES_OF_A_CELL * cells) - held
    what = f"{source} holds about {size / 2**30:,.1f} GiB, and reading that"
    require_memory(need, CPU, what, _REMEDY)


def check_cells(cells: int, source: str) -> None:
    """Raise if a file declares too many cells."""
    if cells > MOST_CELLS:
        raise ValueError(
            f"{source} expands to {cells:,} cells, and the limit is {MOST_CELLS:,}. {_SMALLER}"
        )
    what = f"{source} holds {cells:,} cells, and reading them"
    require_memory(_BYTES_OF_A_CELL * cells, CPU, what, _REMEDY)
