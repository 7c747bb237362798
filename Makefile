# Every target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST ?= $(VENV)-oldest
OLDEST_TESTS = tests/project/test_engine.py tests/svd/test_svd_sparse.py tests/svd/test_svd_long_factor.py \
	$(addprefix tests/cluster/test_,cluster_runs.py cluster_jobs.py many_threads.py released_checkpoints.py) \
	$(addprefix tests/formats/test_,zarr_stores.py hdf5_files.py) \
	$(addprefix tests/results/test_result_,store.py version_2.py) \
	$(addprefix tests/analysis/test_,pca.py plots.py)

.PHONY: demo test test-slow test-oldest lint docs benchmark

demo: $(VENV)/demo.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/test.installed
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: $(VENV)/test.installed
	$(BIN)/pytest -m slow

# The oldest versions that pyproject.toml allows. They have wheels for Python 3.11, so PYTHON must be that version.
test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pytest -n 2 -m "not slow" $(OLDEST_TESTS)

lint: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs.installed
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/benchmark.installed
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(OLDEST)/installed: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python .ci/floors.py > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --only-binary :all: --constraint $(OLDEST)/floors.txt \
		--editable ".[all]" hypothesis pytest pytest-xdist
	touch $@
