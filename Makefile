PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test lint docs outputs benchmark suites

install: $(VENV)/installed

# The package with its required dependencies, which is all that the demo needs.
$(VENV)/core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/installed: $(VENV)/core solvers_setup/install_cyipopt.py
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	$(BIN)/python solvers_setup/install_cyipopt.py
	touch $@

demo: $(VENV)/core
	$(BIN)/pyomoed example fed_batch

test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site
	@echo "The manual is in build/site/index.html."

outputs: install
	OMP_NUM_THREADS=1 MPLBACKEND=Agg $(BIN)/python docs/refresh.py

suites: install
	OMP_NUM_THREADS=1 $(BIN)/python tests/sbml_suite.py
	OMP_NUM_THREADS=1 $(BIN)/python tests/petab_suite.py

benchmark: install
	$(BIN)/python benchmarks/run.py
