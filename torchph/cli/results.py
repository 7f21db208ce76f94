"""Writing results so that neither an input nor an earlier result is ever damaged."""

import csv
import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def require_writable(targets: Iterable[Path], inputs: Sequence[Path] = ()) -> None:
    """Raise now, before any long work, if a file could not be written or is one of the inputs."""
    for target in targets:
        if target.exists() and not target.is_file():
            raise ValueError(f"{target} exists and is not a plain file. Give --out another path.")
        if target.exists() and any(source.exists() and source.samefile(target) for source in inputs):
            raise ValueError(f"{target} is an input, and would be overwritten. Give --out another path.")
        folder = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise ValueError(f"{folder} is not a folder. Give --out another path.")
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(
                f"Cannot write in {folder}: {error.strerror}. Give --out another path."
            ) from None


@contextmanager
def staging(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """Yield a scratch folder. If the block succeeds, its files take the place of all `names` in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as scratch:
        yield Path(scratch)
        with _uninterrupted():
            for name in names:
                if (written := Path(scratch, name)).exists():
                    written.replace(folder / name)
                else:
                    (folder / name).unlink(missing_ok=True)


def write_csv(path: Path, columns: dict[str, Sequence[object]]) -> None:
    """Write UTF-8 with commas. Floats keep every digit."""
    # A spreadsheet would run a name that begins like a formula, unless a quote marks it as text.
    header = [f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in columns]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(zip(*columns.values(), strict=True))


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C for the moment it takes to move the files, which would leave old and new ones mixed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
