# Every target sets up .venv itself. `make test PYTHON=python3.12 VENV=.venv312` tries another Python.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test

# `make demo IMAGE=my.tif` denoises your own image.
demo: $(READY)
	$(BIN)/python -m benchmarks.demo $(if $(IMAGE),"$(IMAGE)")

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy engine pipeline
	$(BIN)/python -m pytest -q

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[test]"
	touch $@
