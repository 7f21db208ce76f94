"""How a loop is compiled: once for each version of this folder, and without the interpreter's lock."""

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event

_HERE = Path(__file__).parent
_njit: Any = numba.njit
# A literal or a narrower integer as an argument would compile a function once more.
whole: Any = numba.int64
# Contraction only fuses a product with a sum. The other shortcuts of fastmath would drop tests for NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def _version() -> str:
    """Numba notices a change only in a function's own file, though it builds in those that it calls."""
    sources = (path.read_bytes() for path in sorted(_HERE.glob("*.py")))
    return "torchph-" + hashlib.sha256(b"\0".join([numba.__version__.encode(), *sources])).hexdigest()[:16]


def _homes() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _HERE / "__pycache__"
    personal = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    yield Path(personal or os.path.expanduser("~/.cache"), "torchph")


def _cache() -> Path | None:
    """Return a writable folder for this version's machine code, if there is one."""
    version = _version()
    for home in _homes():
        try:
            (home / version).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=home / version).close()
        except OSError:
            continue
        # Any other folder may serve another installation too.
        for old in home.glob("torchph-*") if home.parent == _HERE else ():
            if old.name != version:
                shutil.rmtree(old, ignore_errors=True)
        return home / version
    return None


CACHE = _cache()


class _Store(caching.FunctionCache):
    """A loop's machine code in `CACHE`. That folder's name dates it, and not the source's path or time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        config: Any = numba.config
        before, config.CACHE_DIR = config.CACHE_DIR, str(CACHE)
        try:
            super().__init__(function)
        finally:
            config.CACHE_DIR = before
        self._cache_file = caching.IndexDataCacheFile(str(CACHE), self._impl.filename_base, None)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # A crash can leave a file cut short, and unpickling then fails in any way.
            self.flush()
            return None


def loop(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. Its machine code is kept on disk."""
    compiled = _njit(**_OPTIONS)(function)
    if CACHE is not None:
        compiled._cache = _Store(function)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only loops call. It must not allocate, and so counts no references."""
    return _njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """As `inner`, where passing the arguments would take as long as the work."""
    return _njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)


class _Notice(event.Listener):
    """Tells a person at a terminal why the first run pauses."""

    told = False

    def on_start(self, happening: event.Event) -> None:
        if not self.told and happening.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.told = True
            if sys.stderr is not None and sys.stderr.isatty():
                again = "once" if CACHE else "in every run, until NUMBA_CACHE_DIR names a writable folder"
                print(
                    f"\rtorchph is compiling its loops. This takes up to a minute, {again}.", file=sys.stderr
                )

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
