PYTHON ?= python3
BIN := .venv/bin
BUILT_FROM := pyproject.toml $(wildcard dist_medoid/_kernels/c/*)

.PHONY: demo test test-slow lint

demo: .venv/installed
	$(BIN)/dist-medoid compare demo

test: .venv/installed-dev
	$(BIN)/pytest

test-slow: .venv/installed-dev
	$(BIN)/pytest -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/installed-dev: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install --editable '.[dev]'
	touch $@ .venv/installed
