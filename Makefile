PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

NEWEST ?= $(firstword $(foreach minor,16 15 14 13 12,$(shell python3.$(minor) -V >/dev/null 2>&1 && echo python3.$(minor))) $(PYTHON))

# PyLops imports PyTorch and JAX wherever it finds them, which takes seconds. So they lie apart, for the targets that
# need them. On Linux, PyPI's PyTorch brings several GB of CUDA; to avoid that, point pip at PyTorch's own CPU builds.
ARRAY_LIBRARIES ?= torch==2.13.0 jax array-api-strict
WITH_ARRAYS = PYTHONPATH="$$(echo $(abspath $(VENV))/arrays/lib/python*/site-packages)"

PYTEST = python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal $(ARGS)
# BLAS gets one thread in each process, as several would spin against each other.
test test-examples test-arrays test-lowest test-newest docs: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-examples install-arrays test-arrays test-versions test-lowest install-newest test-newest lint docs bench clean

demo: $(VENV)/.core
	$(BIN)/kronprec demo

test: $(VENV)/.dev
	$(BIN)/$(PYTEST) -m "not examples"

test-examples: $(VENV)/.dev
	$(BIN)/$(PYTEST) -m examples

install-arrays: $(VENV)/.arrays

test-arrays: $(VENV)/.arrays
	$(WITH_ARRAYS) OMP_NUM_THREADS=1 $(BIN)/$(PYTEST) tests/arrays \
		"tests/test_documents.py::test_examples_run_and_print_what_their_comments_say[arrays.md]" \
		$(foreach name,gpu backward,"tests/test_benchmarks.py::test_quick_run_reports_and_draws[$(name)]")

test-versions: test-lowest test-newest

# Each ">=" in pyproject.toml becomes "==". PYTHON should be 3.11, for which those releases have wheels.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	grep -oE '"[^" ]+>=[0-9.]+"' pyproject.toml | sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/pip install --quiet --constraint $(VENV)-lowest/pins.txt --editable ".[dev]"
	$(VENV)-lowest/bin/$(PYTEST)

install-newest:
	$(NEWEST) -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/pip install --quiet --editable ".[dev]"

test-newest: install-newest
	$(VENV)-newest/bin/$(PYTEST) -m "not examples"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs $(VENV)/.arrays
	$(WITH_ARRAYS) $(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir site/.doctrees . site
	cp site/README.html site/index.html
	@echo "Open site/index.html"

bench: $(VENV)/.dev
	$(WITH_ARRAYS) $(BIN)/python -m benchmarks $(or $(ARGS),all)

clean:
	rm -rf $(VENV) $(VENV)-lowest $(VENV)-newest .venv-python3.* .mypy_cache .pytest_cache .ruff_cache site jupyter_execute

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.core

$(VENV)/.arrays: | $(VENV)/.dev
	$(BIN)/pip install --quiet --no-warn-script-location --prefix $(VENV)/arrays $(ARRAY_LIBRARIES)
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.core
