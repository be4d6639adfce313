PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python scripts/install.py
OLDEST ?= .venv-oldest

.PHONY: train test test-slow test-writes test-oldest test-live install lint docs docs-outputs

train: .venv/.runtime
	$(BIN)/python scripts/train.py $(ARGS)

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow" $(ARGS)

# Mostly tests that start other processes: DDP, Dask, PostgreSQL, a sweep's workers and the larger exports.
test-slow: install
	$(BIN)/python -m pytest --numprocesses 2 -m slow $(ARGS)

# Fails every write of train, tune and backtest in turn, where `test` tries a few.
test-writes: install
	TORCHHYDRO_TEST_EVERY_WRITE=1 $(BIN)/python -m pytest --numprocesses 2 tests/machines/test_failed_writes.py

# The tests at the lower bound of every dependency in pyproject.toml, in an environment of their own.
test-oldest:
	test -x $(OLDEST)/bin/python || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python scripts/install.py --extras test --oldest
	$(OLDEST)/bin/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

# Contacts the real data services, which no other target does.
test-live: .venv/.runtime
	$(BIN)/python scripts/check_live_services.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails, a broken link among them. Starting afresh checks the pages that have not changed too.
docs: .venv/.docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

docs-outputs: .venv/.docs
	$(BIN)/python scripts/config_reference.py > docs/reference/config.md
	$(BIN)/python scripts/doc_pictures.py
	$(BIN)/python scripts/run_notebooks.py

install: .venv/.test

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv. The first time takes a few minutes."
	$(INSTALL)
	@touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, with the test extras. The first time takes a few minutes."
	$(INSTALL) --extras test
	@touch $@ .venv/.runtime

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --extras docs
	@touch $@ .venv/.runtime
