"""The real tables on which targets are planted."""

import argparse

import numpy as np

from benchmarks.common import responses, tables

# Each table's most rows and columns. The method was developed on the first eight.
MAIN = {
    "house_16h": (2000, 100), "cpu_act": (2000, 100), "spambase": (2000, 100),
    "eye_movements": (2000, 100), "pol": (2000, 100), "communities": (1000, 50),
    "ames": (1500, 100), "microbiome_ph": (400, 60),
}  # fmt: skip
# Of the others, california, elevators and adult showed faults that were then mended on other seeds.
OTHERS = {
    "california": (2000, 100), "elevators": (2000, 100), "wine_white": (2000, 100),
    "adult": (2000, 108), "satimage": (2000, 100), "splice": (1500, 100), "pbmc": (700, 100),
    "wheat": (599, 100),
}  # fmt: skip


def planted(
    options: argparse.Namespace, name: str, response: str, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one draw: a table's X, a planted y, and the mask of the columns that y depends on."""
    X, real_y = tables.real(name, options, *(MAIN | OTHERS)[name])
    return X, *responses.planted(X, real_y, response, np.random.default_rng([5, seed]))
