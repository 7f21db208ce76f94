"""Sensors and feedback for a plant, each sized on a trial run as an engineer would size them."""

import numpy as np

from benchmarks.simulated.family import Array
from benchmarks.simulated.integration import CEILING, FOLDING, PLAIN, SATURATING
from benchmarks.simulated.plant import Feedback, Plant, Run

CURVE_NAMES = {SATURATING: "saturating", CEILING: "ceiling", FOLDING: "folding"}


def with_sensors(rng: np.random.Generator, plant: Plant, trial: Run) -> tuple[Plant, list[str]]:
    """Put one or two linear sensors of unit spread on a plant whose `trial` read every signal."""
    signals = plant.family.signals
    spread = np.hstack([trial.z, trial.u]).std(0)
    read = [0, rng.integers(1, signals)] if signals > 1 and rng.random() < 0.3 else [0]
    sensors, traits = plant.sensors[read], []
    for sensor, signal in zip(sensors, read, strict=True):
        sensor[signal] = 1 / spread[signal]
        kind = rng.random()
        if kind < 0.2 and signals > 1:
            other = (signal + rng.integers(1, signals)) % signals
            sensor[other] = rng.choice([-1, 1]) * rng.uniform(0.2, 0.7) / spread[other]
            traits.append("mix")
        elif kind > 0.85:
            sensor[signals] = rng.uniform(0.1, 0.5) / spread[signals]
            traits.append("feedthrough")
    return plant._replace(sensors=sensors, curves=np.zeros(len(read))), traits


def with_curves(rng: np.random.Generator, plant: Plant, trial: Run, *, closed: bool) -> Plant:
    """Bend some of the linear sensors. Away from the bend a reading stays as it was, and so does a loop."""
    sensors = plant.sensors.copy()
    curves = rng.choice([PLAIN, SATURATING, CEILING, FOLDING], len(sensors), p=[0.72, 0.12, 0.09, 0.07])
    if closed and curves[0] == FOLDING:
        curves[0] = PLAIN
    for sensor, curve, z in zip(sensors, curves, trial.z.T, strict=True):
        if curve == PLAIN:
            continue
        quantiles, widths = {
            SATURATING: ((0.3, 0.7), (1.2, 2.5)),
            CEILING: ((0.75, 0.92), (0.03, 0.15)),
            FOLDING: ((0.15, 0.5), (1.0, 1.0)),
        }[curve]
        knot, width = np.quantile(z, rng.uniform(*quantiles)), z.std() * rng.uniform(*widths)
        sensor[:-3] /= width
        sensor[-3:] = -knot / width, width, knot
    return plant._replace(sensors=sensors, curves=curves.astype(float))


def stable_feedback(rng: np.random.Generator, plant: Plant, trial: Run) -> Feedback:
    """Return proportional feedback with a gain margin of at least 1.5, or at worst a very weak one."""
    low, high = plant.family.inputs[0]
    z = trial.z[:, 0]
    # A free position wanders without bound, so the gain is sized on how far it moves in a short while.
    lag = min(round(3 * plant.family.pace / plant.step), len(z) // 4)
    swing = (z[lag:] - z[:-lag]).std() / np.sqrt(2)
    gain = rng.uniform(0.7, 2.5) * trial.u[:, 0].std() / swing
    still: Array = np.tile(np.mean(plant.family.inputs, axis=1), (2000, 1))
    for _ in range(8):
        run = plant.run(trial.x[-1], still, Feedback(1.5 * gain, z.mean(), low, high))
        if run.z[-300:, 0].std() < 0.01 * swing:
            break
        gain /= 1.6
    return Feedback(gain, z.mean(), low, high)
