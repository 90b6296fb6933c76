PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

LOWEST := .venv/lowest

.PHONY: demo docs test test-long lint lock lowest wheels

demo: $(READY)
	$(BIN)/casemix demo --out casemix-demo

# Tests start many processes, which would each compile the package where PYTHONDONTWRITEBYTECODE is set.
test: $(READY)
	$(BIN)/python -m compileall -q casemix
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not long"

# Simulations, and the slowest runs of whole systems. Run these before a release.
test-long: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m long

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a searchable site, which needs no network.
docs: $(READY)
	$(BIN)/mkdocs build --strict

lock: $(READY)
	$(BIN)/uv pip compile -q pyproject.toml --all-extras --group dev --universal --python-version 3.11 \
		--no-header --no-annotate -o requirements.txt

# A study, on the oldest version of each dependency that pyproject.toml permits.
lowest: $(LOWEST)/.ready
	$(BIN)/uv pip install -q --python $(LOWEST)/bin/python --no-deps --reinstall .
	$(BIN)/python -m tests.lowest $(LOWEST)/bin

# All that an install with no network needs, for a machine with this system and version of Python.
wheels:
	$(PYTHON) -m pip wheel --wheel-dir dist/wheels --constraint requirements.txt ".$(if $(EXTRAS),[$(EXTRAS)])"

$(LOWEST)/.ready: $(READY)
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install -q --python $(LOWEST)/bin/python --resolution lowest-direct \
		-r pyproject.toml --all-extras
	touch $@

# uv is several times faster than pip, but does not read pip's settings, so pip is the second try.
$(READY): pyproject.toml requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check "$$(grep '^uv==' requirements.txt)"
	$(BIN)/uv pip install -q --compile-bytecode --python $(BIN)/python -r requirements.txt -e . \
		|| $(BIN)/pip install -q -r requirements.txt -e .
	touch $@
