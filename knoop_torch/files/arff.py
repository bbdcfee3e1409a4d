"""Weka's ARFF. SciPy reads the header and pandas the rows, as SciPy's must be ASCII."""

import io
import re

import pandas as pd

from knoop_torch.files.formats import failing_as, refuse
from knoop_torch.files.grid import as_laid_out
from knoop_torch.files.layout import Cells, Layout, Request
from knoop_torch.files.text import Text

_DATA = re.compile(rb"^[ \t]*@data\b.*\n?", re.IGNORECASE | re.MULTILINE)
_ATTRIBUTE = re.compile(r"""(?im)^[ \t]*@attribute\s+(?:'(.*?)(?<!\\)'|"(.*?)"|([^\s{]+))[ \t]*""")
# SciPy refuses or misreads these types, so it is shown one that it takes for a date.
_TEXT_TYPE = re.compile(r"(?im)^(@attribute \w+ )(?:string|date)\b.*")


def read_arff(data: Text, source: str, layout: Layout, request: Request) -> Cells:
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
        types = loadarff(io.StringIO(header))[1].types()
    if "relational" in types:
        refuse("an ARFF file with relational attributes", source)
    quote = re.search(rb"(?m)^(?!%)(?:[^'\"\n]*,)?[ \t]*(['\"])", body) if b'"' in body else None
    with failing_as("ARFF", source):
        frame = pd.read_csv(
            io.BytesIO(re.sub(rb"(?m)^[ \t]*%.*\n?", b"", body)), header=None, escapechar="\\",
            quotechar=quote[1].decode() if quote else "'", skipinitialspace=True, low_memory=False,
            dtype={at: object for at, kind in enumerate(types) if kind != "numeric"},
            keep_default_na=False, na_values=["?"],
        )  # fmt: skip
    if frame.shape[1] != len(names) or (types[-1] != "date" and frame.iloc[:, -1].eq("").any()):
        raise ValueError(
            f"{source} declares {len(names):,} attributes, but some of its rows have another "
            "number of cells. Check that the ARFF file is whole."
        )
    for at, kind in enumerate(types):
        if kind == "nominal":
            frame[at] = frame[at].str.strip().astype("category")
    return as_laid_out(frame.set_axis(names, axis=1), source, layout, request)
