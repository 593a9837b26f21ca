PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin
LOWEST := build/lowest/bin
FOLDERS := core transforms pipelines
# The version of the Flink runner in deploy/, which the Python side must match.
BEAM := 2.77.0

.PHONY: demo docs test test-slow test-prism test-kafka test-flink test-lowest lint package-tree \
	bench bench-accuracy bench-kafka bench-keys bench-flink plain-install

demo: .venv/has-demo
	$(BIN)/python -m benchmarks.demo

docs: .venv/has-docs package-tree
	$(BIN)/mkdocs build --quiet --strict
	@echo "The manual is in build/site/index.html."

test: .venv/has-dev
	$(BIN)/pytest -q -n 2 -m 'not (slow or flink or kafka or prism)'

test-slow: .venv/has-dev
	$(BIN)/pytest -q -n 2 -m 'slow and not (flink or kafka or prism)'

test-prism: .venv/has-dev
	deploy/prism $(BEAM) $(BIN)/pytest -q -n 2 -m prism tests/prism tests/test_docs.py

test-kafka: .venv/has-dev
	deploy/stack broker $(BIN)/pytest -q -m kafka tests/kafka

test-flink: .venv/has-dev
	deploy/stack run $(BIN)/pytest -q -m flink tests/flink

# These tests write their messages with serializers that the lowest confluent-kafka lacks.
NEWER_WRITERS := --ignore tests/kafka/test_protobuf_topic.py $(foreach name,encryption json_schema protobuf, \
	--ignore tests/transforms/inputs/formats/messages/test_$(name).py)

test-lowest: build/lowest/has-all
	$(LOWEST)/pytest -q -n 2 $(NEWER_WRITERS) tests/core tests/transforms/inputs tests/formats \
		tests/pipelines/bounded/test_formats.py tests/pipelines/bounded/test_tables.py
	deploy/stack broker $(LOWEST)/pytest -q $(NEWER_WRITERS) -m kafka tests/kafka -k 'not restart'

lint: .venv/has-dev package-tree
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=build/typed $(BIN)/lint-imports --no-cache
	MYPYPATH=build/typed $(BIN)/mypy $(FOLDERS:%=-p fastgame_beam.%)

# Tools that read the source do not follow setup.py's mapping of folders, so they get a tree of links.
package-tree:
	@mkdir -p build/typed/fastgame_beam
	@for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/typed/fastgame_beam/$$folder; done

bench: .venv-bench/has-bench .venv-opendp/has-opendp plain-install
	$(BENCH)/python -m benchmarks.speed
	$(BENCH)/python -m benchmarks.queries

bench-accuracy: .venv-bench/has-bench
	$(BENCH)/python -m benchmarks.accuracy

bench-keys: .venv-bench/has-bench plain-install
	$(BENCH)/python -m benchmarks.distinct
	$(BENCH)/python -m benchmarks.sqlp

bench-kafka: .venv-bench/has-bench
	deploy/stack broker $(BENCH)/python -m benchmarks.kafka

bench-flink: .venv/has-dev
	deploy/stack run $(BIN)/python -m benchmarks.flink $(if $(AGAINST),--against $(AGAINST))

.venv/has-%: pyproject.toml setup.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e '.[$*]' 'apache-beam==$(BEAM)'
	touch $@

build/lowest/has-all: pyproject.toml setup.py
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) tests/lowest.py >build/lowest/constraints.txt
	$(LOWEST)/pip install --quiet --constraint build/lowest/constraints.txt -e '.[demo,kafka,tables]' \
		hypothesis mpmath pytest pytest-xdist scipy
	touch $@

# Whole processes are timed on the package as a user installs it.
plain-install:
	test -x .venv-plain/bin/python || $(PYTHON) -m venv .venv-plain
	rm -rf build/lib
	.venv-plain/bin/pip install --quiet .

# OpenDP needs one exact version of Polars, so it has an environment of its own.
.venv-opendp/has-opendp:
	$(PYTHON) -m venv --clear .venv-opendp
	.venv-opendp/bin/pip install --quiet 'opendp[polars]'
	touch $@

# The peers, without Beam's cloud extras, which would slow every import.
.venv-bench/has-bench: pyproject.toml setup.py
	test -x $(BENCH)/python || $(PYTHON) -m venv .venv-bench
	$(BENCH)/pip install --quiet -e '.[bench]'
	touch $@
