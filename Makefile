PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest

.PHONY: run test lint docs wheel-check test-lowest

run: .venv/installed
	$(BIN)/torchsim optimize $(ARGS)

# The first line compiles the CPU kernel once, so that the test workers need not each do it.
test: .venv/dev-installed
	$(BIN)/torchsim optimize --drops 1 > /dev/null
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in build/site.
docs: .venv/dev-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

wheel-check: .venv/dev-installed
	bash .ci/check-wheel

# The tests on the lowest versions that pyproject.toml allows. PINS="torch==2.13.0" replaces one.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py $(PINS) > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install -q -c $(LOWEST)/constraints.txt -e ".[cluster]" hypothesis pytest
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -q $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/dev-installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed
