"""Logs with 2% noise on the states: fitting the runs against fitting the differences."""

import argparse
import time

import numpy as np
import torch

import torchph as ph
from benchmarks.isolated import model_error
from benchmarks.plants import PLANTS, STEP, Plant, case, rollout
from benchmarks.record import record
from torchph.solvers.differences import differences


def noisy_logs(
    plant: Plant, seed: int, *, runs: int = 4, seconds: int = 30, noise: float = 0.02
) -> ph.Trajectory:
    """Return a batch of logs from rest, under inputs that take a new random level every second."""
    rng = np.random.default_rng(1000 + seed)
    u = rng.uniform(-plant.amplitude, plant.amplitude, (seconds, runs, plant.n_inputs)).repeat(
        round(1 / STEP), 0
    )
    x = rollout(plant.field, plant.n_states, u)
    x = x + noise * x.std((0, 1)) * rng.normal(size=x.shape)
    return ph.Trajectory(t=STEP * np.arange(len(u)), x=x.swapaxes(0, 1), u=u.swapaxes(0, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    for name, plant in PLANTS.items():
        rows = []
        for seed in range(seeds):
            batch, test = noisy_logs(plant, seed), case(plant, 100, 0.0, seed)
            logs = [ph.Trajectory(t=batch.t, x=x, u=u) for x, u in zip(batch.x, batch.u, strict=True)]
            start = time.perf_counter()
            model = ph.identify(logs)
            seconds = time.perf_counter() - start
            rows.append(
                (model_error(model, test), model_error(ph.identify(differences(logs)), test), seconds)
            )
        ours, plain, _ = np.median(rows, 0)
        record("noisy_logs", f"`{name}`", {"Ratio of the errors": ours / plain})
        print(f"  runs {ours:.2e}, differences {plain:.2e}, longest fit {np.max(rows, 0)[2]:.0f} s")


if __name__ == "__main__":
    with torch.no_grad():
        main()
