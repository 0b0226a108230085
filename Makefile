# Each target installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint bench bench-dask

demo: .venv/has-demo
	$(BIN)/python examples/demo.py build/demo

test: .venv/has-test
	$(BIN)/pytest -q -n auto

test-all: .venv/has-test-all
	$(BIN)/pytest -q -n auto --all

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# DATA is a folder with photo/*.jpg, dibco/*.png and video/*.mp4. Both rewrite docs/performance.md.
bench: .venv/has-bench
	mkdir -p build
	$(BIN)/pytest -q benchmarks/test_speed.py --data="$(DATA)" --benchmark-json=build/bench.json --benchmark-quiet
	$(BIN)/python -m benchmarks.report build/bench.json

bench-dask: .venv/has-bench
	$(BIN)/python -m benchmarks.larger_than_memory

.venv/has-pip:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q "pip>=25.1"
	touch $@

.venv/has-%: pyproject.toml .venv/has-pip
	$(BIN)/python -m pip install -q -e . --group $*
	touch $@
