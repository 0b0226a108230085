# Each target installs what it needs into .venv.
PYTHON ?= python3
# The newest Python for which Numba and our other dependencies have wheels: simplejpeg and pi-heif
# have none for 3.15. uv finds it, or else downloads it.
NEWEST ?= 3.14
BIN := .venv/bin
# Where there is Xvfb, the viewer opens on that.
WITH_DISPLAY ?= $(if $(shell command -v xvfb-run),xvfb-run -a -s "-screen 0 1600x1000x24")

.PHONY: demo docs test test-all test-rest test-oldest test-newest test-wine test-packed lint bench bench-dask cuda-figures gpu-report

demo: .venv/has-demo
	$(BIN)/python examples/demo.py build/demo

docs: .venv/has-docs
	$(BIN)/python docs/generated.py
	$(BIN)/zensical build --clean --strict

test: .venv/has-test
	$(BIN)/pytest -q -n auto

test-all: test test-rest

test-rest: .venv/has-test-all
	$(BIN)/pytest -q -n auto --rest
	$(WITH_DISPLAY) $(BIN)/pytest -q -W ignore::DeprecationWarning tests/viewer/test_widget.py

# pip cannot choose the lowest versions, and uv can. A new pyparsing warns about an old matplotlib.
test-oldest: .venv/has-uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install -q --python .venv-oldest --resolution lowest-direct -e . --group test \
		"pyparsing>=3.1,<3.3"
	.venv-oldest/bin/pytest -q -n auto

test-newest: .venv/has-uv
	$(BIN)/uv venv -q --clear --python $(NEWEST) .venv-newest
	$(BIN)/uv pip install -q --python .venv-newest --upgrade -e . --group test
	.venv-newest/bin/pytest -q -n auto

test-wine: .venv/has-pip
	.ci/wine $(BIN)/python -q -n auto

# PyInstaller packs whatever optional library it finds, so this has an environment of its own.
test-packed: .venv/has-uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-packed
	$(BIN)/uv pip install -q --python .venv-packed --refresh-package multithresh . pyinstaller
	rm -rf build/packed
	mkdir -p build/packed
	cp tests/packed_program.py build/packed
	cd build/packed && ../../.venv-packed/bin/pyinstaller --log-level ERROR --onefile packed_program.py
	cd build/packed && XDG_CACHE_HOME=$$PWD dist/packed_program . | grep "from the cache: 0"
	cd build/packed && XDG_CACHE_HOME=$$PWD dist/packed_program . | grep "from the cache: [1-9]"

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@# A method must not ask which library it runs on.
	! grep -rnE 'is (not )?np([^.]|$$)|np is |is (not )?np\.ndarray|__module__|isinstance\(.*ndarray|is_(traced|from|dask|cupy|on_cuda)' \
		--include='*.py' multithresh/_methods
	$(BIN)/lint-imports --no-logo

# Without DATA, a folder with photo/, dibco/, micro/bbbc039/ and video/, built-in images stand in.
# These print their tables. With WRITE=1 they also put them in the manual.
bench: .venv/has-bench
	mkdir -p build
	$(BIN)/pytest -q benchmarks --data="$(DATA)" --benchmark-json=build/bench.json --benchmark-quiet
	$(BIN)/python -m benchmarks.report build/bench.json $(if $(WRITE),--write)

bench-dask: .venv/has-bench
	$(BIN)/python -m benchmarks.larger_than_memory $(if $(WRITE),--write)

cuda-figures: .venv/has-test-all
	$(BIN)/python -m tests.backends.cuda.figures

# This one installs nothing, since a borrowed GPU may have no network. PYTHON must have CuPy.
gpu-report:
	$(PYTHON) -m benchmarks.gpu_report $(if $(OUT),--out "$(OUT)") $(if $(WRITE),--write) \
		$(if $(EMULATOR),--emulator)

.venv/has-pip:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q "pip>=25.1"
	touch $@

.venv/has-%: pyproject.toml .venv/has-pip
	$(BIN)/python -m pip install -q -e . --group $*
	touch $@
