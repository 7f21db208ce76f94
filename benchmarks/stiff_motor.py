"""A stiff rig: a motor swings a pendulum, and its coil is ten thousand times quicker than the swing."""

import math
from pathlib import Path

import numpy as np

import torchph as ph
from benchmarks.measured.catalogue import Rig
from benchmarks.simulated.family import Array, Family
from benchmarks.simulated.plant import Plant, signal_sensors
from benchmarks.simulated.signals import steps

RIG = Rig(("voltage",), ("angle", "speed", "current"), 1, {"test": (None,) * 3}, hidden=0)
_FRICTION_COUPLING_LAG = np.array([0.2, 0.5, 1e-4])
_STEP, _ROWS, _SAMPLES, _NOISE = 0.05, 5000, 300, 0.01


def motor(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    friction, coupling, lag = p
    angle, speed, current = x
    dx[0] = speed
    dx[1] = coupling * current - math.sin(angle) - friction * speed
    dx[2] = (v[0] - current - coupling * speed) / lag
    y[0], y[1], y[2] = angle, speed, current


def write_test_log(file: Path) -> None:
    family, rng = Family(motor, states=3, signals=3, parameters={}), np.random.default_rng(0)
    substeps = round(_STEP / _FRICTION_COUPLING_LAG[-1])
    plant = Plant(family, _FRICTION_COUPLING_LAG, _STEP, *signal_sensors(family), substeps=substeps)
    run = plant.run(np.zeros(3), steps(rng, _ROWS, 2 / _STEP)[:, None])
    table = np.column_stack([_STEP * np.arange(_ROWS), run.u, run.x])
    np.savetxt(file, table, delimiter=",", header=",".join(["t", *RIG.inputs, *RIG.readings]), comments="")


def identify_into(file: Path) -> None:
    """Identify from samples of dx/dt, since the rows of a log are too far apart to show the coil."""
    rng = np.random.default_rng(1)
    x, u = rng.uniform(-1.5, 1.5, (_SAMPLES, 3)), rng.uniform(-1, 1, (_SAMPLES, 1))
    dx = np.empty_like(x)
    for state, command, slope in zip(x, u, dx, strict=True):
        motor(state, command, _FRICTION_COUPLING_LAG, slope, np.empty(3))
    dx += _NOISE * dx.std(0) * rng.standard_normal(dx.shape)
    ph.save(ph.identify(ph.Samples(x=x, dx=dx, u=u)), file)
