PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS)
FLOORS := .venv-floors

.PHONY: run test test-quick test-floors lint docs bench

run: $(VENV)/.run
	$(BIN)/dcenv compare paper --test-days 182 --jobs 2 --out results \
		--policy mpc,ulro-adaptive,ulro-box,ulro-ellipsoid,aro-box,forecast,oracle

test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

test-quick:
	$(MAKE) test ARGS='-m "not slow" $(ARGS)'

# Each "name>=version" of pyproject.toml becomes name==version, unless $(CONSTRAINTS) pins that package.
test-floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	sed -nE 's/.*"([a-z][a-z0-9-]*)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml \
		| cat $(CONSTRAINTS) - | awk -F== '!seen[$$1]++' > $(FLOORS)/floors.txt
	$(MAKE) test VENV=$(FLOORS) CONSTRAINTS=$(FLOORS)/floors.txt

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(VENV)/.dev
	$(BIN)/cog -r --verbosity=1 -P -I docs -p 'from declarations import *' README.md docs/*.md docs/reference/*.md
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.dev
	@for script in $(filter-out %/common.py,$(wildcard benchmarks/*.py)); do \
		$(BIN)/python $$script $(ARGS) || exit 1; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.run
