"""A function run under the last release, so that a change can be measured beside it."""

import io
import subprocess
import tarfile
from collections.abc import Callable
from typing import Any

from benchmarks.processes import ROOT, in_fresh_process

COMMIT = "8c2d325"


def in_release(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)` from a fresh process whose torchph is the release."""
    # A folder that stays lets the release keep its compiled loops.
    folder = ROOT / "out" / COMMIT
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", COMMIT, "torchph"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(unpacked := folder.with_suffix(".part"), filter="data")
        unpacked.rename(folder)
    return in_fresh_process(function, *arguments, library=folder)
