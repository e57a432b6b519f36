# Each target makes the virtual environment first, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
export OMP_NUM_THREADS ?= 1
# Python compiles and caches the modules that are used, which is far quicker than having pip compile them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs versions

demo: $(VENV)/.installed
	$(BIN)/python examples/election.py

test: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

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
	$(@D)/bin/pip install -q --no-compile -c versions/$*.txt -e . pytest pytest-xdist
	touch $@

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -r constraints.txt
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@
