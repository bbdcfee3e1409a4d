"""From a file's bytes to UTF-8."""

import codecs
import re

import chardet

from knoop_torch.files.formats import READABLE
from knoop_torch.runtime.messages import warn

# The encodings in which Windows programs save text.
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1257), 932, 949, 950)] + ["gb18030"]
# A lone "°C" or "£" is valid in most code pages, and chardet then chooses almost at random. So
# another page needs this multiple of cp1252's confidence, plus this margin.
_WESTERN_ODDS, _WESTERN_MARGIN = 4, 0.01
_SAMPLE_BYTES = 2**20


def as_utf8(data: bytes, encoding: str | None, source: str) -> bytes:
    """Return the text without a byte-order mark, null characters or the end mark of DOS."""
    try:
        if encoding:
            data = data.decode(encoding).encode()
        elif b"\0" in data:
            data = _from_unicode(data, source)
        elif not data.isascii():
            data = _from_code_page(data, source)
    except LookupError as error:
        raise ValueError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from error
    except UnicodeError as error:
        raise ValueError(f"{source} cannot be decoded: {error}. Pass its --encoding.") from error
    return _without_nulls(data, source).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


def _from_unicode(data: bytes, source: str) -> bytes:
    """Text with null bytes is UTF-16, UTF-32, or damaged UTF-8."""
    found = chardet.detect(data)["encoding"] or ""
    try:
        return data.decode(found if found.lower().startswith("utf") else "utf-8").encode()
    except UnicodeError as error:
        raise ValueError(_not_text(source)) from error


def _from_code_page(data: bytes, source: str) -> bytes:
    """Convert what is not UTF-8, and warn, since the encoding is then a guess."""
    try:
        data.decode()
        return data
    except UnicodeDecodeError as error:
        start = data.rfind(b"\n", 0, error.start) + 1
    text = data.decode(errors="replace")
    if 4 * text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", text)):
        line = data.count(b"\n", 0, start) + 1
        warn(
            f"{source} is UTF-8 but for some stray bytes, first on line {line}. They were replaced."
        )
        return text.encode()
    end = data.find(b"\n", start + _SAMPLE_BYTES) + 1 or len(data)
    text = data.decode(encoding := _code_page(data[start:end]))
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warn(
        f"{source} is not UTF-8, so it was read as {encoding}. If {example and example[0][:40]!r} "
        "looks wrong, pass its --encoding."
    )
    return text.encode()


def _code_page(sample: bytes) -> str:
    """Show chardet only the cells beyond ASCII, which a table's digits would drown out."""
    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", sample))
    words = b" ".join(cell for cell in cells if not cell.isascii())
    guesses = chardet.detect_all(words, True, include_encodings=_CODE_PAGES, prefer_superset=True)
    found = {codecs.lookup(g["encoding"] or "cp1252").name: g["confidence"] for g in guesses}
    found["cp1252"] = _WESTERN_ODDS * found.get("cp1252", 0) + _WESTERN_MARGIN
    return max(found, key=found.__getitem__)


def _without_nulls(data: bytes, source: str) -> bytes:
    """Replace a few null characters in cells, at which the parser would cut them short."""
    if (at := data.find(b"\0")) < 0:
        return data
    if data.count(b"\0") > len(data) / 8:
        raise ValueError(_not_text(source))
    line = data.count(b"\n", 0, at) + 1
    warn(f"{source} has null characters, first on line {line}. They were replaced.")
    return data.replace(b"\0", "\ufffd".encode())


def _not_text(source: str) -> str:
    return (
        f"{source} is not a text file, nor in a known format. Pass {READABLE}, or its --encoding."
    )
