# Each target makes the virtual environment first, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
export OMP_NUM_THREADS ?= 1
# Python compiles and caches the modules that are used, which is far quicker than having pip compile them all.
unexport PYTHONDONTWRITEBYTECODE

NATIVE = pyro_wavecopula/tapes/native
EXTENSION = $(NATIVE)/_interpreter.abi3.so

.PHONY: demo test lint docs compilers arviz1 versions

demo: $(EXTENSION)
	$(BIN)/python examples/election.py

test: $(EXTENSION)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(EXTENSION)
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

# The C interpreter, built by each compiler in turn. Its tests fail if it did not build. The last build stays in place.
COMPILERS ?= clang gcc

compilers: $(VENV)/.installed
	set -e; for compiler in $(COMPILERS); do \
		$$compiler --version; \
		rm -rf $(EXTENSION) build/compilers; \
		CC=$$compiler $(BIN)/python setup.py -q build_ext --inplace --build-lib build/compilers; \
		$(BIN)/python -m pytest -q tests/tapes/test_native.py tests/family/test_quantiles.py; \
	done

# The tests that use ArviZ, under ArviZ 1.x, which is put on the path ahead of the environment's own release.
ARVIZ1 = build/arviz1
ARVIZ_TESTS = tests/output tests/test_arviz_api.py $(wildcard tests/fitting/test_cross_validation*.py)

arviz1: $(EXTENSION) $(ARVIZ1)/.installed
	PYTHONPATH=$(abspath $(ARVIZ1)) $(BIN)/python -c "import arviz; assert arviz.__version__.startswith('1.')"
	PYTHONPATH=$(abspath $(ARVIZ1)) $(BIN)/python -m pytest -q $(PYTEST_ARGS) $(ARVIZ_TESTS)

$(ARVIZ1)/.installed: versions/arviz1.txt | $(VENV)/.installed
	rm -rf $(@D)
	$(BIN)/pip install -q --no-compile --no-deps --ignore-requires-python --target $(@D) -r $<
	touch $@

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

$(EXTENSION): setup.py $(wildcard $(NATIVE)/*.[ch]) $(NATIVE)/library.py | $(VENV)/.installed
	rm -f $@
	$(BIN)/python setup.py -q build_ext --inplace --force

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -r constraints.txt
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@
