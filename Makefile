PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

EXPERIMENTS := surface two_parameters accuracy training_size random_features clusters stress sample_efficiency gap_latency sensors
BENCHMARKS := labels likelihood stock_gp models prediction controller hard_hours grids circuits large_circuits first_tries regulators_flow town curves tuning renewal regulators year meters sensors

LOWEST ?= .venv/lowest
TESTS ?= tests

.PHONY: demo test lint lowest release-record figures benchmarks

demo: .venv/.base
	$(BIN)/sigp demo --out demo

test: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests, in an environment of its own that has the lowest version of everything that setup.cfg names.
lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -nE 's/^ +([A-Za-z0-9_.-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' setup.cfg > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/lowest.txt --editable '.[dev]'
	$(LOWEST)/bin/pytest $(TESTS)

# What the release at the commit RELEASE answers, for the tests to replay.
release-record: .venv/.dev
	$(BIN)/python -m tests.releases.record $(RELEASE)

figures: .venv/.dev
	rm -rf .cache
	for name in $(EXPERIMENTS); do echo $$name; $(BIN)/python -m experiments.$$name || exit; done

benchmarks: .venv/.dev
	for name in $(BENCHMARKS); do $(BIN)/python -m experiments.benchmarks.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.base
