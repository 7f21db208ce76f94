"""One kind of error for a file that another library fails to read."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def parsing(source: str, kind: str) -> Iterator[None]:
    """Raise a ValueError for any failure in the block: readers meet damage with every sort of exception."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{source} is damaged, or is not {kind}: {error}") from error
