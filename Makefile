# `make run ARGS="--data photos"` passes flags on. `make PYTHON=python3.13 test` picks the Python.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run cuda test test-slow test-gpu lint docs

run: $(VENV)/.installed
	$(BIN)/python -m pvjax.launch --exp fusion_ratio $(ARGS)

# Adds JAX's CUDA libraries, several GB, so that `make run` trains on an NVIDIA GPU.
cuda: $(VENV)/.installed-cuda

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m slow $(ARGS)

# The workers share the GPU, so none may reserve its memory.
test-gpu: $(VENV)/.installed-dev $(VENV)/.installed-cuda
	PVJAX_TEST_GPU=1 XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m pytest --numprocesses 4 \
		tests/train/test_on_a_gpu.py tests/train/test_batching.py $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("pvjax needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@ $(VENV)/.installed
