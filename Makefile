PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint install

run: .venv/.runs
	$(BIN)/flower-ota run $(ARGS)

test: .venv/.develops
	$(BIN)/pytest $(ARGS)

lint: .venv/.develops
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/.develops

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.runs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.develops: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch .venv/.runs $@
