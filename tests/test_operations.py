import pytest
import torch

from benchmarks.counting import counting
from knoop_torch import screen
from tests.helpers import curved, normal, route


def test_the_counts_of_a_known_computation():
    left, right = normal(3, 4), normal(4, 5, dtype=torch.float64)
    with counting() as counts:
        product = left.exp().double() @ right
        product.tolist()
        float(product.sum())
    assert counts == {"operations": 5, "reads": 2, "arithmetic": 12 + 120 + 15, "float64": 135}


@pytest.mark.parametrize("classes", [False, True])
def test_the_nonlinear_route_takes_few_operations(classes):
    X, y = curved(300, 20)
    with counting() as counts:
        result = screen(X, y > 0 if classes else y)
    assert route(result) == "nonlinear" and counts["operations"] < 50_000
