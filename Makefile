# Each target makes the virtual environment first, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
export OMP_NUM_THREADS ?= 1

.PHONY: demo test lint docs versions test-arviz1

demo: $(VENV)/.installed
	$(BIN)/python examples/election.py

test: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

# The whole suite on the oldest and the newest set that we declare. Each environment takes about 6 GB.
SETS ?= oldest newest
SETS_DIR ?= build/versions
PYTHON_oldest ?= python3.11
PYTHON_newest ?= python3.13
PYTEST_ARGS ?= -n 2

versions: $(SETS:%=$(SETS_DIR)/%/.installed)
	failed=0; for set in $(SETS); do $(SETS_DIR)/$$set/bin/python -m pytest -q $(PYTEST_ARGS) || failed=1; done; exit $$failed

$(SETS_DIR)/%/.installed: setup.cfg versions/%.txt
	$(PYTHON_$*) -m venv $(@D)
	$(@D)/bin/pip install -q -c versions/$*.txt -e . pytest pytest-xdist
	touch $@

# What calls ArviZ, under its 1.x line, which needs a later Python than the rest.
test-arviz1: $(SETS_DIR)/arviz1/.installed
	$(<D)/bin/python -m pytest -q -n 2 tests/output/test_arviz.py tests/output/test_outputs.py tests/test_arviz_api.py

$(SETS_DIR)/arviz1/.installed: setup.cfg constraints.txt versions/newest.txt
	$(PYTHON_newest) -m venv $(@D)
	$(@D)/bin/pip install -q -c constraints.txt -e . pytest pytest-xdist $$(grep ^arviz versions/newest.txt)
	touch $@

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -r constraints.txt
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@
