PYTHON ?= python3
VENV ?= .venv
MARKED ?= not study
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# pip leaves the bytecode to the first import. Without it, each command that a test starts would take twice as long.
unexport PYTHONDONTWRITEBYTECODE

NEWEST_PYTHON ?= $(shell for minor in $$(seq 20 -1 11); do python3.$$minor -c "import sys; print(sys.executable)" 2>/dev/null && break; done)

.PHONY: demo test test-studies test-lowest test-newest lint test-environment

demo: $(VENV)/installed
	$(BIN)/frim demo --out frim-demo --overwrite

test: test-environment
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal -m "$(MARKED)" $(TESTS)

test-studies:
	$(MAKE) test MARKED=study

# Both kinds of test, with the oldest and the newest dependencies that pyproject.toml allows.
test-lowest:
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/numba $(MAKE) test MARKED= VENV=.venv-lowest RESOLUTION=lowest-direct

test-newest:
	rm -rf .venv-newest
	$(MAKE) test MARKED= VENV=.venv-newest PYTHON=$(NEWEST_PYTHON)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-environment: $(VENV)/installed-dev
	$(BIN)/python tests/install_engines.py

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "frim-bridge needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Installing frim-bridge into $(VENV)"
	$(PYTHON) -m venv $(VENV)
ifdef RESOLUTION
	$(PIP) uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --reinstall --resolution $(RESOLUTION) --editable .
else
	$(PIP) --editable .
endif
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	@echo "Installing the test tools into $(VENV)"
	$(PIP) --editable '.[dev]'
	touch $@
