PYTHON ?= python3
BIN := .venv/bin
unexport PYTHONDONTWRITEBYTECODE  # the tests start many processes

.PHONY: install demo test lint bench

install: .venv/.installed

.venv/.pip:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	touch $@

.venv/.installed: pyproject.toml .venv/.pip
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv --editable .
	touch $@

.venv/.developing: pyproject.toml .venv/.installed
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv --editable '.[dev,torch]'
	touch $@

demo: install
	$(BIN)/twinloop demo

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Two workers keep two cores busy, so the numerical libraries' own threads would only compete.
test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup

bench: .venv/.developing
	$(BIN)/python -m benchmarks $(ONLY)
