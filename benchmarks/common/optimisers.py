"""mealpy's optimisers as feature selectors. `table4` runs this in mealpy's own environment.

It reads a JSON request on standard input, and writes each optimiser's mask and time.
"""

import json
import sys
import time
import warnings

import numpy as np
from mealpy import HHO, JA, SCA, SSO, WOA, FloatVar
from sklearn.model_selection import cross_val_predict

from benchmarks.common.downstream import error, models

OPTIMISERS = {
    "HHO": HHO.OriginalHHO,
    "Jaya": JA.OriginalJA,
    "SCA": SCA.OriginalSCA,
    "SSA": SSO.OriginalSSO,
    "WOA": WOA.OriginalWOA,
}


def main() -> None:
    """Search for the mask with the least cross-validated error."""
    warnings.simplefilter("ignore")
    request = json.load(sys.stdin)
    X, y, classify = np.array(request["X"]), np.array(request["y"]), request["classify"]
    model, results = models(classify)[request["model"]], {}

    def chosen(position: np.ndarray) -> np.ndarray:
        return position >= min(0.5, position.max())

    def objective(position: np.ndarray) -> float:
        return error(cross_val_predict(model, X[:, chosen(position)], y, cv=3), y, classify)

    for name, optimiser in OPTIMISERS.items():
        bounds = FloatVar(lb=[0.0] * X.shape[1], ub=[1.0] * X.shape[1])
        problem = {"obj_func": objective, "bounds": bounds, "minmax": "min", "log_to": None}
        start = time.perf_counter()
        best = optimiser(epoch=request["epochs"], pop_size=10).solve(problem, seed=request["seed"])
        results[name] = [chosen(best.solution).tolist(), time.perf_counter() - start]
    print(json.dumps(results))


if __name__ == "__main__":
    main()
