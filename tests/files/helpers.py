import pandas as pd
import pytest

from knoop_torch.files.layout import Layout
from knoop_torch.files.reading import read_file
from tests.helpers import SAMPLES

CLEAN = pd.read_csv(SAMPLES / "houses.csv")
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


def read(path, expected=("price",), **options):
    return read_file(path, Layout(**options), expected).frame.reset_index(drop=True)


def saved(folder, content, name="table.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def assert_same(frame, expected=CLEAN):
    assert list(frame) == list(expected)
    for name, column in expected.items():
        assert frame[name].tolist() == pytest.approx(column.tolist())


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column.tolist()]
