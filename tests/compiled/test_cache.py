"""The machine code on disk. A copy of `jit.py` compiles one small loop, which calls into another file."""

import importlib
import os
import shutil
import sys
from pathlib import Path

import pytest
from numba.core import event

from torchph.compiled.loops import jit

CALLEE = "from copied.jit import inner\n@inner\ndef number():\n    return {}\n"
CALLER = "from .jit import loop\nfrom .callee import number\n@loop\ndef answer():\n    return number()\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (folder := tmp_path / "copied").mkdir()
    shutil.copy(jit.__file__, folder)
    for name, text in {"__init__": "", "callee": CALLEE.format(1), "caller": CALLER}.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "personal"))
    return folder


def start():
    """Import the copy afresh, as a new process would. Return its answer, and whether it had to compile."""
    listeners = list(event._registered["numba:compile"])
    try:
        answer = importlib.import_module("copied.caller").answer
        return answer(), not answer.stats.cache_hits
    finally:
        event._registered["numba:compile"][:] = listeners
        for name in [name for name in sys.modules if name.partition(".")[0] == "copied"]:
            del sys.modules[name]


def test_it_compiles_once_until_any_file_is_edited(folder):
    assert [start(), start()] == [(1, True), (1, False)]
    (folder / "callee.py").write_text(CALLEE.format(2))
    assert [start(), start()] == [(2, True), (2, False)]
    assert len(list(folder.glob("__pycache__/torchph-*"))) == 1


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 20])
def test_a_file_that_was_cut_short_is_made_again(folder, kind, kept):
    start()
    for file in folder.rglob(f"*.{kind}"):
        file.write_bytes(file.read_bytes()[:kept])
    assert [start(), start()] == [(1, True), (1, False)]


def test_a_read_only_install_caches_elsewhere_or_not_at_all(folder):
    # A file in a folder's place stops even the superuser, whom permissions would not.
    (folder / "__pycache__").touch()
    assert [start(), start()] == [(1, True), (1, False)]
    shutil.rmtree(personal := Path(os.environ["XDG_CACHE_HOME"]))
    personal.touch()
    assert [start(), start()] == [(1, True), (1, True)]


@pytest.mark.parametrize("terminal", [False, True])
def test_it_says_that_it_compiles_only_on_a_terminal(terminal, folder, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    start(), start()
    assert capsys.readouterr().err.count("compiling") == terminal


def test_the_loops_import_nothing_else_of_the_package():
    for file in Path(jit.__file__).parent.glob("*.py"):
        lines = [line for line in file.read_text("utf-8").splitlines() if line.startswith("from torchph")]
        assert all(line.startswith("from torchph.compiled.loops") for line in lines), file
