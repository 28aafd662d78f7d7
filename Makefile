PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test lint benchmark suites

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml solvers_setup/install_cyipopt.py
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	$(BIN)/python solvers_setup/install_cyipopt.py
	touch $@

demo: install
	$(BIN)/pyomoed example fed_batch

test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

suites: install
	OMP_NUM_THREADS=1 $(BIN)/python tests/sbml_suite.py
	OMP_NUM_THREADS=1 $(BIN)/python tests/petab_suite.py

benchmark: install
	$(BIN)/python benchmarks/run.py
