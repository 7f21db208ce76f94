"""What the commands show in the terminal."""

import io
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from torchph.errors import DataWarning

Progress = Callable[[str, float], None]


def say(text: str = "", *, error: bool = False) -> None:
    """Print above any progress bar, in whatever the terminal can encode."""
    from tqdm import tqdm

    stream = sys.stderr if error else sys.stdout
    # Text from a file must not steer the terminal.
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    tqdm.write(text, file=stream)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextmanager
def spelling_output() -> Iterator[None]:
    """Let other libraries print any character too, as the parsers do in their help."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    before = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        # This flushes, which fails once the reader of a pipe has gone.
        with suppress(OSError):
            stream.reconfigure(errors=before)


def warn(message: str, cause: str) -> None:
    warnings.warn(DataWarning(message, cause), stacklevel=2)


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Show each warning once, without its source line. Yields those about the data, as they come."""
    about_data: list[str] = []
    seen = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}", error=True)
            if issubclass(category, DataWarning):
                about_data.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        yield about_data


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a function of a stage's name and the fraction done. Off a terminal it shows nothing."""
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar:30}| {elapsed} {desc}"
    with tqdm(total=1.0, disable=None, leave=False, miniters=0, bar_format=layout, file=sys.stderr) as bar:

        def advance(stage: str, fraction: float) -> None:
            changed = stage != getattr(bar, "desc", stage)
            bar.n = min(max(fraction, 0.0), 1.0)
            bar.set_description_str(stage, refresh=changed)
            bar.update(0)

        yield advance
