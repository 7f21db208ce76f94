"""A seed becomes a rig: a plant, its wiring, its units, and a training and a test log."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.simulated import electrical, hydraulic, mechanical, thermal
from benchmarks.simulated.family import Array, Family, log_uniform
from benchmarks.simulated.plant import Feedback, Plant, Run, signal_sensors
from benchmarks.simulated.signals import INPUTS, SMOOTH, coloured_noise
from benchmarks.simulated.wiring import CURVE_NAMES, stable_feedback, with_curves, with_sensors

FAMILIES = {
    family.name: family for field in (mechanical, thermal, electrical, hydraulic) for family in field.FAMILIES
}
WARMUP = 50
LONGEST_DELAY = 6.0
# Rows that are run and thrown away, so that a log starts in motion and a delayed input has a past.
_RUN_IN = 200
# The error of integration as a share of a signal's spread: a thirtieth of the least noise.
_ACCURACY = 1e-4
# A coarse converter's step, in standard deviations of the noise.
_QUANTUM = 3.0


class Log(NamedTuple):
    """Times (T,), commands (T, m) and readings (T, k), all in the user's units.

    `clean` is what the true plant reads under `u` with no noise and no disturbance. `x` holds the true
    states, in the family's own units.
    """

    t: Array
    u: Array
    z: Array
    clean: Array
    x: Array


class Units(NamedTuple):
    """A user's number is scale · (the plant's) + offset."""

    scale: Array
    offset: Array

    def to_user(self, values: Array) -> Array:
        return self.scale * values + self.offset

    def to_plant(self, values: Array) -> Array:
        return (values - self.offset) / self.scale


class Rig(NamedTuple):
    """A method may see t, u and z of `train`, and of `test` t, u and the first `WARMUP` rows of z."""

    seed: int
    traits: tuple[str, ...]
    train: Log
    test: Log
    plant: Plant
    input_units: Units
    sensor_units: Units

    @property
    def family(self) -> str:
        return self.plant.family.name

    def score(self, predicted: Array) -> float:
        """Return the RMS error of test readings (T, k) after the warm-up, over the readings' spread."""
        z = self.test.z[WARMUP:]
        return float(np.mean(np.sqrt(np.mean((predicted[WARMUP:] - z) ** 2, 0)) / z.std(0)))

    @property
    def floor(self) -> float:
        """The score of the true plant from its true first state."""
        return self.score(self.test.clean)


class _Experiment(NamedTuple):
    rows: int
    input: str
    smooth: bool
    closed: bool
    delay: float
    noise: float
    colour: float
    quantised: bool
    disturbance: float


def family_of(seed: int) -> str:
    """The families take turns, so that any stretch of seeds covers them evenly."""
    return list(FAMILIES)[seed % len(FAMILIES)]


def rig(seed: int, *, rows: int | None = None) -> Rig:
    """Return the rig of this seed. `rows` replaces the drawn length of its logs."""
    rng = np.random.default_rng(seed)
    experiment = _experiment(rng)
    experiment = experiment._replace(rows=rows or experiment.rows)
    for attempt in range(200):
        # Only the plant is drawn again, so that hard experiments are as frequent as easy ones.
        if drawn := _attempt(np.random.default_rng([seed, attempt + 1]), seed, experiment):
            return drawn
    raise RuntimeError(f"Seed {seed} gives no {family_of(seed)} whose free run can be predicted.")


def _experiment(rng: np.random.Generator) -> _Experiment:
    kind, closed = str(rng.choice(list(INPUTS))), bool(rng.random() < 0.25)
    return _Experiment(
        rows=round(log_uniform(rng, 300, 3000)),
        input=kind,
        smooth=bool(rng.random() < 0.6) and kind in SMOOTH and not closed,
        closed=closed,
        delay=rng.uniform(0.3, LONGEST_DELAY) if rng.random() < 1 / 3 else 0.0,
        noise=log_uniform(rng, 0.003, 0.05),
        colour=rng.uniform(0.4, 0.95) if rng.random() < 0.6 else 0.0,
        quantised=bool(rng.random() < 0.25),
        disturbance=log_uniform(rng, 0.005, 0.04) if rng.random() < 0.3 else 0.0,
    )


def _attempt(rng: np.random.Generator, seed: int, experiment: _Experiment) -> Rig | None:
    family = FAMILIES[family_of(seed)]
    p = np.array([log_uniform(rng, *bounds) for bounds in family.parameters.values()])
    step = log_uniform(rng, *family.step)
    plant = Plant(family, p, step, *signal_sensors(family), experiment.delay, experiment.smooth)
    # Even the shortest log should see its input change some twenty times.
    pace = min(family.pace * log_uniform(rng, 0.7, 1.5) / step, experiment.rows / 25)
    rest, reference = np.zeros(family.states), _commands(rng, family, experiment, pace)

    def trial(plant: Plant, feedback: Feedback | None = None) -> Run:
        return _logged(plant.run(rest, reference, feedback))

    plant = _converged(plant, trial)
    plant, sensor_traits = with_sensors(rng, plant, trial(plant))
    feedback = stable_feedback(rng, plant, trial(plant)) if experiment.closed else None
    plant = with_curves(rng, plant, trial(plant, feedback), closed=experiment.closed)
    level = experiment.noise * trial(plant, feedback).z.std(0)

    def record(commands: Array) -> tuple[Run, Array]:
        """Return the run as its logged commands explain it, and the readings."""
        noise = level * coloured_noise(rng, len(commands), len(level), experiment.colour)
        unseen = experiment.disturbance * commands.std(0) * coloured_noise(rng, *commands.shape, 0.8)
        unseen[:_RUN_IN] = 0
        real = plant.run(rest, commands + unseen, feedback, noise[:, 0])
        z = (real.z + noise)[_RUN_IN:]
        if experiment.quantised:
            z = _QUANTUM * level * np.round(z / (_QUANTUM * level))
        logged = commands.copy()
        if feedback:
            logged[:, 0] = (real.u - unseen)[:, 0]
        return _logged(plant.run(rest, logged)._replace(x=real.x)), z

    train = record(reference)
    if not _predictable(plant, train[0]):
        return None
    tests = (record(_commands(rng, family, experiment, pace)) for _ in range(10))
    test = next((test for test in tests if _alike(train[0], test[0]) and _predictable(plant, test[0])), None)
    if test is None:
        return None
    inputs, sensors = _units(rng, len(family.inputs)), _units(rng, len(level))
    t = np.arange(experiment.rows) * float(f"{log_uniform(rng, 1e-6, 1e3):.2g}")
    logs = [
        Log(t, inputs.to_user(run.u), sensors.to_user(z), sensors.to_user(run.z), run.x)
        for run, z in (train, test)
    ]
    return Rig(seed, _traits(experiment, plant, sensor_traits), logs[0], logs[1], plant, inputs, sensors)


def _commands(rng: np.random.Generator, family: Family, experiment: _Experiment, pace: float) -> Array:
    """In closed loop, the first column is the reference times the gain."""
    draw, (low, high) = INPUTS[experiment.input], np.transpose(family.inputs)
    unit = np.column_stack([draw(rng, _RUN_IN + experiment.rows, pace) for _ in family.inputs])
    if rng.random() < 0.25:
        unit[:_RUN_IN] = 0  # Some logs do start at rest.
    return low + (high - low) * (unit + 1) / 2


def _logged(run: Run) -> Run:
    return Run(*(signal[_RUN_IN:] for signal in run))


def _converged(plant: Plant, trial: Callable[[Plant], Run]) -> Plant:
    coarse = trial(plant).z
    while plant.substeps < 64:
        finer = plant._replace(substeps=2 * plant.substeps)
        fine = trial(finer).z
        with np.errstate(all="ignore"):
            if np.all((fine - coarse).std(0) < _ACCURACY * fine.std(0)):
                break
        plant, coarse = finer, fine
    return plant


def _predictable(plant: Plant, run: Run) -> bool:
    """No method can predict a run that is chaotic, so a slightly stronger input must change little."""
    same, nudged = (plant.run(run.x[0], gain * run.u).z for gain in (1.0, 1.001))
    steady = np.all((nudged - same).std(0) < 0.02 * run.z.std(0))
    return bool(steady and np.abs(run.x[:, 0]).max() < plant.family.limit)


def _alike(train: Run, test: Run) -> bool:
    """Whether the test moves about as much as the training log, and barely leaves what that has seen."""
    low, high = train.x.min(0), train.x.max(0)
    inside = np.all(np.abs(test.x - (low + high) / 2) < 0.65 * (high - low))
    return bool(inside and np.all(test.z[WARMUP:].std(0) > 0.6 * train.z.std(0)))


def _units(rng: np.random.Generator, columns: int) -> Units:
    scale = 10 ** rng.uniform(-4, 4, columns) * rng.choice([-1, 1], columns, p=[0.15, 0.85])
    offset = rng.standard_normal(columns) * 10 ** rng.uniform(0, 2, columns) * (rng.random(columns) < 0.5)
    return Units(scale, scale * offset)


def _traits(experiment: _Experiment, plant: Plant, sensor_traits: list[str]) -> tuple[str, ...]:
    traits = [
        f"{'smooth ' if experiment.smooth else ''}{experiment.input}",
        "closed loop" if experiment.closed else "",
        "2 sensors" if len(plant.sensors) > 1 else "",
        *sensor_traits,
        *(CURVE_NAMES.get(curve, "") for curve in plant.curves),
        f"delay {experiment.delay:.1f}" if experiment.delay else "",
        f"{experiment.noise:.1%} {'coloured' if experiment.colour else 'white'}",
        "quantised" if experiment.quantised else "",
        f"{experiment.disturbance:.1%} disturbance" if experiment.disturbance else "",
    ]
    return tuple(dict.fromkeys(filter(None, traits)))
