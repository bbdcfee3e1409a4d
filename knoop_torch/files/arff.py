"""Weka's ARFF, whose rows pandas parses.

SciPy's reader takes only ASCII and no strings, and liac-arff no dates, weights or end comments.
"""

import io
import re
from typing import Any

import pandas as pd

from knoop_torch.files.formats import failing_as, refuse
from knoop_torch.files.grid import as_laid_out
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.runtime.messages import listing, warn

_DATA = re.compile(rb"^[ \t]*@data\b.*\n?", re.IGNORECASE | re.MULTILINE)
_ATTRIBUTE = re.compile(
    r"""(?im)^[ \t]*@attribute\s+(?:'(.*?)(?<!\\)'|"(.*?)"|([^\s{]+))[ \t]*"""
    r"(\{|numeric|real|int|string|date|\w*)(.*)"
)
_NUMERIC, _TEXT, _NOMINAL = {"numeric", "real", "int"}, {"string", "date"}, "{"
_TOKEN = re.compile(
    rb"""(?P<start>(?:^|,)[ \t]*)(?:(?P<single>'(?:[^'\\\n]|\\.)*')"""
    rb"""|"(?P<double>(?:[^"\\\n]|\\.)*)")"""
    rb"""|(?:^|[ \t]+|(?<=['"}]))%.*|[ \t\r]+(?=,|$)""",
    re.MULTILINE,
)
_WEIGHT = re.compile(rb"(?m),?[ \t]*\{[-+.\deE ]+\}$")


def read_arff(data: bytes, source: str, layout: Layout, request: Request) -> Cells:
    """Read numbers, nominal attributes as categories, and strings and dates as text."""
    if not (mark := _DATA.search(data)):
        raise ValueError(f"{source} is an ARFF file without a @data line. Copy it again.")
    header, body = data[: mark.end()].decode(), data[mark.end() :]
    if re.search(rb"^[ \t]*\{", body, re.MULTILINE):
        refuse("a sparse ARFF file", source)
    attributes = _ATTRIBUTE.findall(header)
    names = ["".join(name).replace("\\'", "'") for *name, _, _ in attributes]
    types = [kind.lower() for *_, kind, _ in attributes]
    if "relational" in types:
        refuse("an ARFF file with relational attributes", source)
    if unknown := set(types) - {*_NUMERIC, *_TEXT, _NOMINAL}:
        raise ValueError(
            f"{source} declares the unknown ARFF type {min(unknown)!r}. Use numeric, string, date, "
            "or a list of levels in braces."
        )
    if _WEIGHT.search(body := _TOKEN.sub(_plain, body)):
        body = _WEIGHT.sub(b"", body)
        warn(f"{source} gives some rows a weight, which was not used. To use it, make it a column.")
    with failing_as("ARFF", source):
        frame = _rows(body, {at: object for at, kind in enumerate(types) if kind not in _NUMERIC})
        declared = {at: _levels(a[-1]) for at, a in enumerate(attributes) if types[at] == _NOMINAL}
    if frame.shape[1] != len(names) or (types[-1] not in _TEXT and frame.iloc[:, -1].eq("").any()):
        raise ValueError(
            f"{source} declares {len(names):,} attributes, but some of its rows have another "
            "number of cells. Check that the ARFF file is whole."
        )
    for at, levels in declared.items():
        frame[at] = cells = frame[at].str.strip().astype("category")
        if len(others := cells[cells.notna() & ~cells.isin(levels)]):
            raise ValueError(
                f"{source} has {others.iloc[0]!r} in row {others.index[0] + 1} of {names[at]!r}, "
                f"but declares only {listing(levels)}. Correct the cell, or declare that level."
            )
    return as_laid_out(frame.set_axis(names, axis=1), source, layout, request)


def _plain(token: re.Match[bytes]) -> bytes:
    """Put a quoted cell into single quotes, and drop a comment or the padding behind a cell."""
    if token["single"]:
        return token[0]
    if token["double"] is None:
        return b""
    return (
        token["start"]
        + b"'"
        + re.sub(rb"(\\.)|'", lambda c: c[1] or b"\\'", token["double"])
        + b"'"
    )


def _rows(text: bytes, dtype: Any) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(text), header=None, escapechar="\\", quotechar="'", skipinitialspace=True,
        low_memory=False, dtype=dtype, keep_default_na=False, na_values=["?"],
    )  # fmt: skip


def _levels(declaration: str) -> list[str]:
    text = _TOKEN.sub(_plain, declaration.encode()).rstrip().removesuffix(b"}")
    return [cell.strip() for cell in _rows(text, object).iloc[0].dropna()] if text else []
