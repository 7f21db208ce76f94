"""Sizes that are refused before any work is done on them."""

import contextlib
import os
from numbers import Integral
from pathlib import Path

_GUESS = 8 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def installed_memory() -> int:
    """Return the bytes of memory in this machine, or in this container if that is less."""
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        sizes = [_GUESS]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def require_memory(numbers: int, what: str, instead: str) -> None:
    """Raise if so many float64 numbers would take more than half of the memory."""
    installed = installed_memory()
    if 8 * numbers > installed // 2:
        raise ValueError(
            f"{what} would need about {8 * numbers / 1e9:,.0f} GB of memory, and this machine has "
            f"{installed / 1e9:.0f} GB in all. {instead}"
        )


def checked_count(count: int, name: str = "count", *, least: int = 1) -> int:
    """Return `count` if it is a whole number of at least `least`."""
    if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    return int(count)
