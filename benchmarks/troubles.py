"""`identify` on troubled logs, which it must repair or warn of, and on clean ones, which it must let be.

An error is that of a free run over a fresh test, as a share of the spread, for the worst state.
"""

import argparse
import math
import warnings
from unittest import mock

import torch

import torchph as ph
from benchmarks.simulated import WARMUP, Rig, rig
from benchmarks.targets import judge
from benchmarks.troubled_logs import CAUSES, REPAIRABLE, Case, clean


@torch.no_grad()
def outcome(case: Case) -> tuple[float, tuple[str, ...]]:
    """Return the error and the causes of the fit's warnings."""
    model, test = ph.identify(case.logs, **case.options), case.test
    try:
        misses = ph.simulate(model, test.x[0], test.t, test.u).x - test.x
    except ph.SimulationError:
        return math.inf, model.summary.causes
    return float((misses.square().mean(0).sqrt() / test.x.std(0, correction=0)).max()), model.summary.causes


@torch.no_grad()
def rig_outcome(drawn: Rig) -> tuple[float, ph.PortHamiltonian]:
    train, test = (ph.Trajectory(t=log.t, u=log.u, z=log.z) for log in (drawn.train, drawn.test))
    model = ph.identify(train)
    run = ph.simulate(model, ph.initial_state(model, test[:WARMUP]), test.t, test.u)
    return drawn.score(run.z.numpy()), model


def troubled(seed: int) -> None:
    usual, _ = outcome(clean(seed))
    print(f"clean: error {usual:.4f}")
    for trouble in REPAIRABLE:
        error, causes = outcome(trouble(seed))
        judge(f"{trouble.__name__} {list(causes)}, error over the clean one", error / usual, 3)
    for trouble, cause in CAUSES.items():
        error, causes = outcome(trouble(seed))
        print(f"  {trouble.__name__} {list(causes)}, error {error:.3g}; target {cause}: ", end="")
        print("met" if cause in causes else "MISSED")


def false_alarms(count: int, rows: int) -> None:
    warned, cost = 0, 1.0
    for seed in range(count):
        score, model = rig_outcome(drawn := rig(seed, rows=rows))
        warned += bool(model.summary.warnings)
        for warning in model.summary.warnings:
            print(f"  seed {seed}, {drawn.family}, error {score:.3f}: {warning}")
        if model.summary.repairs:
            with mock.patch.dict(
                ph.identify.__globals__, log_faults=lambda *_: [], missed_readings=lambda *_: []
            ):
                cost = max(cost, score / rig_outcome(drawn)[0])
    judge(f"of {count} clean logs, those with a warning", warned, count / 25)
    judge("their worst error with repairs over that without", cost, 1.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the troubled logs")
    parser.add_argument("--clean", type=int, default=50, help="how many clean simulated rigs to fit")
    parser.add_argument("--rows", type=int, default=400, help="in each of their logs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    troubled(options.seed)
    if options.clean:
        false_alarms(options.clean, options.rows)


if __name__ == "__main__":
    main()
