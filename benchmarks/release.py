"""The released commit's models, times and errors, measured once and kept in a folder."""

import io
import json
import subprocess
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks import stiff_motor
from benchmarks.measured import protocol
from benchmarks.measured.catalogue import Rig
from benchmarks.measured.protocol import MODEL_FILE, Fit, FreeRun
from benchmarks.processes import ROOT, Time, in_fresh_process

COMMIT = "9d0b951"


def fit(rig: Rig, data: Path, kept: Path) -> Fit:
    """Identify from the rig's folder `data`, and leave the model in `kept`."""
    time, *rest = _remembered(kept / "fit.json", protocol.fit, rig, data / "train.csv", data, kept)
    return Fit(Time(*time), *rest)


def stiff_model(kept: Path) -> None:
    """Leave the stiff motor's model and its test log in `kept`."""
    if not (kept / MODEL_FILE).exists():
        kept.mkdir(parents=True, exist_ok=True)
        stiff_motor.write_test_log(kept / "test.csv")
        _called(stiff_motor.identify_into, kept / MODEL_FILE)


def free_run(rig: Rig, test: Path, kept: Path) -> FreeRun:
    """Run the model in `kept` over the file `test`."""
    record = kept / f"run_{test.stem}.json"
    time, errors = _remembered(record, protocol.timed_free_run, rig, kept / MODEL_FILE, test)
    return FreeRun(Time(*time), errors)


def _remembered(record: Path, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    if not record.exists():
        record.write_text(json.dumps(_called(function, *arguments)))
    return json.loads(record.read_text())


def _called(function: Callable[..., Any], *arguments: Any) -> Any:
    archive = subprocess.check_output(["git", "archive", COMMIT, "torchph"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        return in_fresh_process(function, *arguments, library=Path(folder))
