"""Both solvers on the reference problems, Gauss–Newton on 200 samples, and the guarantees after each."""

import argparse
import copy
import resource
import statistics
import sys
import time

import torch

import torchph as ph
from benchmarks import plants, reference
from benchmarks.record import record
from torchph.solvers import ConvexConcave, GaussNewton
from torchph.solvers.linear_start import start_linear


def timed(model, data, solver, *, repeats: int, start: str):
    """Fit copies of the model. Return the last copy, its result and the median CPU seconds."""
    seconds = []
    for _ in range(repeats):
        fitted, began = copy.deepcopy(model), time.process_time()
        result = ph.fit(fitted, data, solver, start=start)
        seconds.append(time.process_time() - began)
    return fitted, result, statistics.median(seconds)


def reference_problems() -> list[ph.PortHamiltonian]:
    data, models = reference.samples(), []
    # Importing cvxpy is not charged to the solver.
    ph.fit(reference.model(data[:3]), data[:3], ConvexConcave(max_iterations=1))
    for title, (known, best) in reference.PROBLEMS.items():
        model, began = reference.model(data, **known), time.process_time()
        start_linear(model, data)
        shared, seconds = time.process_time() - began, []
        print(f"{title}: reference objective {best:.4g}, linear start {shared:.3f} s")
        for solver, repeats in ((ConvexConcave(), 3), (GaussNewton(), 7)):
            fitted, result, spent = timed(model, data, solver, repeats=repeats, start="current")
            rises = sum(b > a for a, b in zip(result.history, result.history[1:], strict=False))
            name, gap = type(solver).__name__, result.objective / best - 1
            record("solvers", title, {f"{name}: above the reference, %": 100 * gap, f"{name}, s": spent})
            print(f"  {len(result.history)} iterations, {rises} rises, converged {result.converged}")
            models.append(fitted)
            seconds.append(spent)
        alone, whole = seconds[0] / seconds[1], (seconds[0] + shared) / (seconds[1] + shared)
        record("solvers", title, {"Ratio of the times": alone, "Counting the start": whole})
    return models


def exact_features(rows: int) -> list[ph.PortHamiltonian]:
    print(f"{rows} samples with 1% noise, exact features, nothing known")
    models = []
    for name in ("circuit", "pendulum", "duffing"):
        case = plants.case(plants.PLANTS.get(name, plants.CIRCUIT), rows, 0.01, 0)
        data, began = ph.Samples(x=case.x, dx=case.dx, u=case.u, y=case.y), time.process_time()
        models.append(reference.model(data))
        result = ph.fit(models[-1], data)
        spent = time.process_time() - began
        print(f"  {name:9} {spent:.1f} s, {len(result.history)} iterations, converged {result.converged}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"  peak memory of the process {peak / 1e9:.2f} GB")
    return models


def random_models() -> list[ph.PortHamiltonian]:
    data, generator = reference.samples(), torch.Generator().manual_seed(0)
    kinds = ph.features.Exact(data.x), ph.features.Nystrom(data.x, 8), ph.features.RandomFourier(64)
    models = [reference.model(data, features=features) for features in kinds for _ in range(10)]
    for model in models:
        for parameter in model.parameters():
            parameter.data += torch.randn(parameter.shape, generator=generator)
    return models


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    groups = {
        "after the solvers": exact_features(200) + reference_problems(),
        "random weights": random_models(),
    }
    print("Worst relative breach, at states up to 1,000 in size")
    for title, models in groups.items():
        found = [reference.violations(model) for model in models]
        print(f"  {title:18}", ", ".join(f"{name} {max(f[name] for f in found):.1e}" for name in found[0]))


if __name__ == "__main__":
    main()
