"""Weka's ARFF. SciPy reads the header and pandas the rows, as SciPy's must be ASCII."""

import io
import re
from typing import Any

import pandas as pd

from knoop_torch.files.formats import failing_as, refuse
from knoop_torch.files.grid import as_laid_out
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.runtime.messages import listing, warn

_DATA = re.compile(rb"^[ \t]*@data\b.*\n?", re.IGNORECASE | re.MULTILINE)
_ATTRIBUTE = re.compile(r"""(?im)^[ \t]*@attribute\s+(?:'(.*?)(?<!\\)'|"(.*?)"|([^\s{]+))[ \t]*""")
# SciPy refuses or misreads these types, so it is shown one that it takes for a date.
_TEXT_TYPE = re.compile(r"(?im)^(@attribute \w+ )(?:string|date)\b.*")
_NOMINAL = re.compile(r"(?m)^@attribute a(\d+) \{(.*)")
_TOKEN = re.compile(
    rb"""(?P<start>(?:^|,)[ \t]*)(?:(?P<single>'(?:[^'\\\n]|\\.)*')"""
    rb"""|"(?P<double>(?:[^"\\\n]|\\.)*)")"""
    rb"""|(?:^|[ \t]+|(?<=['"}]))%.*|[ \t\r]+(?=,|$)""",
    re.MULTILINE,
)
_WEIGHT = re.compile(rb"(?m),?[ \t]*\{[-+.\deE ]+\}$")


def read_arff(data: bytes, source: str, layout: Layout, request: Request) -> Cells:
    """Read numbers, nominal attributes as categories, and strings and dates as text."""
    from scipy.io.arff import loadarff

    if not (mark := _DATA.search(data)):
        raise ValueError(f"{source} is an ARFF file without a @data line. Copy it again.")
    header, body = data[: mark.end()].decode(), data[mark.end() :]
    if re.search(rb"^[ \t]*\{", body, re.MULTILINE):
        refuse("a sparse ARFF file", source)
    # SciPy stumbles over some names too, so it gets numbers in their place.
    names = ["".join(parts).replace("\\'", "'") for parts in _ATTRIBUTE.findall(header)]
    places = iter(range(len(names)))
    header = _ATTRIBUTE.sub(lambda _: f"@attribute a{next(places)} ", header)
    header = _TEXT_TYPE.sub(r"\1date yyyy", re.sub(r"(?m)^[ \t]+", "", header))
    with failing_as("ARFF", source):
        declared = {int(at): _levels(rest) for at, rest in _NOMINAL.findall(header)}
        header = _NOMINAL.sub(r"@attribute a\1 {x,y}", header)
        types = loadarff(io.StringIO(header))[1].types()
    if "relational" in types:
        refuse("an ARFF file with relational attributes", source)
    if _WEIGHT.search(body := _TOKEN.sub(_plain, body)):
        body = _WEIGHT.sub(b"", body)
        warn(f"{source} gives some rows a weight, which was not used. To use it, make it a column.")
    with failing_as("ARFF", source):
        frame = _rows(body, {at: object for at, kind in enumerate(types) if kind != "numeric"})
    if frame.shape[1] != len(names) or (types[-1] != "date" and frame.iloc[:, -1].eq("").any()):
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
