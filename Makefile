PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# Many tests start a process. Without cached bytecode, each would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test install types loops

demo: $(READY)
	$(BIN)/torchph demo

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory -j2 types loops
	$(BIN)/pytest -q -n 2

types: $(READY)
	$(BIN)/mypy

# Each test process would otherwise compile the loops for itself.
loops: $(READY)
	$(BIN)/python -c "from benchmarks.long_oscillator import warm_cache; warm_cache()"

install: $(READY)

# torch is pinned for development only; pyproject.toml gives users a range.
# Most of the installed modules are never imported, so compiling them all would waste a minute.
$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile torch==2.13.0
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	touch $@
