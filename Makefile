# Every target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
BIN := .venv/bin
MANUAL := $(BIN)/python -m pytest -q -ra docs/tools/test_manual.py
# The tools are installed without bytecode, and the tests start hundreds of interpreters. So each module is compiled
# when it is first imported, and kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo paper speed test test-long docs pictures lint install-test

demo: .venv/product
	$(BIN)/tdbcur run groundwater --samples 10000 --verify 8
	@echo "Each plain run factorises its matrix once, so the speed-up above is the gain over factorising once."

paper speed: .venv/product
	cd benchmarks && ../$(BIN)/python -m $@

test: .venv/test
	$(BIN)/python -m pytest -q -ra -n auto --maxprocesses 4 --dist worksteal -m "not long"

test-long: .venv/test
	$(BIN)/python -m pytest -q -ra -n 2 --dist worksteal -m long

docs: .venv/docs
	$(MANUAL) -n 2 --dist worksteal
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs/tools -d build/doctrees . build/site
	@echo "The manual is at build/site/index.html"

# Writes the tutorial's output and the manual's pictures anew. It needs gfortran and MODFLOW 6.
pictures: .venv/docs
	REDRAW=1 $(MANUAL)
	gfortran -O2 -o examples/legacy/column examples/legacy/column.f90
	$(BIN)/tdbcur run examples/legacy/study.toml --plot docs/pictures/fortran.png
	$(BIN)/tdbcur run examples/modflow/study.toml --plot docs/pictures/modflow.png
	$(BIN)/tdbcur run burgers --samples 2000 --plot docs/burgers.png

lint: .venv/docs .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install-test:
	PYTHON=$(PYTHON) bash .ci/install-test

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[numba]'
	@touch $@

# uv takes a tenth of pip's time. It does not read pip's settings, so pip takes over where those are needed.
.venv/test .venv/docs .venv/lint: pyproject.toml | $(BIN)/python
	{ { test -x $(BIN)/uv || $(BIN)/python -m pip install -q uv; } && $(BIN)/uv pip install -q -p $(BIN)/python -e '.[$(@F)]'; } \
		|| $(BIN)/python -m pip install -q --no-compile -e '.[$(@F)]'
	@touch $@
