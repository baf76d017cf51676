PYTHON ?= python3
BIN := .venv/bin
# One worker to a core, each on one thread.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup

.PHONY: reproduce test test-long quick lab notebooks benchmark

# Run every notebook: figures/ is redrawn, and executed copies go to executed/.
reproduce: .venv/installed
	$(BIN)/dmlib reproduce --out .

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) --nbval --nbval-current-env -m "not slow" notebooks dmlib tests

# The coverage studies, the released notebooks, the installers and the browser.
test-long: .venv/installed-test
	$(PYTEST) -m slow tests

quick: .venv/installed-test
	$(PYTEST) -q -m "not slow"

# Prefer this environment's kernel to any "python3" that the user has registered.
lab: .venv/installed
	PATH="$(CURDIR)/$(BIN):$$PATH" JUPYTER_PREFER_ENV_PATH=1 $(BIN)/jupyter lab notebooks

# Store fresh outputs in notebooks/, after a change that is meant to move them.
notebooks: reproduce
	cp executed/[0-9]*.ipynb notebooks/

benchmark: .venv/installed-benchmark .venv/installed
	$(BIN)/python benchmarks/speed.py --make

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dmlib needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/installed
