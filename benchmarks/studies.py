"""FDR and power at q = 0.1 for dependent and weighted rows, covariates, and special targets."""

import argparse
from functools import partial

import numpy as np

from benchmarks.common import designs, harness
from benchmarks.common.designs import EFFECTS, SIGNALS, WIDTH, Study
from benchmarks.common.methods import Outcome
from knoop_torch import screen

DESIGNS = {
    "60 subjects of 8 rows": designs.subjects,
    "60 subjects of uneven size": designs.uneven,
    "120 subjects, half of the features fixed": designs.fixed_features,
    "60 subjects, half of the features fixed": designs.few_fixed,
    "400 subjects with one class each": designs.diagnoses,
    "mice_protein with subject effects": designs.mice,
    "a series": designs.series,
    "30 short series": designs.panel,
    "energy with lasting noise": designs.energy,
    "unrelated random walks": designs.walks,
    "a rare class copied, 1,000 rows": designs.copied,
    "a rare class copied, 3,000 rows": designs.more_copied,
    "log-normal weights": designs.weighted,
    "survey weights": designs.survey,
    "age and batch kept": designs.covariates,
    "censored times": designs.censored,
    "ten ordered levels": designs.rating,
    "partly missing labels": designs.partial_labels,
    "gaps that matter": designs.telling_gaps,
}
REAL = (designs.mice, designs.energy)
# What is declared of 480 rows that are in fact independent.
NEEDLESS = {
    "nothing": {},
    "60 clusters": {"clusters": np.arange(480) // 8},
    "8 clusters": {"clusters": np.arange(480) // 60},
    "a series": {"series": True},
    "24 series": {"clusters": np.arange(480) // 20, "series": True},
}
# Each target, from its signal and a generator. The effects are weak, so that power can be lost.
TARGETS = {
    "numbers": lambda signal, g: 0.2 * signal + g.normal(size=len(signal)),
    "classes": lambda signal, g: 0.5 * signal > g.logistic(size=len(signal)),
}


def _scored(study: Study, seed: int, options: dict) -> dict:
    result, tested = screen(study.X, study.y, seed=seed, **options), len(study.relevant)
    parts = (result.scores, result.mask, result.groups)
    return Outcome(*(part.numpy()[:tested] for part in parts)).against(study.relevant)


def declared(options: argparse.Namespace, _: str, name: str, effect: str, seed: int) -> dict:
    """Screen one draw as it should be declared, and a linear one also without the options."""
    design = partial(DESIGNS[name], options=options) if DESIGNS[name] in REAL else DESIGNS[name]
    study = design(np.random.default_rng([12, seed]), EFFECTS[effect])
    found = _scored(study, seed, study.options)
    if effect == "linear" and study.options and "keep" not in study.options:
        found["undeclared"] = _scored(study, seed, {})["fdp"]
    return found


def needless(
    options: argparse.Namespace, _: str, name: str, target: str, effect: str, seed: int
) -> dict:
    """Screen independent rows under one declaration."""
    g = np.random.default_rng([13, seed])
    X = g.normal(size=(480, WIDTH))
    signal = EFFECTS[effect](X) * (1 if effect == "linear" else 1.4)
    study = Study(X, TARGETS[target](signal, g), relevant=np.arange(WIDTH) < SIGNALS)
    return _scored(study, seed, NEEDLESS[name])


def main() -> None:
    """Run and report."""
    options = harness.parser(__doc__, runs=100).parse_args()
    seeds, effects = harness.seeds(options), list(EFFECTS)[: 1 if options.quick else None]
    jobs = [
        ("Knoop", name, effect, seed)
        for name, design in DESIGNS.items()
        for effect in (effects[:1] if design is designs.walks else effects)
        for seed in seeds
    ]
    results = harness.run("studies", declared, jobs, options)

    def cells(name: str, effect: str) -> list[str]:
        fdp, power = (harness.values(results, f, "Knoop", name, effect) for f in ("fdp", "power"))
        return [harness.mean(fdp, error=True), harness.mean(power, 2)]

    rows = [
        [
            name,
            *(cell for effect in EFFECTS for cell in cells(name, effect)),
            harness.mean(harness.values(results, "undeclared", "Knoop", name), 2),
        ]
        for name in DESIGNS
    ]
    header = ["design", "linear: FDR", "power", "nonlinear: FDR", "power", "FDR if not declared"]
    harness.table("Declared rows and targets", header, rows)

    kinds = [(target, effect) for target in TARGETS for effect in effects]
    jobs = [("Knoop", name, *kind, seed) for name in NEEDLESS for kind in kinds for seed in seeds]
    found = harness.run("needless", needless, jobs, options)
    rows = [
        [name, *(harness.mean(harness.values(found, "power", "Knoop", name, *k), 2) for k in kinds)]
        for name in NEEDLESS
    ]
    harness.table("Power on independent rows", ["declared", *map(", ".join, kinds)], rows)


if __name__ == "__main__":
    main()
