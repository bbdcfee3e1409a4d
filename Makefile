# Each target creates the environment that it needs. Another one can be named: make test VENV=...
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
LOWEST := .venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/constraints.txt
BENCHMARKS := regimes ablations real unrelated studies alarms stability power nonlinear robustness speed large gpu reading scale operations table1 table3 table4 networks masks rankings slices gated reliance embeddings targets effects gradients

.PHONY: demo test test-gpu test-lowest lint notebooks benchmarks benchmarks-quick

demo: $(VENV)/.demo
	$(BIN)/python -m knoop_torch.commands.demo --config configs/demo.yaml

test: $(VENV)/.dev
	$(BIN)/python -m pytest --quiet --numprocesses 2

# `make test` hides any GPU. This needs a CUDA build of torch, so it has an environment of its own.
test-gpu: $(GPU_VENV)/.gpu
	$(GPU_VENV)/bin/python -m pytest --quiet --gpu tests/test_cuda.py tests/test_docs.py

# The tests again, with every dependency at its lower bound.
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

# With the system's packages in view, a torch that suits the machine's driver is kept.
$(GPU_VENV)/.gpu: pyproject.toml
	$(PYTHON) -m venv --system-site-packages $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable ".[test]"
	touch $@

.venv-lowest/.ready: pyproject.toml constraints.txt .ci/lowest.py
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	$(LOWEST) --editable ".[test]"
	touch $@

# mealpy needs an older NumPy than the package does.
.venv-mealpy/.ready: benchmarks/requirements-mealpy.txt
	$(PYTHON) -m venv .venv-mealpy
	.venv-mealpy/bin/python -m pip install --quiet --requirement $<
	touch $@
