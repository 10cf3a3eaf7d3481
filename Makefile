PYTHON ?= python3
FUZZ_LENGTH ?= 50
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet
OLDEST_PYTHON := 3.11
# Numba takes 3.15 too, but pymetis, qdldl and PyAMG have no wheels for it.
NEWEST_PYTHON := 3.14
# What meets other libraries and the interpreter most closely. TESTS=tests runs all.
TESTS ?= tests/test_versions.py
PYTEST := $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-long test-tcp test-lowest test-newest fuzz lint bench clean

demo: .venv/.runs
	$(BIN)/opdsl demo
	$(BIN)/mpiexec -n 2 $(BIN)/opdsl demo

test: .venv/.tests
	$(PYTEST) -m "not long" $(PYTEST_OPTIONS)

test-long: .venv/.tests
	$(PYTEST) -m long $(PYTEST_OPTIONS)

test-tcp: .venv/.tests
	MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=lo \
		$(PYTEST) -m "not long" $(PYTEST_OPTIONS)

test-lowest test-newest: test-%: .venv/%/.tests
	.venv/$*/bin/python -m pytest -m "not long" $(TESTS) $(PYTEST_OPTIONS)

fuzz: .venv/.tests
	NUMBA_BOUNDSCHECK=1 FUZZ_LENGTH=$(FUZZ_LENGTH) \
		$(BIN)/pytest tests/fuzz/fuzz_*.py $(PYTEST_OPTIONS)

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

.venv/lowest/bin/python .venv/newest/bin/python: .venv/%/bin/python: | $(BIN)/python
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv/$* --override-channels \
		--channel conda-forge pip python=$(if $(filter lowest,$*),$(OLDEST_PYTHON),$(NEWEST_PYTHON))

.venv/lowest/.tests .venv/newest/.tests: .venv/%/.tests: pyproject.toml | .venv/%/bin/python
	$(if $(filter lowest,$*),$(@D)/bin/python .ci/lowest.py,true) > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install --quiet --only-binary :all: --constraint $(@D)/constraints.txt \
		--editable ".[mpich,multigrid,plot,sklearn]" build hypothesis pyomo pytest setuptools
	touch $@
