"""The offset that a step of load leaves in the estimate, the forecasts and the controlled output."""

import contextlib
import io
import runpy
import warnings

import numpy as np
import torch

import torchph as ph
from benchmarks.processes import ROOT
from benchmarks.record import record
from benchmarks.situations import HEATER, MOTOR, SPRING, Rig, as_trajectory, logged

# Each rig, and the load that comes a third of the way through its run.
CASES = {"Heater": (HEATER, 5.0), "Spring": (SPRING, 0.3), "Motor's angle": (MOTOR, 0.3)}
_SEEDS, _AHEAD = range(3), 10
_COLUMNS = "Controlled output, %", "Estimate, %", f"Forecast of {_AHEAD} rows, %"


def offsets(rig: Rig, load: float, seed: int) -> np.ndarray:
    """Return the mean errors over the last third of a run, as shares of the spread of the fitted log."""
    fitted = logged(rig, seed)
    model, goal = ph.identify(as_trajectory(fitted)), float(np.median(fitted.true))
    regulator = ph.Regulator(model, {model.names.sensors[0]: goal}, dt=rig.step, limits=rig.commands)
    rows = np.arange(rig.rows)
    run = logged(
        rig,
        seed + 1000,
        lambda k, z: regulator.update(k * rig.step, z=z).item(),
        load * (rows > rig.rows / 3),
    )
    log = as_trajectory(run)
    guesses = (own.z[:, 0].numpy() for own in (ph.estimate(model, log), ph.predict(model, log, _AHEAD)))
    errors = np.array([own - run.true for own in (goal, *guesses)])
    return abs(errors[:, rows > 2 * rig.rows / 3].mean(1)) / fitted.true.std()


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ph.DataWarning)
    with contextlib.redirect_stdout(io.StringIO()):
        output, *states = runpy.run_path(str(ROOT / "examples" / "predictive_control.py"))["offsets"][-1]
    cells = dict(zip(_COLUMNS, [100 * output, 100 * max(states)], strict=False))
    record("offset", "Predictive control of the stiffening spring", cells)
    for name, case in CASES.items():
        worst = np.max([offsets(*case, seed) for seed in _SEEDS], 0)
        record("offset", name, dict(zip(_COLUMNS, 100 * worst, strict=True)))


if __name__ == "__main__":
    main()
