PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# The pinned versions are tested on Python 3.11 to 3.13; later Pythons take what fits them.
PINS := $(shell $(PYTHON) -c "import sys; print('-c constraints.txt' * (sys.version_info < (3, 14)))")
# Tests run side by side, and small matrices gain nothing from more threads.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint install programs

demo: install
	$(BIN)/pbba align spear3 --out pbba-results/demo

# Tests start many interpreters, which would each compile the package where no bytecode is written.
test: lint programs
	$(BIN)/python -m compileall -q pbba_bluesky devices plans
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist worksteal

# mypy must see devices/ and plans/ where they are installed: inside the package.
lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed && cp -R pbba_bluesky build/typed/
	cp -R devices plans build/typed/pbba_bluesky/
	cd build/typed && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p pbba_bluesky

install: $(VENV)/.installed

# The tests of the queue server and of the report need these, and skip without them.
programs:
	@for program in redis-server chromium; do command -v $$program >/dev/null \
	  || { [ "$$(id -u)" = 0 ] && apt-get update -qq && apt-get install -y -qq $$program >/dev/null; } \
	  || echo "$$program could not be installed; one test needs it."; done

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c "import sys; sys.exit('Python 3.11 or later is needed: make PYTHON=python3.11' if sys.version_info < (3, 11) else 0)"
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(BIN)/pip install -q $(PINS) -e .
	touch $@

$(VENV)/.test: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(BIN)/pip install -q $(PINS) -e ".[test]"
	touch $@ $(VENV)/.installed
