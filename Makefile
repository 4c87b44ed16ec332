PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow lint docs gallery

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

docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
	@echo "Open site/index.html"

gallery: .venv/.installed-test
	$(BIN)/jupyter execute --inplace docs/gallery/*.ipynb

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ .venv/.installed $(if $(filter dev,$*),.venv/.installed-test .venv/.installed-docs)
