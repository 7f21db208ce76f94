"""A Duffing oscillator's log of any length, and the steps that are timed on it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchph as ph
from benchmarks.processes import peak_gigabytes, timed
from benchmarks.simulated import FAMILIES, WARMUP
from benchmarks.simulated.plant import Plant, signal_sensors
from benchmarks.simulated.signals import steps

_STIFFNESS_CUBIC_DAMPING_PUSH = np.array([1.0, 0.5, 0.4, 1.0])
_STEP, _PACE, _NOISE = 0.2, 10, 0.01


class Cost(NamedTuple):
    """The wall time leaves out the imports. The peak memory includes them, and the log."""

    seconds: float
    gigabytes: float


def oscillator_log(rows: int, states: bool) -> ph.Trajectory:
    """Read both states, or else the position as a sensor. A longer log has the same kind of input."""
    family, rng = FAMILIES["hardening_spring"], np.random.default_rng(0)
    plant = Plant(family, _STIFFNESS_CUBIC_DAMPING_PUSH, _STEP, *signal_sensors(family), substeps=2)
    u, x, _ = plant.run(np.zeros(2), steps(rng, rows, _PACE)[:, None])
    x += _NOISE * x.std(0) * rng.standard_normal(x.shape)
    return ph.Trajectory(t=_STEP * np.arange(rows), u=u, **({"x": x} if states else {"z": x[:, :1]}))


def identify_cost(rows: int, states: bool, model_file: Path) -> Cost:
    identify, log = ph.identify, oscillator_log(rows, states)
    model, time = timed(lambda: identify(log))
    ph.save(model, model_file)
    return Cost(time.wall, peak_gigabytes())


@torch.no_grad()
def simulate_cost(rows: int, states: bool, model_file: Path) -> Cost:
    model, log = ph.load(model_file), oscillator_log(rows, states)
    first = ph.initial_state(model, log[:WARMUP])
    ph.simulate(model, first, log.t[:200], log.u[:200])
    return Cost(timed(lambda: ph.simulate(model, first, log.t, log.u))[1].wall, peak_gigabytes())


def report_cost(rows: int, states: bool, model_file: Path) -> Cost:
    """Time what `torchph identify` does after its fit: the scoring, the figures and the page."""
    from torchph.report.page import write_report
    from torchph.report.scores import compare

    model, log = ph.load(model_file), oscillator_log(rows, states)

    def report() -> None:
        write_report(model_file.parent, model, [compare(model, log, source="log", role="train")], units={})

    return Cost(timed(report)[1].wall, peak_gigabytes())


def warm_cache() -> None:
    """Fit, run and filter a short log, so that whatever torchph compiles is on the disk."""
    log = oscillator_log(300, states=True)
    model = ph.identify(log)
    with torch.no_grad():
        ph.simulate(model, ph.initial_state(model, log[:WARMUP]), log.t, log.u)
        ph.estimate(model, log)
