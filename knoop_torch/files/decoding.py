"""From a file's bytes to its text."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from knoop_torch.runtime.messages import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_PAGES = [
    "cp1251",
    "cp1250",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
]


def read_text(path: Path, encoding: str | None) -> str:
    """Return the text of a file, gzipped or not, with plain line ends."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}. Copy it again.") from error
    try:
        text = data.decode(encoding) if encoding else _detected(data, path)
    except LookupError as error:
        raise ValueError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from error
    except UnicodeError as error:
        raise ValueError(f"{path} cannot be decoded: {error}. Pass its --encoding.") from error
    if "\0" in text:
        raise ValueError(_not_text(path))
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _detected(data: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    if b"\0" in head:
        raise ValueError(_not_text(path))
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    text = data.decode("utf-8", errors="replace")
    if 4 * text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", text)):
        warn(f"{path} is UTF-8 but for some stray bytes, first on line {line}. They were replaced.")
        return text
    encoding = _code_page(data)
    text = data.decode(encoding)
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warn(
        f"{path} is not UTF-8, so it was read as {encoding}. If {example and example[0][:40]!r} "
        "looks wrong, pass its --encoding."
    )
    return text


def _code_page(data: bytes) -> str:
    """Western text has lone accents. Runs of high bytes belong to another script."""
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", data[: 2**20]))
    words = b" ".join([cell for cell in cells if not cell.isascii()][:500])
    best = from_bytes(words, cp_isolation=_OTHER_PAGES).best()
    return best.encoding if best else "cp1252"


def _not_text(path: Path) -> str:
    return f"{path} is not a text file. Pass CSV, TSV, Parquet, xlsx or npz, or its --encoding."
