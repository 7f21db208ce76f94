"""What the commands show in the terminal."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from torchph.errors import DataWarning

Progress = Callable[[str, float], None]


def say(text: str = "", *, error: bool = False) -> None:
    """Print above any progress bar, in whatever the terminal can encode."""
    from tqdm import tqdm

    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    # Text from a file must not steer the terminal.
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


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
