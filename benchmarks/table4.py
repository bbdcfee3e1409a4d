"""The paper's Table 4: cross-validated size against five global optimisers, on its own splits."""

import argparse
import json
import subprocess
import time

import numpy as np
from sklearn.base import clone

from benchmarks.common import harness, tables
from benchmarks.common.downstream import error, models
from knoop_torch import screen

OURS = {
    "Knoop paper": {"statistic": "ridgeless", "test": "paper", "groups": None, "layers": 4},
    "Knoop": {},
}
METHODS = (*OURS, "HHO", "Jaya", "SCA", "SSA", "WOA")
# The unit of each table in the paper, and the errors that it prints for Knoop, model by model.
PRINTED = {
    "alon": (1, (0.160, 0.160, 0.320, 0.200, 0.200, 0.240)),
    "crime": (1e-3, (3.147e-4, 1.733e-30, 5.420e-13, 1.947, 3.700, 4.808e-2, 5.676e-3)),
    "superconductivity": (10, (13.594, 13.248, 8.452, 31.634, 36.210, 62.685, 51.826)),
    "energy": (1e3, (10.303, 11.103, "-", 4.480, 4.600, 5.202, 5.231)),
}


def work(options: argparse.Namespace, name: str, model_name: str, side: str, epochs: int) -> dict:
    """Return each method's test error, number of features and seconds."""
    X, y, X_test, y_test = tables.paper_split(name, options)
    X, X_test = tables.standardised(X, X_test)
    classify, seed = name in tables.CLASSIFICATION, options.first_seed
    unit = 1 if classify else y.var()
    y, y_test = (y, y_test) if classify else tables.standardised(y, y_test)
    model, found = models(classify)[model_name], {}
    if side == "knoop":
        task = "classification" if classify else "regression"
        for method, settings in OURS.items():
            start = time.perf_counter()
            mask = screen(X, y, top_k="cv", cv_model=model, task=task, seed=seed, **settings).mask
            found[method] = mask.numpy(), time.perf_counter() - start
    else:
        request = {"X": X.tolist(), "y": y.tolist(), "classify": classify, "model": model_name}
        text = json.dumps(request | {"epochs": epochs, "seed": seed})
        command = [options.mealpy_python, "-m", "benchmarks.common.optimisers"]
        found = json.loads(
            subprocess.check_output(command, input=text, text=True, cwd=harness.ROOT)
        )

    def tested(mask: list[bool]) -> float:
        return unit * error(
            clone(model).fit(X[:, mask], y).predict(X_test[:, mask]), y_test, classify
        )

    return {method: [tested(mask), int(np.sum(mask)), t] for method, (mask, t) in found.items()}


def main() -> None:
    """Run and report."""
    flags = harness.parser(__doc__, runs=1)
    flags.add_argument("--epochs", type=int, default=5, help="generations of 10 for each optimiser")
    flags.add_argument("--mealpy-python", default=harness.ROOT / ".venv-mealpy" / "bin" / "python")
    options = flags.parse_args()
    pairs = [(n, model) for n in tables.NAMES for model in models(n in tables.CLASSIFICATION)]
    pairs = [pairs[0], pairs[6]] if options.quick else pairs
    jobs = [(*pair, side, options.epochs) for pair in pairs for side in ("knoop", "mealpy")]
    cells: dict[tuple[str, str], dict] = {}
    for job, result in harness.run("table4", work, jobs, options).items():
        cells.setdefault(job[:2], {}).update(result)
    rows = []
    for (name, model), found in cells.items():
        unit, printed = PRINTED[name]
        place = list(models(name in tables.CLASSIFICATION)).index(model)
        measured = (
            f"{found[m][0] / unit:.3g} ({found[m][1]})" if m in found else "-" for m in METHODS
        )
        rows.append([name, model, printed[place], *measured])
    harness.table(
        "Test error in the paper's units (features)", ["table", "model", "printed", *METHODS], rows
    )
    totals = [
        [
            name,
            *(
                f"{sum(f[m][2] for key, f in cells.items() if key[0] == name and m in f):.1f}"
                for m in METHODS
            ),
        ]
        for name in dict.fromkeys(name for name, _ in cells)
    ]
    harness.table("Seconds to select, summed over the models", ["table", *METHODS], totals)


if __name__ == "__main__":
    main()
