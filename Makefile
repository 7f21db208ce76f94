PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# Many tests start a process. Without cached bytecode, each would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test install

demo: $(READY)
	$(BIN)/torchph demo

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

install: $(READY)

# torch is pinned for development only; pyproject.toml gives users a range.
# Most of the installed modules are never imported, so compiling them all would waste a minute.
$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile torch==2.13.0
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	touch $@
