PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo install test lint

demo: install
	$(BIN)/tauprobe init out/demo
	$(BIN)/tauprobe run out/demo/two_population.toml --cache out/demo/cache.sqlite --out out/demo/two_population
	@echo "Open out/demo/two_population/report.html"

install: $(VENV)/installed

test: $(VENV)/installed-test
	$(BIN)/pytest -n auto --maxprocesses 4

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "tauprobe needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/installed-test: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[test,lint]'
	touch $@ $(VENV)/installed
