# Every target sets up its own environment. `make test PYTHON=python3.12 VENV=.venv312` tries another Python.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
# `LOCK=` takes the newest versions instead.
LOCK ?= constraints.txt
BENCH_VENV ?= .venv-bench
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check
CHECK_PYTHON := -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'

.PHONY: bench bench-peers demo test

# `make demo IMAGE=my.tif` denoises your own image.
demo: $(VENV)/.demo
	$(BIN)/python -m benchmarks.demo $(if $(IMAGE),"$(IMAGE)")

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy engine pipeline flows benchmarks
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

ifneq ($(filter bench,$(MAKECMDGOALS)),)
ifeq ($(IMAGES),)
$(error Give the folder that holds set12/ and kodak/: make bench IMAGES=folder)
endif
endif

# `make bench IMAGES=folder` sets us beside the peers. AUTHORS=1 adds `bm3d`, which is for non-commercial use only.
bench: bench-peers
	$(BENCH_VENV)/bin/python -m benchmarks.speed "$(IMAGES)" $(if $(filter 1,$(AUTHORS)),--authors) $(FLAGS)

PEERS := "vapoursynth==79 vapoursynth-bm3dcpu" "vapoursynth==79 vapoursynth-nlm-ispc" opencv-python-headless
bench-peers: $(BENCH_VENV)/.installed
	@for peer in $(PEERS) $(if $(filter 1,$(AUTHORS)),bm3d); do \
		$(BENCH_VENV)/bin/python $(PIP_INSTALL) $$peer 2>/dev/null || echo "Cannot install $$peer, so that peer is left out."; \
	done

# The VapourSynth peers need Python 3.12. It is tried by running it, as a pyenv shim can exist and fail.
# PYENV_VERSION lets the shim find a 3.12 that is installed but not selected.
$(BENCH_VENV)/.installed: PYTHON_312 = $(shell PYENV_VERSION=3.12 python3.12 -c 'import ensurepip, sys; print(sys.executable)' 2>/dev/null)
$(BENCH_VENV)/.installed: pyproject.toml
	@$(or $(PYTHON_312),$(PYTHON)) $(CHECK_PYTHON)
	$(or $(PYTHON_312),$(PYTHON)) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/python $(PIP_INSTALL) --editable . scikit-image matplotlib
	touch $@

$(READY): PACKAGES = ".[test]"
$(VENV)/.demo: PACKAGES = . scikit-image
$(READY) $(VENV)/.demo: pyproject.toml $(LOCK)
	@$(PYTHON) $(CHECK_PYTHON)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python $(PIP_INSTALL) --no-compile $(addprefix --constraint ,$(LOCK)) --editable $(PACKAGES)
	touch $@
