PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test quick lint dist check-dist docs report

demo: .venv/has-demo
	$(BIN)/python tutorials/first_run.py

test: .venv/has-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

quick: .venv/has-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not slow"

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

dist: .venv/has-dev
	rm -rf dist
	$(BIN)/python -m build

check-dist:
	bash .ci/check-dist $(PYTHON)

docs: .venv/has-dev
	$(BIN)/mkdocs build

report: .venv/has-dev
	$(BIN)/python -m benchmarks.report

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
