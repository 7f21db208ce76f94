"""The threads of torch and BLAS, for long runs of small operations."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch


class _Blocks:
    """What all open `one_thread` blocks share.

    A BLAS with its own pool has one count for the process, so the first block lowers it and the last
    restores it. Torch has a count in each thread, which is copied on first use from the one last set.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside: list[int] = []
        # Asking also settles this thread's count, before it could copy that of a block elsewhere.
        self._usual = torch.get_num_threads()
        self._limit: Any = None

    @contextmanager
    def opened(self, shared: Any, private: Any) -> Iterator[None]:
        thread = threading.get_ident()
        with self._lock:
            count = torch.get_num_threads()
            if not self._inside:
                self._usual, self._limit = count, shared.limit(limits=1)
                _give_up_control(shared)
            elif count == 1 and thread not in self._inside:
                # This thread may have copied its count from another's open block.
                count = self._usual
            self._inside.append(thread)
        try:
            with private.limit(limits=1):
                torch.set_num_threads(1)
                yield
        finally:
            with self._lock:
                self._inside.remove(thread)
                torch.set_num_threads(count)
                if not self._inside:
                    self._limit.restore_original_limits()
                    _give_up_control(shared)


_BLOCKS = _Blocks()


@contextmanager
def one_thread() -> Iterator[None]:
    """On small arrays threads only wait for each other, and their number would change the rounding.

    Blocks may nest, and may overlap in several threads.
    """
    with _BLOCKS.opened(*_blas_libraries()):
        yield


@cache
def _blas_libraries() -> tuple[Any, Any]:
    """Return those with one count for the process, and those with one for each thread. The search is slow."""
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    private = [own["filepath"] for own in blas.info() if own.get("threading_layer") != "pthreads"]
    return blas.select(threading_layer="pthreads"), blas.select(filepath=private)


def _give_up_control(libraries: Any) -> None:
    """Once a thread has set a shared count, threadpoolctl ignores all others until it leaves a `with`."""
    with libraries.limit():
        pass
