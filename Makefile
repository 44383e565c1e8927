PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile

.PHONY: demo test lint test-environment

demo: $(VENV)/installed
	$(BIN)/frim demo --out frim-demo --overwrite

test: test-environment
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal $(TESTS)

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
	$(PIP) --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	@echo "Installing the test tools into $(VENV)"
	$(PIP) --editable '.[dev]'
	touch $@
