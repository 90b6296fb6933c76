PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint lock

demo: $(READY)
	$(BIN)/casemix demo --out casemix-demo

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lock: $(READY)
	$(BIN)/uv pip compile -q pyproject.toml --all-extras --group dev --universal --python-version 3.11 \
		--no-header --no-annotate -o requirements.txt

# uv is several times faster than pip, but does not read pip's settings, so pip is the second try.
$(READY): pyproject.toml requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check "$$(grep '^uv==' requirements.txt)"
	$(BIN)/uv pip install -q --compile-bytecode --python $(BIN)/python -r requirements.txt -e . \
		|| $(BIN)/pip install -q -r requirements.txt -e .
	touch $@
