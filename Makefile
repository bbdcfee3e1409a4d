# Each target creates the environment that it needs. Another one can be named: make test VENV=...
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
LOWEST := .venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/constraints.txt
BENCHMARKS := regimes ablations real unrelated studies alarms stability power nonlinear robustness speed large reading scale operations table1 table3 table4 networks masks rankings

.PHONY: demo test test-lowest lint notebooks benchmarks benchmarks-quick

demo: $(VENV)/.demo
	$(BIN)/python -m knoop_torch.commands.demo --config configs/demo.yaml

test: $(VENV)/.dev
	$(BIN)/python -m pytest --quiet --numprocesses 2

# The tests again, with every dependency but torch at its lower bound.
test-lowest: .venv-lowest/.ready
	.venv-lowest/bin/python -m pytest --quiet --numprocesses 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The executed copies go to build/notebooks.
notebooks: $(VENV)/.dev
	mkdir -p build/notebooks
	cp notebooks/*.ipynb build/notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace build/notebooks/*.ipynb

benchmarks: $(VENV)/.bench .venv-mealpy/.ready
	@test -n "$(DATA)" || { echo "Name the data folder: make benchmarks DATA=..."; exit 1; }
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name --data "$(DATA)"; done

benchmarks-quick: $(VENV)/.bench .venv-mealpy/.ready
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name --quick; done

$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	touch $@

$(VENV)/.demo: $(VENV)/.torch pyproject.toml
	$(INSTALL) --editable ".[sklearn]"
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.torch pyproject.toml
	$(INSTALL) --editable ".[$*]"
	touch $@

.venv-lowest/.ready: pyproject.toml constraints.txt .ci/lowest.py
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	$(LOWEST) $$(grep '^torch==' constraints.txt)
	$(LOWEST) --editable ".[test]"
	touch $@

# mealpy needs an older NumPy than the package does.
.venv-mealpy/.ready: benchmarks/requirements-mealpy.txt
	$(PYTHON) -m venv .venv-mealpy
	.venv-mealpy/bin/python -m pip install --quiet --requirement $<
	touch $@
