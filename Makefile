PYTHON ?= python3
VENV ?= .venv
# A browser keeps homework for one address, so the lessons must always come back on the same port.
PORT ?= 2730
BIN := $(VENV)/bin
FLOORS := .venv-floors

.PHONY: demo test test-all test-versions lint floors lessons playground site pictures benchmarks

demo: $(VENV)/with-core
	$(BIN)/sthybrid run paper --out out/paper

test: $(VENV)/with-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-all: $(VENV)/with-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# What reads JAX's traces, writes machine code, or leans on Python and the other libraries in ways that change
# between their versions. The acceptance files pass each kind of model through all of that.
VERSION_TESTS := tests/compiler tests/numerics tests/intervals/test_enclose.py tests/modelfiles/test_reading.py \
	tests/runs tests/test_announcing.py tests/test_surroundings.py \
	tests/hybrid/test_verdicts.py::test_sorting_complex_numbers_and_eigenvalues \
	tests/cli/test_acceptance.py::test_case \
	$(foreach name,cycle_keeps_its_total verdict_gradient_of_a_failure \
		verdict_true_optimum verdict_under_jit,'tests/cli/test_acceptance.py::test_script[$(name)]')

test-versions: $(VENV)/with-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(VERSION_TESTS) -m "not engine_only"

lint: $(VENV)/with-lint $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The lowest versions that pyproject.toml allows, on the oldest Python. Give that as PYTHON.
floors:
	$(PYTHON) -c 'import sys; assert sys.version_info[:2] == (3, 11), "Run make floors PYTHON=python3.11"'
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python -m pip install --quiet uv
	$(FLOORS)/bin/uv pip install --quiet --python $(FLOORS) --resolution lowest-direct --editable ".[dask,lessons]"
	$(FLOORS)/bin/python -c 'import anywidget, chardet, diffrax, distributed, marimo, pint; pint.UnitRegistry()'
	$(FLOORS)/bin/sthybrid run models/paper.toml --out $(FLOORS)/paper

lessons: $(VENV)/with-lessons
	$(BIN)/marimo run examples/lessons --include-code --port $(PORT)

playground: $(VENV)/with-lessons
	$(BIN)/sthybrid playground

site: $(VENV)/with-site
	$(BIN)/python docs/site/build.py

pictures: $(VENV)/with-test
	$(BIN)/python docs/site/pages.py
	$(BIN)/python examples/make_gallery.py

benchmarks: $(VENV)/with-benchmarks
	for name in first_answer events pendulum small_models short_runs loops tracking startup scaling sweep triggers max_error crowds large stiff gradients; do \
		$(BIN)/python examples/benchmarks/$$name.py || exit 1; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# heyoka builds from source only with a C++ toolchain and LLVM, so it must come as a wheel.
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --only-binary heyoka --editable ".[$*]"
	touch $@
