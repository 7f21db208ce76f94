"""Threads for the parts of a search that do not depend on each other.

They take turns at Python, and overlap only in long compiled calls. Torch lets go of the interpreter's lock
for every operation, however small, so free threads would hand it back and forth all the time.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch

A = TypeVar("A")
B = TypeVar("B")
_HEARTBEAT = 0.2
# The lock that the present thread holds for its turn, if any.
_own = threading.local()


class _Stopped(Exception):
    """Ends a worker's task, after another has failed or the user has interrupted."""


class Workers:
    """Runs tasks on all cores, or on `count`. No task sees another's result, so the number changes nothing.

    `heartbeat` is called now and then, always from the thread that made the workers.
    """

    def __init__(self, heartbeat: Callable[[], None] = lambda: None, count: int | None = None) -> None:
        self._count = count or _cores()
        self._pool = ThreadPoolExecutor(self._count, "torchph")
        self._turn = threading.Lock()
        self._heartbeat, self._owner, self._stopping = heartbeat, threading.get_ident(), False

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        self._pool.shutdown(cancel_futures=True)

    def pause(self) -> None:
        """Every task calls this often, so that it can be stopped."""
        if self._stopping:
            raise _Stopped
        if threading.get_ident() == self._owner:
            self._heartbeat()

    def map(self, function: Callable[[A], B], items: Iterable[A]) -> list[B]:
        """Return the results in order. A task that itself has tasks does them in turn."""
        items = list(items)
        if self._alone(len(items)):
            return [function(item) for item in items]

        errors = np.geterr()

        def task(item: A) -> B:
            with self._turn, torch.no_grad(), np.errstate(**errors):
                _own.turn = self._turn
                try:
                    return function(item)
                finally:
                    _own.turn = None

        futures = [self._pool.submit(task, item) for item in items]
        while True:
            done, waiting = wait(futures, _HEARTBEAT, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if not waiting:
                return [future.result() for future in futures]
            self._heartbeat()

    def split(self, function: Callable[[A], B], items: Sequence[A]) -> list[B]:
        """As `map`, for brief and equal tasks in compiled code. The caller joins in, which is quicker."""
        if self._alone(len(items)):
            with aside():
                return [function(item) for item in items]

        errors, count = np.geterr(), min(len(items), self._count)

        def share(k: int) -> list[B]:
            with torch.no_grad(), np.errstate(**errors):
                own = items[k * len(items) // count : (k + 1) * len(items) // count]
                return [function(item) for item in own]

        futures = [self._pool.submit(share, k) for k in range(1, count)]
        return share(0) + [result for future in futures for result in future.result()]

    def _alone(self, tasks: int) -> bool:
        return min(tasks, self._count) < 2 or threading.get_ident() != self._owner


@contextmanager
def aside() -> Iterator[None]:
    """Let another worker have its turn, during a block that is mostly compiled code."""
    if (turn := getattr(_own, "turn", None)) is None:
        yield
        return
    _own.turn = None
    turn.release()
    try:
        yield
    finally:
        turn.acquire()
        _own.turn = turn


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
