PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet

.PHONY: demo test test-long lint bench clean

demo: .venv/.runs
	$(BIN)/opdsl demo
	$(BIN)/mpiexec -n 2 $(BIN)/opdsl demo

test: .venv/.tests
	$(BIN)/pytest -n 2 -m "not long" $(PYTEST_OPTIONS)

test-long: .venv/.tests
	$(BIN)/pytest -n 2 -m long $(PYTEST_OPTIONS)

lint: .venv/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

bench: .venv/.benchmarks
	$(BIN)/python benchmarks/run_all.py

clean:
	rm -rf .venv build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runs: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[mpich]"
	touch $@

.venv/.tests: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[mpich,multigrid,plot,sklearn,dev]"
	touch $@ .venv/.runs

.venv/.benchmarks: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[mpich,bench]"
	touch $@
