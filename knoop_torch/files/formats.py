"""Telling a file's format from its first bytes, as its name often lies."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import NoReturn

HEAD_BYTES = 2**16
READABLE = "CSV, Parquet or xlsx"
_BINARY = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "Parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    "Feather": rb"ARROW1\0|FEA1.{0,64}\0|\xff\xff\xff\xff.{3}\0",
    "npy": rb"\x93NUMPY",
    "a MATLAB 7.3 file, which is HDF5": rb"MATLAB 7\.3",
    "MATLAB": rb"MATLAB 5\.0 MAT",
    "an old or protected Excel file (xls)": rb"\xd0\xcf\x11\xe0",
    "an HDF5 file": rb"\x89HDF\r\n",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK.\0",
    "an Access database": rb"\0\x01\0\0Standard (?:Jet|ACE) DB",
    "a Python pickle, which is never loaded": rb"\x80[\x02-\x05][^\0]",
    "an R data file": rb"RD[AXB][23]\n|X\n\0\0\0[\x02\x03]",
    "a Stata file": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an ORC file": rb"ORC[^ -~].{0,256}\0",
    "an Avro file": rb"Obj\x01",
    "a safetensors file": rb".{4}\0{4}\{\"",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "an LZ4 archive": rb"\x04\x22\x4d\x18",
    "a 7-Zip archive": rb"7z\xbc\xaf\x27\x1c",
    "a RAR archive": rb"Rar!\x1a\x07",
    "a tar archive": rb".{257}ustar(?:\x0000|  \0)",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*",
}
_TEXT = {
    "ARFF": rb"(?:\s*%[^\n]*\n)*\s*(?i:@relation)\s",
    "a LIBSVM (SVMlight) file": rb"(?:#[^\n]*\n)*(?:[-+\d.,e]+(?: qid:\d+)?"
    rb"(?:[ \t]+\d+:[-+\d.eE]+)*[ \t]*(?:#[^\n]*)?\r?\n){0,50}"
    rb"[-+\d.,e]+(?: qid:\d+)?(?:[ \t]+\d+:[-+\d.eE]+){2}",
    "a Matrix Market file": rb"%%MatrixMarket",
    "a Git LFS pointer, without the data": rb"version https://git-lfs",
    "an HTML page": rb"\s*<(?i:!doctype html|html|table)[\s>]",
    "an XML file": rb"\s*<\?xml",
}
_IN_ZIP = {
    "xlsx": r"xl/workbook\.xml",
    "a binary Excel workbook (xlsb)": r"xl/workbook\.bin",
    "a Word document": r"word/document\.xml",
    "an OpenDocument file (ods)": r"content\.xml",
    "an Apple Numbers file": r"Index/Document\.iwa",
    "a PyTorch file, which is a pickle and never loaded": r"[^/]+/data\.pkl",
    "a sparse matrix of SciPy": r"format\.npy",
}
_BY_ENDING = {
    ".dbf": "a dBase file",
    ".joblib": "a Python pickle, which is never loaded",
    ".pkl": "a Python pickle, which is never loaded",
    ".fst": "an R data file",
    ".mat": "MATLAB",
}


def identify(head: bytes, name: str) -> str:
    """Return the format's name, or "text"."""
    for kind, pattern in _BINARY.items():
        if re.match(pattern, head, re.DOTALL):
            return kind
    ending = PurePath(name).suffix.lower()
    if ending == ".arff" and head.startswith(b"%"):
        return "ARFF"
    if ending in _BY_ENDING and (b"\0" in head or ending == ".pkl"):
        return _BY_ENDING[ending]
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        head = head.decode("utf-16", "ignore").encode()
    head = head.removeprefix(b"\xef\xbb\xbf")
    first, second, *_ = [*head.lstrip().splitlines(), b"", b""]
    if _is_record(first) or (first.startswith((b"#", b"//", b"```")) and _is_record(second)):
        return "JSON Lines"
    if re.match(rb'\s*(?:\{\s*"(?:[^"\\\n]|\\.)*"\s*:|\[\s*(?:\{|\[|\]\s*$))', head):
        return "one JSON document, and not JSON Lines"
    return next((kind for kind, pattern in _TEXT.items() if re.match(pattern, head)), "text")


def identify_archive(members: list[str]) -> str:
    """Return the format that a zip archive is the wrapping of, or "zip"."""
    for kind, pattern in _IN_ZIP.items():
        if any(re.fullmatch(pattern, member) for member in members):
            return kind
    if "[Content_Types].xml" in members:
        return "xlsx"
    return "npz" if members and all(member.endswith(".npy") for member in members) else "zip"


def refuse(kind: str, source: str) -> NoReturn:
    """Raise for a format that is known, but not read."""
    remedy = f"Save the table as {READABLE}, or load it yourself and call screen(X, y)."
    if kind.endswith("archive"):
        remedy = "Unpack it first."
    elif "MATLAB" in kind:
        remedy = "Save it with save(..., '-v7'), or use writetable."
    elif "JSON" in kind:
        remedy = "Save one object on each line: frame.to_json(orient='records', lines=True)."
    elif "LFS" in kind:
        remedy = "Run 'git lfs pull'."
    raise ValueError(f"{source} is {kind}. That format is not read. {remedy}")


@contextmanager
def failing_as(kind: str, source: str) -> Iterator[None]:
    """Give one message for a damaged file, for which each library has errors of its own."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                f"{source} holds pickled Python objects, which are never loaded. Save numbers or "
                "strings: array.astype(str)."
            ) from error
        raise ValueError(
            f"{source} is damaged or cut short, and cannot be read as {kind}: {error}. Copy or "
            "save it again."
        ) from error


def _is_record(line: bytes) -> bool:
    if len(line) > HEAD_BYTES // 2 - 8:
        return bool(re.match(rb'\{\s*"[^"]*"\s*:', line))
    try:
        return isinstance(json.loads(line.decode(errors="replace")), dict)
    except (ValueError, RecursionError):
        return False
