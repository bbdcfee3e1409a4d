"""From a file's bytes to its text."""

import codecs
import re

import numpy as np

from knoop_torch.files.formats import READABLE
from knoop_torch.files.text import Text, blocks
from knoop_torch.runtime.messages import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LINE_END = re.compile(rb"\r+\n|\r")
_QUOTED_OR_END = re.compile(rb'((?<![^,;|\t \r\n])(?:"[^"]*")+)|\r+\n|\r')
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


def as_utf8(data: Text, encoding: str | None, source: str) -> Text:
    """Return the text in UTF-8, with a line feed at the end of every line."""
    if encoding or not _is_plain(data):
        try:
            text = bytes(data).decode(encoding) if encoding else _detected(bytes(data), source)
            data = _without_nulls(text, source).lstrip("\ufeff").rstrip("\x1a").encode()
        except LookupError as error:
            raise ValueError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from error
        except UnicodeError as error:
            raise ValueError(
                f"{source} cannot be decoded: {error}. Pass its --encoding."
            ) from error
    elif data[:3] == codecs.BOM_UTF8:
        data = data[3:]
    if data.find(b"\r") < 0 or not _has_lone_return(data):
        return data
    if min(data.find(b'"'), data.find(b"\n")) < 0:
        return _LINE_END.sub(b"\n", data)
    return _QUOTED_OR_END.sub(lambda found: found[1] or b"\n", data)


def _is_plain(data: Text) -> bool:
    """Tell whether this is UTF-8 without a null character or the end mark of DOS."""
    decoder, pending = codecs.getincrementaldecoder("utf-8")(), False
    try:
        for _, block in blocks(data):
            if (high := block.max() > 127) or pending:
                decoder.decode(block.tobytes())
            pending = high
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return data.find(b"\0") < 0 and data[-1:] != b"\x1a"


def _has_lone_return(data: Text) -> bool:
    array = np.frombuffer(data, np.uint8)
    after = (np.flatnonzero(block == ord("\r")) + at + 1 for at, block in blocks(data))
    return any((array.take(places, mode="clip") != ord("\n")).any() for places in after)


def _without_nulls(text: str, source: str) -> str:
    """Replace a few null characters in cells, at which the parser would cut them short."""
    if (at := text.find("\0")) < 0:
        return text
    if text.count("\0") > len(text) / 8:
        raise ValueError(_not_text(source))
    line = text.count("\n", 0, at) + 1
    warn(f"{source} has null characters, first on line {line}. They were replaced.")
    return text.replace("\0", "\ufffd")


def _detected(data: bytes, source: str) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        if b"\0" in data:
            raise ValueError(_not_text(source)) from error
        line = data.count(b"\n", 0, error.start) + 1
    text = data.decode("utf-8", errors="replace")
    if 4 * text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", text)):
        warn(
            f"{source} is UTF-8 but for some stray bytes, first on line {line}. They were replaced."
        )
        return text
    encoding = _code_page(data)
    text = data.decode(encoding)
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warn(
        f"{source} is not UTF-8, so it was read as {encoding}. If {example and example[0][:40]!r} "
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


def _not_text(source: str) -> str:
    return (
        f"{source} is not a text file, nor in a known format. Pass {READABLE}, or its --encoding."
    )
