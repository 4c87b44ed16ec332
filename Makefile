PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow lint

run: .venv/.installed
	$(BIN)/ofdmfas run $(ARGS)

test: .venv/.installed-test
	$(BIN)/pytest -n auto --dist worksteal -rs -m "not slow"

test-slow: .venv/.installed-test
	$(BIN)/pytest -n auto --dist worksteal -rs -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ .venv/.installed .venv/.installed-test
