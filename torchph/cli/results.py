"""Writing results so that no input, no earlier result and no file of the user's is ever damaged.

Each folder of results has a ledger with the checksum and the name of every file that a command wrote there.
A file is replaced or removed only while it matches a line of the ledger, so one that was edited is safe too.
"""

import csv
import hashlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

LEDGER = ".torchph-written"
_ELSEWHERE = "Give --out another path."
_NOT_CSV = (".xlsx", ".xls", ".mat", ".npz", ".npy", ".safetensors", ".parquet", ".h5", ".hdf5", ".gz")


def require_writable(targets: Iterable[Path], inputs: Sequence[Path] = ()) -> None:
    """Raise now, before any long work, if a file could not be written, is an input, or is the user's own."""
    foreign = []
    for target in targets:
        if target.exists() and not target.is_file():
            raise ValueError(f"{target} exists and is not a plain file. {_ELSEWHERE}")
        if target.exists() and any(source.exists() and source.samefile(target) for source in inputs):
            raise ValueError(f"{target} is an input, and would be overwritten. {_ELSEWHERE}")
        folder = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise ValueError(f"{folder} is not a folder. {_ELSEWHERE}")
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(f"Cannot write in {folder}: {error.strerror}. {_ELSEWHERE}") from None
        # An empty file, as mktemp makes, has nothing to lose.
        if target.is_symlink() or (target.exists() and target.stat().st_size and not is_ours(target)):
            foreign.append(str(target))
    if foreign:
        them = "them" if len(foreign) > 1 else "it"
        raise ValueError(
            f"{', '.join(foreign)} would be overwritten, but torchph has no record of writing {them} in that "
            f"form. Move or delete {them}, or give --out another path."
        )


def require_csv(target: Path, inputs: Sequence[Path]) -> None:
    """The same for one CSV file, whose name must not promise another format."""
    require_writable([target], inputs)
    if target.suffix.lower() in _NOT_CSV:
        raise ValueError(f"The result is written as CSV, so --out cannot be called {target.name}.")


def is_ours(file: Path) -> bool:
    """Return whether a command wrote this file, and nobody has changed it since."""
    ledger = file.with_name(LEDGER)
    plain = file.is_file() and not file.is_symlink()
    return plain and ledger.is_file() and _entry(file) in ledger.read_bytes()


@contextmanager
def staging(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder. If the block succeeds, all its files move into `folder`, or else none does.

    Earlier results with the names in `outdated` are then removed, unless they were just replaced.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as scratch:
        yield Path(scratch)
        moves = {file: folder / file.name for file in Path(scratch).iterdir()}
        require_writable(moves.values())
        stale = [old for name in outdated if (old := folder / name) not in moves.values() and is_ours(old)]
        with _uninterrupted():
            # Appending keeps the old lines true if a move fails, and lets commands share a folder.
            with (folder / LEDGER).open("ab") as ledger:
                ledger.write(b"".join(map(_entry, moves)))
            for file, target in moves.items():
                if target.exists():
                    shutil.copymode(target, file)
                file.replace(target)
            for old in stale:
                old.unlink()


def _entry(file: Path) -> bytes:
    with file.open("rb") as stream:
        return os.fsencode(f"{hashlib.file_digest(stream, 'sha256').hexdigest()}  {file.name}\n")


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
