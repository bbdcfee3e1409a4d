"""The bytes of a text file, which for a large one are mapped and never copied."""

import mmap
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np

Text = bytes | mmap.mmap
_LARGE = 2**24
# Scanning in blocks of this size stays in the cache.
_BLOCK = 2**19


def contents(file: IO[bytes], size: int) -> Text:
    """Return all the bytes of an open file."""
    if size > _LARGE:
        # What was unpacked into memory has no descriptor, and some file systems cannot map.
        with suppress(OSError, ValueError):
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return file.read()


def each_line(data: Text, start: int = 0) -> Iterator[bytes]:
    """Yield the lines from a place on, with their ends."""
    while start < len(data):
        end = data.find(b"\n", start) + 1 or len(data)
        yield data[start:end]
        start = end


def blocks(data: Text, start: int = 0) -> Iterator[tuple[int, np.ndarray]]:
    """Yield arrays of bytes, each with its place."""
    array = np.frombuffer(data, np.uint8)
    return ((at, array[at : at + _BLOCK]) for at in range(start, len(data), _BLOCK))


def count_of(data: Text, character: str, start: int = 0) -> int:
    """Count an ASCII character, faster than `bytes.count` does."""
    return sum(int(np.count_nonzero(block == ord(character))) for _, block in blocks(data, start))
