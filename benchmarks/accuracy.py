"""`identify` with nothing known against a tuned Gaussian process and PySINDy, as medians over seeds."""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import torch

import torchph as ph
from benchmarks.more_plants import MORE_PLANTS
from benchmarks.plants import CIRCUIT, PLANTS, Case, Field, Plant, case, free_run_error, gaussian_process
from benchmarks.record import record


class Outcome(NamedTuple):
    ours: float
    gp: float
    sindy: float
    coverage: float
    effort: float
    seconds: float


def sindy(data: Case) -> Field:
    """Sparse regression on cubics in (x, u), with the threshold chosen on a fifth of the samples."""
    import pysindy

    z = np.c_[data.x, data.u]
    library = pysindy.PolynomialLibrary(degree=3).fit(z)
    design, cut = np.asarray(library.transform(z)), len(z) * 4 // 5

    def weights(threshold: float, rows: slice) -> np.ndarray:
        return pysindy.STLSQ(threshold=threshold, alpha=1e-6).fit(design[rows], data.dx[rows]).coef_.T

    def held_out(threshold: float) -> float:
        return np.square(design[cut:] @ weights(threshold, slice(cut)) - data.dx[cut:]).mean()

    best = weights(min((0.003, 0.01, 0.03, 0.1, 0.2), key=held_out), slice(None))
    return lambda x, u: np.prod(np.c_[x, u][:, None] ** library.powers_, -1) @ best


def error_in_units(data: Case, unit: np.ndarray) -> float:
    model = ph.identify(ph.Samples(x=data.x * unit, dx=data.dx * unit, u=data.u, y=data.y))
    return free_run_error(lambda x, u: model(x * unit, u).numpy() / unit, data)


def outcome(plant: Plant, size: int, noise: float, seed: int, with_y: bool) -> Outcome:
    data = case(plant, size, noise, seed)
    start = time.perf_counter()
    model = ph.identify(ph.Samples(x=data.x, dx=data.dx, u=data.u, y=data.y if with_y else None))
    seconds = time.perf_counter() - start
    x, u = data.test_x.reshape(-1, plant.n_states), data.test_u.reshape(-1, plant.n_inputs)
    low, high = (bound.numpy() for bound in ph.posterior_band(model, x, u))
    true, effort = plant.field(x, u), plant.effort(x)
    process = gaussian_process(data)
    return Outcome(
        free_run_error(lambda x, u: model(x, u).numpy(), data),
        free_run_error(process, data),
        free_run_error(sindy(data), data),
        ((low <= true) & (true <= high)).mean(),
        np.linalg.norm(model.effort(x).numpy() - effort) / np.linalg.norm(effort),
        seconds,
    )


def table(
    title: str, plants: dict[str, Plant], size: int, noise: float, seeds: int, *, with_y: bool = True
) -> None:
    middles = []
    for name, plant in plants.items():
        runs = np.array([outcome(plant, size, noise, seed, with_y) for seed in range(seeds)])
        middles.append(middle := Outcome(*np.median(runs, 0)))
        worst = Outcome(*runs.max(0))
        cells = {"Ours": middle.ours, "GP": middle.gp, "PySINDy": middle.sindy}
        cells["In the band, %"] = 100 * middle.coverage
        if (size, noise, with_y) == (100, 0.01, True) or plant is CIRCUIT:
            record("accuracy", f"`{name}`", cells)
        else:
            print(name, cells)
        print(
            f"  worst seed {worst.ours:.2e}, effort off by {middle.effort:.2%}, up to {worst.seconds:.1f} s"
        )
    ours, gp, sparse, *_ = np.log(middles).T
    if len(plants) > 1:
        ratios = {"Ours / GP": np.exp(np.mean(ours - gp)), "Ours / PySINDy": np.exp(np.mean(ours - sparse))}
        record("accuracy_means", title, ratios | {"Worst plant, ours / GP": np.exp(np.max(ours - gp))})


def units(seeds: int) -> None:
    print("\nChange of the free-run error with states rescaled by 1e-3 and 1e3 in turn")
    for name, plant in PLANTS.items():
        unit, changes = np.resize([1e-3, 1e3], plant.n_states), []
        for data in (case(plant, 100, 0.01, seed) for seed in range(seeds)):
            changes.append(abs(error_in_units(data, unit) / error_in_units(data, unit**0) - 1))
        print(f"{name:12} median {np.median(changes):.1e}, worst {max(changes):.1e}", flush=True)


SECTIONS = {
    "circuit": lambda k: table("16 samples, no noise", {"circuit": CIRCUIT}, 16, 0.0, k),
    "plants": lambda k: table("100 samples, 1% noise", PLANTS, 100, 0.01, k),
    "units": units,
    "more": lambda k: table("Other plants, 100 samples, 1% noise", MORE_PLANTS, 100, 0.01, k),
    "few": lambda k: table("30 samples, 1% noise", PLANTS, 30, 0.01, k),
    "noisy": lambda k: table("100 samples, 5% noise", PLANTS, 100, 0.05, k),
    "no-y": lambda k: table("100 samples, 1% noise, no y", PLANTS, 100, 0.01, k, with_y=False),
    "many": lambda k: table("1,000 samples, 1% noise", PLANTS, 1000, 0.01, k),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    # The peers warn about their own bounds and thresholds on most fits.
    warnings.simplefilter("ignore")
    with torch.no_grad():
        for section in options.only:
            SECTIONS[section](options.seeds)


if __name__ == "__main__":
    main()
