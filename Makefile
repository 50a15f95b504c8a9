# Each target builds what it needs in a virtual environment of its own.
# For another interpreter: make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
# JAX loads any plugin that it can import, so the one for CUDA lies outside the environment's path.
CUDA_COMPILER := $(VENV)/cuda-compiler
# Packages are installed without bytecode, so each process of the tests would compile them anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-long checks test-as-users docs notebooks benchmark gpu-compile gpu-check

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

benchmark: $(VENV)/has-benchmark .venv-oqupy/installed
	$(BIN)/python -m benchmarks

# OQuPy needs an older NumPy than JAX does.
.venv-oqupy/installed:
	$(PYTHON) -m venv .venv-oqupy
	.venv-oqupy/bin/python -m pip install --quiet --disable-pip-version-check oqupy==0.5.0
	touch $@

# It needs Linux, and no GPU. ONLY is a regular expression for the names of the programs. Without
# it, or with WRITE=--write, the table of docs/gpu_programs.md is rewritten.
WRITE ?= $(if $(value ONLY),,--write)
gpu-compile: $(CUDA_COMPILER)/installed
	PYTHONPATH=$(CUDA_COMPILER) JAX_PLATFORMS=cpu $(BIN)/python -m benchmarks.gpu_compile $(WRITE) '$(value ONLY)'

# This one takes the Python that already sees the GPU, and installs nothing.
gpu-check:
	$(PYTHON) -m nmjax gpu-check

# Compiling needs the plugin, ptxas and libdevice, and none of CUDA's libraries.
$(CUDA_COMPILER)/installed: $(VENV)/has-test
	version=$$($(BIN)/python -c "import jaxlib.version as v; print(v.__version__)") && \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --no-deps --upgrade \
		--target $(CUDA_COMPILER) jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version \
		"nvidia-cuda-nvcc==13.*" "nvidia-nvvm==13.*"
	touch $@

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'nmjax needs Python 3.11 or later: set PYTHON')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@
