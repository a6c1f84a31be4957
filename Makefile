PYTHON ?= python3
BIN := .venv/bin
OLDEST_CVXPY := 1.6.7
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-oldest lint verify bench

demo: .venv/.examples
	$(BIN)/python examples/demo.py

test: .venv/.dev .venv/.skfolio
	$(PYTEST)

# The same tests, with the oldest supported CVXPY ahead of the installed one.
test-oldest: .venv/.dev
	$(BIN)/pip install -q --no-deps --upgrade --target .venv/oldest cvxpy==$(OLDEST_CVXPY)
	PYTHONPATH=$(CURDIR)/.venv/oldest $(PYTEST)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

verify: .venv/.examples
	$(BIN)/python verification/run_all.py

# make bench DATA=folder also races on the LIBSVM-format files in that folder.
bench: .venv/.bench
	$(BIN)/python benchmarks/race.py $(if $(DATA),--libsvm $(DATA))
	$(BIN)/python benchmarks/kinks.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Its dependency cvxpy-base would overwrite cvxpy's files. The dev extra has the others.
.venv/.skfolio: | $(BIN)/python
	$(BIN)/pip install -q --no-deps skfolio
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
