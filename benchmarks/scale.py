"""How `identify` scales with samples, states and features, and how it compares with a neural network.

The noise is 1%. Times are CPU seconds on one thread, and errors are those of free runs.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import mlp
from benchmarks.isolated import Cost, identified, masses
from benchmarks.plants import PLANTS, Case, case
from benchmarks.record import record

ROWS = mlp.SAMPLES


@cache
def data_of(plant: str | int, rows: int) -> Case:
    """A plant by its name, or a chain by its number of masses."""
    return case(PLANTS[plant] if isinstance(plant, str) else masses(plant), rows, mlp.NOISE, mlp.SEED)


@cache
def cost_of(plant: str | int, rows: int, first: int, features: int) -> Cost:
    return identified(data_of(plant, rows), rows=first, features=features)


def show(label: str, plant: str | int, rows: int, *, first: int | None = None, features: int = 0) -> Cost:
    cost = cost_of(plant, rows, first or rows, features)
    record("scale", label, {"Time, s": cost.seconds, "Peak GB": cost.gigabytes, "Error": cost.error})
    return cost


def samples(options: argparse.Namespace) -> None:
    for plant in options.plants:
        for rows in (1000, ROWS, *options.largest):
            show(f"`{plant}`, {rows:,}", plant, rows)


def baseline(options: argparse.Namespace) -> None:
    """`identify` gives no model until it ends, so its curve is one run for each number of samples used."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(options.plants), 4), layout="constrained")
    for axes, plant in zip(
        figure.subplots(1, len(options.plants), squeeze=False)[0], options.plants, strict=True
    ):
        network = mlp.curve(plant, options.out)
        ours = {n: cost_of(plant, ROWS, n, 0) for n in (100, 1000, 10_000, ROWS)}
        for rows, cost in ours.items():
            print(f"  {rows:,} samples: {_against(network, cost)}")
        cells = {"Its error in our time, over ours": _error_after(network, cost.seconds) / cost.error}
        record("mlp", f"`{plant}`", cells | {"Its error in its longest time": network[max(network)]})
        axes.loglog(list(network), list(network.values()), "s-", label="MLP, trained afresh for each time")
        points = [(cost.seconds, cost.error) for cost in ours.values()]
        axes.loglog(*np.transpose(points), "o-", label="identify, by samples used")
        for rows, point in zip(ours, points, strict=True):
            axes.annotate(
                f"{rows:,}", point, xytext=(6, 7), textcoords="offset points", va="center", fontsize=8
            )
        axes.set(title=plant, xlabel="CPU seconds on one thread", ylabel="free-run error (relative RMS)")
        axes.legend(loc="upper right", fontsize=8)
    figure.savefig(options.out / "error_against_time.png", dpi=150)
    print(f"Wrote {options.out / 'error_against_time.png'}")


def _error_after(network: dict[float, float], seconds: float) -> float:
    errors = np.minimum.accumulate(np.log(list(network.values())))
    return np.exp(np.interp(np.log(seconds), np.log(list(network)), errors))


def _against(network: dict[float, float], cost: Cost) -> str:
    """Say how the network does in our time, and how long it needs for our error. Both are interpolated."""
    if cost.seconds < min(network):
        return f"our time is under the MLP's least budget, {min(network):g} s"
    seconds, errors = np.log(list(network)), np.minimum.accumulate(np.log(list(network.values())))
    same_time = _error_after(network, cost.seconds)
    needed = np.exp(np.interp(-np.log(cost.error), -errors, seconds, right=np.inf))
    reach = f"in {needed:.0f} s" if needed < np.inf else f"in none of its budgets, up to {max(network):g} s"
    return (
        f"in our time the MLP has {same_time / cost.error:.2g} times our error, and it reaches ours {reach}"
    )


def states(options: argparse.Namespace) -> None:
    costs = {
        k: show(f"`chain` of {2 * k} states, {ROWS:,}", "chain" if k == 2 else k, ROWS)
        for k in options.masses
    }
    _growth("states", costs)


def features(options: argparse.Namespace) -> None:
    _growth(
        "features",
        {k: show(f"`chain`, {ROWS:,}, {k} features", "chain", ROWS, features=k) for k in options.counts},
    )


def _growth(what: str, costs: dict[int, Cost]) -> None:
    if len(costs) > 1:
        power = np.polyfit(np.log(list(costs)), np.log([cost.seconds for cost in costs.values()]), 1)[0]
        print(f"  time grows as {what} to the power {power:.1f}")


def main() -> None:
    parts = {part.__name__: part for part in (samples, baseline, states, features)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=["pendulum", "chain"])
    parser.add_argument(
        "--largest", nargs="*", type=int, default=[1_000_000], help="sample counts above 100,000"
    )
    parser.add_argument("--masses", nargs="+", type=int, default=[1, 2, 5, 10])
    parser.add_argument("--counts", nargs="+", type=int, default=[64, 256, 1024], help="Fourier features")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    print(__doc__)
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
