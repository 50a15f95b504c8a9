# Each target builds what it needs in a virtual environment of its own.
# For another interpreter: make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
# Packages are installed without bytecode, so each process of the tests would compile them anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-long checks test-as-users docs notebooks benchmark

demo: $(VENV)/has-plot
	$(BIN)/nmjax demo

quick: $(VENV)/has-test
	$(BIN)/ruff check .
	$(PYTEST) -m "not slow and not long and not user_settings" tests

# The checks use one core, so they run beside the shorter of the two runs of the tests.
test: $(VENV)/has-test
	$(MAKE) --no-print-directory --jobs 2 checks test-as-users
	$(PYTEST) -m "not long and not user_settings"

# What `make test` leaves out: the notebooks, and the further seeds of the statistical tests.
test-long: $(VENV)/has-test
	$(PYTEST) -m long

checks: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

test-as-users: $(VENV)/has-test
	XLA_FLAGS= $(PYTEST) -m "user_settings and not long"

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/has-test
	$(BIN)/python notebooks/run.py

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'nmjax needs Python 3.11 or later: set PYTHON')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@
