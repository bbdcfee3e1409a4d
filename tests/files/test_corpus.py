"""Files as programs and people saved them, each with the table or the refusal that it gives.

To add one, put it into `corpus/`, check by eye how it reads, and list its `outcome`.
"""

import hashlib
import json
import warnings
from pathlib import Path

import pytest

from tests.files.helpers import cells, read

CORPUS = Path(__file__).with_name("corpus")
CASES = [json.loads(line) for line in CORPUS.with_suffix(".jsonl").read_text("utf-8").splitlines()]


def spelled(cell):
    return f"{cell:.12g}" if type(cell) in (int, float) else ascii(cell)


def outcome(path, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            frame = read(path, **options)
        except ValueError:
            return "refused"
    table = [[ascii(name), *map(spelled, cells(column))] for name, column in frame.items()]
    return {
        "shape": [*frame.shape],
        "cells": hashlib.sha256(repr(table).encode()).hexdigest()[:12],
        "warnings": sum(each.category is UserWarning for each in caught),
    }


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_file_reads_as_it_is_listed(case):
    assert outcome(CORPUS / case["file"], case["options"]) == case["outcome"]


def test_every_file_is_listed():
    assert {path.name for path in CORPUS.iterdir()} == {case["file"] for case in CASES}
