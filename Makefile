PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FOLDERS := core transforms pipelines

.PHONY: setup test test-flink bench-flink lint

setup: $(VENV)/ready

# Beam is held at the version of the Flink runner in deploy/, which must match it.
$(VENV)/ready: pyproject.toml setup.py
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e '.[dev]' 'apache-beam==2.77.0'
	touch $@

test: setup
	$(BIN)/pytest -q -n 2

test-flink: setup
	deploy/stack run $(BIN)/pytest -q -m flink tests/flink

bench-flink: setup
	deploy/stack run $(BIN)/python -m benchmarks.flink

# mypy does not follow setup.py's mapping of folders, so it gets a tree of links.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typed/fastgame_beam
	for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/typed/fastgame_beam/$$folder; done
	MYPYPATH=build/typed $(BIN)/mypy $(FOLDERS:%=-p fastgame_beam.%)
