"""Taking a table out of gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import PurePosixPath
from typing import IO, Any

from knoop_torch.files.formats import HEAD_BYTES, failing_as
from knoop_torch.files.limits import check_expanded
from knoop_torch.runtime.messages import listing

STREAMS = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_STEP = 2**22
# Once these bytes are decompressed, their ratio is extrapolated to the whole file.
_TELLING = 2**25
_PAPERS = ("readme", "license", "licence", "index")
_ENDINGS = (".csv", ".tsv", ".data", ".parquet", ".feather", ".jsonl", ".arff", ".mat", ".xlsx")


class _Sips(io.RawIOBase):
    """Reads in small pieces, so that the file's position gives the compression ratio early."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int = -1) -> bytes:
        # A large file's position is exact enough with larger reads.
        return self._file.read(min(size, 16 + self._file.tell() // 16))


def expanded(file: IO[bytes], kind: str, source: str) -> io.BytesIO:
    """Decompress a stream. None of these formats reliably states its size, so that is estimated."""
    packed, result = file.seek(0, io.SEEK_END), io.BytesIO()
    file.seek(0)
    opener: Any = STREAMS[kind]
    with opener(_Sips(file)) as stream:
        while True:
            with failing_as(kind, source):
                block = stream.read(_STEP)
            if not block:
                return result
            result.write(block)
            if result.tell() >= _TELLING:
                size = result.tell() * packed / file.tell()
                check_expanded(size, source, block[:HEAD_BYTES], held=result.tell())


def members(file: IO[bytes], source: str) -> list[str]:
    """Return the names in a zip archive, once it is known to be within the limit."""
    with failing_as("zip", source), zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
    check_expanded(sum(entry.file_size for entry in entries), source)
    return [entry.filename for entry in entries if not entry.is_dir()]


def only_table(file: IO[bytes], names: list[str], source: str) -> tuple[io.BytesIO, str]:
    """Return the archive's one table and its name. Hidden files and read-me files do not count."""
    shown = [n for n in names if not any(p.startswith((".", "__MACOSX")) for p in n.split("/"))]
    tables = [n for n in shown if PurePosixPath(n).stem.lower() not in _PAPERS] or shown
    if not any(name.lower().endswith(".txt") for name in tables):
        tables = [name for name in tables if name.lower().endswith(_ENDINGS)] or tables
    if len(tables) != 1:
        raise ValueError(
            f"{source} is a zip archive with {listing(tables) or 'no file'}. Unpack it, and pass "
            "one table."
        )
    with zipfile.ZipFile(file) as archive:
        if (entry := archive.getinfo(tables[0])).flag_bits & 1:
            raise ValueError(f"{source} is a zip archive with a password. Unpack it first.")
        with failing_as("zip", source), archive.open(entry) as member:
            head = member.read(HEAD_BYTES)
        check_expanded(entry.file_size, source, head)
        with failing_as("zip", source), archive.open(entry) as member:
            return io.BytesIO(member.read(entry.file_size)), tables[0]
