"""Fitting and scoring a rig with torchph. It needs only what the release has, so it runs there too."""

import pickle
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchph as ph
from benchmarks.measured.catalogue import Rig
from benchmarks.processes import Time, peak_gigabytes, timed

MODEL_FILE, FIT_FILE = "model.safetensors", "fit.pickle"
# A chaotic rig is predicted from one row in this many.
STRIDE = 10
BAND_LEVEL = 0.9

# For each test file, the RMS error of each reading in the rig's unit.
Errors = dict[str, list[float]]


class Fit(NamedTuple):
    """The time leaves out the imports and the scoring. The peak memory includes the imports."""

    time: Time
    gigabytes: float
    states: int
    errors: Errors


class Trust(NamedTuple):
    """What a test file shows of a model's honesty.

    Attributes:
        covered: The share of the scored readings that lie in the band.
        relative: The RMS error over the readings' spread, averaged over the readings.
        causes: Those of the warnings from the fit and from the run.
    """

    covered: float
    relative: float
    causes: list[str]


def read(rig: Rig, file: Path) -> ph.Trajectory:
    role = "sensors" if rig.hidden is None else "states"
    return ph.read_log(file, time="t", inputs=rig.inputs, **{role: rig.readings})


def readings(rig: Rig, log: ph.Trajectory) -> torch.Tensor:
    return log.z if rig.hidden is None else log.x[..., : len(rig.readings)]


def rms(rig: Rig, misses: torch.Tensor | np.ndarray) -> list[float]:
    return (rig.scale * np.sqrt(np.mean(np.asarray(misses) ** 2, 0))).tolist()


def fit(rig: Rig, train: Path, tests: Path, out: Path, command_line: bool = False) -> Fit:
    """Identify from the file `train`, save the model in `out`, and score it on the files in `tests`."""
    out.mkdir(parents=True, exist_ok=True)
    time = (_by_command if command_line else _by_call)(rig, train, out)
    gigabytes, model = peak_gigabytes(), ph.load(out / MODEL_FILE)
    errors = {name: file_errors(rig, model, read(rig, tests / f"{name}.csv")) for name in rig.targets}
    (out / FIT_FILE).write_bytes(pickle.dumps(found := Fit(time, gigabytes, model.n_states, errors)))
    return found


@torch.no_grad()
def trust(rig: Rig, model_file: Path, test: Path) -> Trust:
    model, log = ph.load(model_file), read(rig, test)
    first = first_state(rig, model, log)
    with warnings.catch_warnings(record=True, action="always", category=ph.DataWarning) as caught:
        run = ph.simulate(model, first, log.t, log.u)
    causes = [*model.summary.causes, *(w.message.cause for w in caught if w.category is ph.DataWarning)]
    band = ph.simulation_band(model, run, level=BAND_LEVEL)
    measured, predicted, low, high = (readings(rig, each)[rig.warm_up :] for each in (log, run, *band))
    relative = (predicted - measured).square().mean(0).sqrt() / measured.std(0)
    covered = ((low <= measured) & (measured <= high)).double().mean()
    return Trust(float(covered), float(relative.mean()), list(dict.fromkeys(causes)))


def first_state(rig: Rig, model: ph.PortHamiltonian, log: ph.Trajectory) -> torch.Tensor:
    return log.x[0] if rig.hidden == 0 else ph.initial_state(model, log[: rig.warm_up])


def rows_ahead(rig: Rig, log: ph.Trajectory) -> int:
    return round(rig.horizon / float(log.t.diff().median()))


@torch.no_grad()
def file_errors(rig: Rig, model: ph.PortHamiltonian, log: ph.Trajectory) -> list[float]:
    if rig.horizon is None:
        return _run_errors(rig, ph.simulate(model, first_state(rig, model, log), log.t, log.u), log)
    rows = rows_ahead(rig, log)
    if rig.hidden is None:
        return _run_errors(rig, ph.predict(model, log, rows), log)
    ends = ph.simulate(model, log.x[:-rows:STRIDE], log.t[: rows + 1]).x[:, -1]
    return rms(rig, ends - log.x[rows::STRIDE])


def _run_errors(rig: Rig, run: ph.Trajectory, log: ph.Trajectory) -> list[float]:
    measured = readings(rig, log)[rig.warm_up :]
    return rms(rig, (readings(rig, run)[rig.warm_up :] - measured) / (measured.std(0) if rig.relative else 1))


def _by_call(rig: Rig, train: Path, out: Path) -> Time:
    identify, log = ph.identify, read(rig, train)
    options = {} if rig.hidden is None else {"hidden": rig.hidden}
    model, time = timed(lambda: identify(log, **options))
    ph.save(model, out / MODEL_FILE)
    return time


def _by_command(rig: Rig, train: Path, out: Path) -> Time:
    from torchph.cli import main

    columns = ",".join(rig.readings)
    words = ["identify", str(train), "--time", "t", "--out", str(out)]
    words += (
        ["--sensor", columns] if rig.hidden is None else ["--state", columns, "--hidden", str(rig.hidden)]
    )
    words += ["--input", ",".join(rig.inputs)] if rig.inputs else []
    status, time = timed(lambda: main(words))
    if status:
        raise SystemExit(status)
    return time
