PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-floors test-newest lint docs notebooks gpu-check

demo: .venv/installed
	$(BIN)/ro-jax demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The oldest versions that pyproject.toml allows, in an environment of their own.
test-floors:
	$(PYTHON) tests/versions.py floors

# The newest ones, which need a newer Python.
test-newest:
	$(PYTHON) tests/versions.py newest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict --quiet

# Compiles for an A100 without one. Its environment takes about 6 GB.
gpu-check: .venv-cuda/installed
	.venv-cuda/bin/python experiments/gpu_compile.py $(ROWS)

.venv-cuda/installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet -e . 'jax[cuda12]==0.10.2'
	touch $@

# `make notebooks NOTEBOOK_FLAGS=--store` also writes the new outputs into the files.
notebooks: .venv/installed-dev
	$(BIN)/python notebooks/execute.py $(NOTEBOOK_FLAGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ro_jax needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/installed
