PYTHON ?= python3
BIN := .venv/bin
OLDEST_CVXPY := 1.6.7
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4
SANITIZE := -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all
SANITIZED = PYTHONPATH=$(CURDIR)/.venv/sanitized ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	$(BIN)/python -P

# Installs into .venv/$(1) from a copy, so that no other build finds its objects.
define built
	rm -rf .venv/$(1) .venv/source && mkdir .venv/source
	tar c --exclude='*.so' hopss_model pyproject.toml setup.py README.md | tar x -C .venv/source
	$(2) $(BIN)/pip install -q --no-deps --target .venv/$(1) .venv/source
endef

.PHONY: demo test test-slow test-oldest test-builds lint verify bench

demo: .venv/.examples
	$(BIN)/python examples/demo.py

test: .venv/.dev .venv/.skfolio
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

# All the tests, with the oldest supported CVXPY ahead of the installed one, on the NumPy kernels.
test-oldest: .venv/.dev
	$(BIN)/pip install -q --no-deps --upgrade --target .venv/oldest cvxpy==$(OLDEST_CVXPY)
	HOPSS_KERNELS=numpy PYTHONPATH=$(CURDIR)/.venv/oldest $(PYTEST)

# An install without a compiler, and the kernels' tests under GCC's sanitizers.
test-builds: .venv/.dev
	$(call built,plain,CC=false)
	PYTHONPATH=.venv/plain $(BIN)/python -P -c 'import hopss_model as hm; assert hm.kernels() == "numpy"'
	$(call built,sanitized,CC=gcc CFLAGS="$(SANITIZE)" LDFLAGS="$(SANITIZE)")
	$(SANITIZED) -c 'from hopss_model.kernels import native; assert "sanitized" in native.__file__'
	$(SANITIZED) -m pytest -q tests/kernels tests/form/maps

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
	$(BIN)/python benchmarks/overhead.py
	$(BIN)/python benchmarks/path.py
	$(BIN)/python benchmarks/probit.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Its dependency cvxpy-base would overwrite cvxpy's files. The dev extra has the others.
.venv/.skfolio: | $(BIN)/python
	$(BIN)/pip install -q --no-deps skfolio
	touch $@

.venv/.%: pyproject.toml setup.py $(wildcard hopss_model/kernels/c/*) | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
