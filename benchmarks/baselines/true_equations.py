"""A simulated rig's own equations, fitted to its training log by simulation error."""

import math

import numpy as np
from scipy.optimize import least_squares

from benchmarks.baselines.warm_up import first_state, training_prior
from benchmarks.simulated import WARMUP, Log, Rig
from benchmarks.simulated.family import Array
from benchmarks.simulated.integration import PLAIN
from benchmarks.simulated.plant import Plant

# Some parameters act only as a product. This pull, far weaker than any data, keeps them from drifting.
_RIDGE = 0.3


def predict(rig: Rig) -> Array:
    """Return the test readings (T, k), after fitting parameters, sensors, delay and first state.

    The fit starts at the truth and knows the form of everything, so only the noise limits it.
    """
    truth, (u, z) = rig.plant, _in_plant_units(rig, rig.train)
    noise = (z - rig.sensor_units.to_plant(rig.train.clean)).std(0)
    # These rows answer to commands from before the log.
    skipped = math.ceil(truth.delay) + 1 if truth.delay else 0
    free = truth.sensors != 0
    free[:, -3], free[:, -2:] = True, (truth.curves != PLAIN)[:, None]
    sizes = np.cumsum([len(truth.p), free.sum(), bool(truth.delay)])

    def changed(change: Array) -> tuple[Plant, Array]:
        p, weights, delay, first = np.split(change, sizes)
        sensors = truth.sensors.copy()
        sensors[free] += weights * np.maximum(np.abs(sensors[free]), 1)
        plant = truth._replace(p=truth.p * np.exp(p), sensors=sensors, delay=abs(truth.delay + delay.sum()))
        return plant, rig.train.x[0] + first

    def residuals(change: Array) -> Array:
        plant, first = changed(change)
        errors = (plant.run(first, u).z - z)[skipped:] / noise
        return np.concatenate([np.clip(np.nan_to_num(errors.ravel(), nan=1e6), -1e6, 1e6), _RIDGE * change])

    start = np.zeros(sizes[-1] + truth.family.states)
    plant, first = changed(least_squares(residuals, start, ftol=1e-5, max_nfev=40).x)
    run = plant.run(first, u)
    prior = training_prior(run.x, (run.z - z)[skipped:])
    u, z = _in_plant_units(rig, rig.test)
    first = first_state(
        lambda state: (plant.run(state, u[: WARMUP + 2]).z[:WARMUP] - z[:WARMUP])[skipped:],
        prior,
        rig.test.x[0],
    )
    return rig.sensor_units.to_user(plant.run(first, u).z)


def _in_plant_units(rig: Rig, log: Log) -> tuple[Array, Array]:
    return rig.input_units.to_plant(log.u), rig.sensor_units.to_plant(log.z)
