"""How the Fourier and Nyström objectives approach the exact one on the reference problems."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchph as ph
from benchmarks import reference
from benchmarks.record import record

LANDMARKS = (2, 3, 4, 6, 8, 10, 12, 16)
COUNTS = (8, 16, 32, 64, 128, 256, 1024, 4096)
SEEDS = range(5)


def gaps(known: dict) -> tuple[np.ndarray, np.ndarray]:
    """Return |objective / exact − 1| for each number of landmarks, and for each count and seed."""
    data = reference.samples()

    def objective(features) -> float:
        return ph.fit(reference.model(data, features=features, **known), data).objective

    exact = objective(ph.features.Exact(data.x))
    nystrom = [objective(ph.features.Nystrom(data.x, count)) for count in LANDMARKS]
    fourier = [[objective(ph.features.RandomFourier(count, seed=seed)) for seed in SEEDS] for count in COUNTS]
    return np.abs(np.array(nystrom) / exact - 1), np.abs(np.array(fourier) / exact - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    out = parser.parse_args().out
    last: dict[str, list[float]] = {}
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    print("Relative gap to the exact objective. Fourier: median of five seeds.")
    for axes, (title, (known, _)) in zip(
        figure.subplots(1, 2, sharey=True), reference.PROBLEMS.items(), strict=True
    ):
        nystrom, fourier = gaps(known)
        for label, sizes, gap in (
            ("Nyström", LANDMARKS, nystrom),
            ("Fourier", COUNTS, np.median(fourier, 1)),
        ):
            last.setdefault(f"{sizes[-1]:,} {label}", []).append(gap[-1])
            (line,) = axes.loglog(sizes, np.maximum(gap, 1e-7), "o-", label=label)
        axes.fill_between(
            COUNTS, fourier.min(1), fourier.max(1), color=line.get_color(), alpha=0.2, linewidth=0
        )
        axes.set(title=title, xlabel="landmarks or features")
        axes.grid(alpha=0.3)
    for row, both in last.items():
        record("features", row, {"Gap": max(both)})
    figure.axes[0].set_ylabel("|objective / exact − 1|")
    figure.axes[0].legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "features.png", dpi=150)
    print(f"Wrote {out / 'features.png'}")


if __name__ == "__main__":
    main()
