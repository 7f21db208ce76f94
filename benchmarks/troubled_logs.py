"""Short logs of the stiffening spring, each with one trouble that real logs have, and a fresh test run."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

import torchph as ph
from benchmarks.spring import HELD, ROWS, STEP, measured

# Each row is integrated in this many Runge–Kutta steps, so a delay may be any number of tenths of a row.
_SUBSTEPS = 10


class Case(NamedTuple):
    logs: list[ph.Trajectory]
    test: ph.Trajectory
    options: Mapping[str, Any] = {}


def command(seed: int, size: float = 1.5) -> ndarray:
    return size * np.random.default_rng(seed).uniform(-1, 1, (ROWS // HELD, 1)).repeat(HELD, 0)


def _advanced(x: ndarray, forces: ndarray, stiffness: float = 2.0) -> ndarray:
    """Return the state one row on, under one force for each substep."""
    h = STEP / _SUBSTEPS

    def law(x: ndarray) -> ndarray:
        return np.array([x[1], force - stiffness * x[0] - x[0] ** 3 - x[1] / 2])

    for force in forces:  # noqa: B007
        a = law(x)
        b = law(x + h / 2 * a)
        c = law(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + law(x + h * c))
    return x


def run(
    u: ndarray, *, gains: tuple[float, ...] = (1.0,), late: float = 0.0, stiffness: float = 2.0
) -> ph.Trajectory:
    """Return a run from rest, whose inputs arrive `late` rows after they are logged."""
    forces = np.pad((u @ gains).repeat(_SUBSTEPS), (round(_SUBSTEPS * late), 0), "edge")
    x = [np.zeros(2)]
    for own in forces[: _SUBSTEPS * (len(u) - 1)].reshape(-1, _SUBSTEPS):
        x.append(_advanced(x[-1], own, stiffness))
    return ph.Trajectory(t=STEP * np.arange(len(u)), x=np.array(x), u=u)


def clean(seed: int = 0, late: float = 0.0) -> Case:
    return Case([measured(run(command(seed), late=late), seed)], run(command(99, 1.2), late=late))


def dead_time(seed: int = 0) -> Case:
    return clean(seed, late=2.6)


def spikes(seed: int = 0) -> Case:
    case = clean(seed)
    x = case.logs[0].x.numpy()
    x[np.random.default_rng(7 + seed).choice(ROWS, 3, replace=False), 0] += 10 * x[:, 0].std()
    return case


def slow_sensor(seed: int = 0) -> Case:
    """The position is read every fourth row, and the logger repeats it in between."""
    case = clean(seed)
    x = case.logs[0].x.numpy()
    x[:, 0] = x[::4, 0].repeat(4)
    return case


def operating_point(seed: int = 0) -> Case:
    log, test = _changed(clean(seed), lambda x, u: (x + np.array([1000, 50]), u + 300))
    return Case([log], test)


def step_only(seed: int = 0) -> Case:
    """The log starts at the step, so its input never changes."""
    u = np.full((ROWS, 1), 1.5)
    return Case([measured(run(u), seed)], run(u / 2))


def inputs_together(seed: int = 0) -> Case:
    """Two actuators move together in the log, and apart in the test."""
    together, apart = command(seed).repeat(2, 1), np.c_[command(98, 0.8), command(99, 0.8)]
    return Case([measured(run(together, gains=(1.5, -0.5)), seed)], run(apart, gains=(1.5, -0.5)))


def closed_loop(seed: int = 0) -> Case:
    """Four releases under feedback from the measured state, with no reference."""
    rng, logs = np.random.default_rng(seed), []
    for x in np.array([[1.2, 0], [-1.2, 0.5], [0, 2], [0.3, -2]]):
        read, u = [], []
        for _ in range(ROWS // 4):
            read.append(x + 0.005 * rng.normal(size=2))
            u.append(-read[-1] @ [1.5, 0.3])
            x = _advanced(x, np.full(_SUBSTEPS, u[-1]))
        logs.append(ph.Trajectory(t=STEP * np.arange(len(u)), x=np.array(read), u=np.array(u)))
    return Case(logs, clean().test)


def logs_disagree(seed: int = 0) -> Case:
    """The spring was made stiffer between two logs."""
    first = clean(seed)
    return Case([*first.logs, measured(run(command(seed + 1), stiffness=3.5), seed + 1)], first.test)


def _changed(
    case: Case, change: Callable[[ndarray, ndarray], tuple[ndarray, ndarray]]
) -> list[ph.Trajectory]:
    changed = [(log.t, *change(log.x.numpy(), log.u.numpy())) for log in (*case.logs, case.test)]
    return [ph.Trajectory(t=t, x=x, u=u) for t, x, u in changed]


REPAIRABLE = (dead_time, spikes, slow_sensor, operating_point)
# The others, each with the cause that it must be warned of.
CAUSES = {
    step_only: "constant_input",
    inputs_together: "collinear_inputs",
    closed_loop: "closed_loop",
    logs_disagree: "logs_disagree",
}
