"""A short log plus a designed one, against the same plus random steps of equal length and limits.

The random steps have the pace and the levels of the test, which the design does not know. An error is that
of free runs over fresh steps, from the true readings without noise, as a share of their spread.
"""

import argparse
import time
import warnings

import numpy as np
import torch

import torchph as ph
from benchmarks.record import record
from benchmarks.simulated import WARMUP, rig
from benchmarks.simulated.signals import coloured_noise, steps
from benchmarks.simulated_rigs import seed_range

SHORT, LONG, TEST, RUN_IN = 100, 200, 400, 200
TESTS = 4


class Bench:
    """The rig of a seed in open loop, with held commands, and noise of the size and colour that it drew."""

    def __init__(self, seed: int) -> None:
        self.rig = drawn = rig(seed, rows=500)
        self.plant, self.seed = drawn.plant._replace(smooth=False), seed
        self.pace = min(self.plant.family.pace / self.plant.step, SHORT / 10)
        # The range of its own log, over which the rig is known to be predictable.
        self.limits = np.quantile(drawn.train.u, [0.02, 0.98], axis=0)
        noise = drawn.train.z - drawn.train.clean
        self.noise, self.colour = noise.std(0), max(np.corrcoef(noise[1:, 0], noise[:-1, 0])[0, 1], 0)

    def times(self, rows: int) -> np.ndarray:
        return self.rig.train.t[1] * np.arange(rows)

    def steps(self, rows: int, key: int) -> np.ndarray:
        rng, (low, high) = np.random.default_rng([self.seed, key]), self.limits
        return low + (high - low) * (np.column_stack([steps(rng, rows, self.pace) for _ in low]) + 1) / 2

    def clean(self, u: np.ndarray) -> np.ndarray:
        """Return the readings, from rest at the middle of the limits."""
        sent = self.rig.input_units.to_plant(np.r_[np.tile(self.limits.mean(0), (RUN_IN, 1)), u])
        return self.rig.sensor_units.to_user(
            self.plant.run(np.zeros(self.plant.family.states), sent).z[RUN_IN:]
        )

    def log(self, u: np.ndarray, key: int) -> ph.Trajectory:
        noise = coloured_noise(
            np.random.default_rng([self.seed, key, 1]), len(u), len(self.noise), self.colour
        )
        return ph.Trajectory(t=self.times(len(u)), u=u, z=self.clean(u) + self.noise * noise)

    @torch.no_grad()
    def error(self, model: ph.PortHamiltonian) -> float:
        errors = []
        for key in range(100, 100 + TESTS):
            clean = self.clean(u := self.steps(TEST, key))
            x0 = ph.initial_state(model, ph.Trajectory(t=self.times(WARMUP), u=u[:WARMUP], z=clean[:WARMUP]))
            try:
                misses = ph.simulate(model, x0, self.times(TEST), u).z.numpy() - clean
            except ph.SimulationError:
                misses = clean - clean.mean(0)
            errors.append(np.sqrt((misses[WARMUP:] ** 2).mean(0)) / clean[WARMUP:].std(0))
        return float(np.mean(errors))


def compare(seed: int) -> tuple[float, float, float, float]:
    """Return the error after the short log, after random steps, after the design, and the design's time."""
    bench = Bench(seed)
    short = bench.log(bench.steps(SHORT, 0), 0)
    first, start = ph.identify(short), time.process_time()
    designed = ph.next_experiment(first, bench.times(LONG), tuple(bench.limits)).numpy()
    seconds = time.process_time() - start
    later = (ph.identify([short, bench.log(u, 1)]) for u in (bench.steps(LONG, 1), designed))
    before, random, ours = map(bench.error, (first, *later))
    return before, random, ours, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seed_range, default=range(20), help="such as 0-19")
    seeds, rows = parser.parse_args().seeds, []
    warnings.simplefilter("ignore", ph.DataWarning)
    for seed in seeds:
        rows.append(compare(seed))
        print(seed, *(f"{value:.4f}" for value in rows[-1]), flush=True)
    before, random, ours, seconds = np.transpose(rows)
    for name, errors in {"Nothing": before, "Random steps": random, "Designed commands": ours}.items():
        cells = {
            "Error, %: geometric mean": 100 * np.exp(np.log(errors).mean()),
            "Over that of random steps": np.exp(np.log(errors / random).mean()),
            f"Rigs of {len(seeds)} on which it beats them": int((errors < random).sum()),
        }
        record("experiments", name, cells)
    record("experiments", "Designed commands", {"CPU time, s: median": np.median(seconds)})


if __name__ == "__main__":
    main()
