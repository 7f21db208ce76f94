"""`identify` on logs that run a store down once, so that the time and the charge rise together.

Each seed draws a cell and two duty cycles with different mean currents. Both start at rest: the first from
full, and the second from full or, for odd seeds, from part charge. Errors are in mV.
"""

import argparse
import warnings
from statistics import geometric_mean

import numpy as np
import torch
from scipy.signal import lfilter

import torchph as ph
from benchmarks.record import record
from benchmarks.simulated.family import Array
from benchmarks.simulated_rigs import seed_range

ROWS, WARM_UP, EMPTY = 1500, 20, 0.04


def logs(seed: int, leak: float = 0.0) -> tuple[ph.Trajectory, ph.Trajectory]:
    """Return the logs to train and to test. A `leak` of 1 drains a full cell as the mean current does."""
    rng = np.random.default_rng(seed)
    slope, ripple, turns, phase, knee = rng.uniform([0.4, 0, 3, 0, 0.1], [0.9, 0.03, 9, 6, 0.5])
    resistance, rise, quick, slow = rng.uniform([0.015, 0, 0.005, 0.01], [0.04, 2, 0.02, 0.04])
    lags = rng.uniform([3, 40], [12, 200])

    def lagged(current: Array, lag: float) -> Array:
        return lfilter([0, 1 - np.exp(-1 / lag)], [1, -np.exp(-1 / lag)], current)

    def log(first: float, load: float) -> ph.Trajectory:
        count = 4 * ROWS
        parts = (
            np.repeat(rng.standard_normal(count), rng.integers(1, 2 * n, count))[:count] for n in (5, 60)
        )
        current = load * (-1 + next(parts) + 0.6 * next(parts))
        charge = lfilter([0, 1 / ROWS], [1, leak / ROWS - 1], current, zi=[first])[0]
        curve = (
            slope * charge + ripple * np.sin(turns * charge + phase) - knee * np.exp(-charge.clip(0) / 0.07)
        )
        drop = resistance * (1 + rise * np.exp(-charge.clip(0) / 0.12)) * current
        voltage = 3.4 + curve + drop + quick * lagged(current, lags[0]) + slow * lagged(current, lags[1])
        end = int(np.argmax(charge < EMPTY))
        return ph.Trajectory(t=np.arange(end), u=current[:end], z=voltage[:end] + rng.normal(0, 2e-3, end))

    return log(1.0, 1.0), log(rng.uniform(0.6, 0.9) if seed % 2 else 1.0, rng.choice([0.6, 1.6]))


@torch.no_grad()
def error(model: ph.PortHamiltonian, log: ph.Trajectory) -> float:
    run = ph.simulate(model, ph.initial_state(model, log[:WARM_UP]), log.t, log.u)
    return 1e3 * float((run.z - log.z)[WARM_UP:].square().mean().sqrt())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seed_range, default=range(10), help="such as 0-9")
    parser.add_argument("--leak", type=float, default=0.0, help="a real leak, such as 1")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    errors = []
    for seed in options.seeds:
        train, test = logs(seed, options.leak)
        model = ph.identify(train)
        errors.append(error(model, test))
        print(f"{seed:4} {len(train):5} rows, {model.n_states} states: {errors[-1]:.1f}", flush=True)
    cells = {"Least, mV": min(errors), "Geometric mean, mV": geometric_mean(errors), "Worst, mV": max(errors)}
    leak = f", with a leak of {options.leak:g}" if options.leak else ""
    record("run_down", f"{options.seeds[0]} to {options.seeds[-1]}{leak}", cells)


if __name__ == "__main__":
    main()
