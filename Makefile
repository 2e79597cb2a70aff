PYTHON ?= python3
BIN := .venv/bin
PEER := .venv-peers/bin/python

# Modules are compiled when first used, which is far quicker than all at installation.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs bench

demo: .venv/.core
	$(BIN)/hdcov demo

test: .venv/.test
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.test
	$(BIN)/mkdocs build

bench: .venv/.test .venv-peers/.ready
	HDCOV_PEER_PYTHON=$(PEER) $(BIN)/python -m benchmarks $(SUITES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test]"
	touch $@ .venv/.core

.venv-peers/.ready:
	$(PYTHON) -m venv .venv-peers
	$(PEER) -m pip install --quiet scikit-covtest
	touch $@
