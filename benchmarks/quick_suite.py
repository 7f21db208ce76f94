"""The suite that the search is developed on. It reads no test file, and also runs under the last release.

A measured rig is fitted on the first 70% of its training log, and scored on the rest.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

import torchph as ph
from benchmarks import run_down, simulated, situations
from benchmarks.measured import protocol
from benchmarks.measured.catalogue import BY_SENSORS, BY_STATES, SCALED, Rig

SITUATIONS = ("drifting_sensor", "disturbed", "disturbed_loop", "dead_band", "joule_heating")
SHORT = ("cascaded_tanks", "hair_dryer", "ced_low", "ced_high", "building")


class Case(NamedTuple):
    train: ph.Trajectory
    test: ph.Trajectory
    warm_up: int
    hidden: int | None = None


class Score(NamedTuple):
    """The RMS error over the test's spread, the share of the test in the 90% band, and the CPU seconds."""

    error: float
    covered: float
    seconds: float
    states: int
    causes: tuple[str, ...]


def cases(data: Path) -> Iterator[tuple[str, Callable[[], Case]]]:
    for name, rig in (SCALED | {name: BY_SENSORS[name] for name in SHORT}).items():
        yield name, partial(split, rig, data / name)
    for name in ("cascaded_tanks", "two_tanks"):
        yield f"{name} by states", partial(split, BY_STATES[name], data / name)
    for name in SITUATIONS:
        yield from ((f"{name} {seed}", partial(situation, name, seed)) for seed in (100, 101))
    for seed in (100, 101):
        yield f"run_down {seed}", partial(discharge, seed)
    for seed in range(2000, 2010):
        yield f"{simulated.family_of(seed)} {seed}", partial(drawn, seed)


def split(rig: Rig, folder: Path) -> Case:
    log = protocol.read(rig, folder / "train.csv")
    return Case(log[: (cut := round(0.7 * len(log)))], log[cut:], rig.warm_up, rig.hidden)


def situation(name: str, seed: int) -> Case:
    return Case(*map(situations.as_trajectory, getattr(situations, name)(seed)), situations.WARM_UP)


def discharge(seed: int) -> Case:
    return Case(*run_down.logs(seed), run_down.WARM_UP)


def drawn(seed: int) -> Case:
    rig = simulated.rig(seed)
    return Case(
        *(ph.Trajectory(t=log.t, u=log.u, z=log.z) for log in (rig.train, rig.test)), simulated.WARMUP
    )


def readings(run: ph.Trajectory, like: ph.Trajectory) -> torch.Tensor:
    return run.x[:, : like.n_states] if like.z is None else run.z


@torch.no_grad()
def judged(model: ph.PortHamiltonian, case: Case, seconds: float) -> Score:
    test = case.test
    run = ph.simulate(model, ph.initial_state(model, test[: case.warm_up]), test.t, test.u)
    signals = test, run, *ph.simulation_band(model, run)
    measured, predicted, low, high = (readings(own, test)[case.warm_up :] for own in signals)
    error = ((predicted - measured).square().mean(0).sqrt() / measured.std(0)).mean()
    covered = ((low <= measured) & (measured <= high)).double().mean()
    return Score(float(error), float(covered), seconds, model.n_states, tuple(model.summary.causes))


def score(case: Case) -> Score:
    with warnings.catch_warnings(action="ignore", category=ph.DataWarning):
        start = time.process_time()
        model = ph.identify(case.train, hidden=case.hidden)
        return judged(model, case, time.process_time() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with one folder of CSV files for each rig")
    parser.add_argument("--only", default="", metavar="PATTERN", help="a regular expression for the names")
    options = parser.parse_args()
    for name, case in cases(options.data):
        if re.search(options.only, name):
            error, covered, seconds, states, causes = score(case())
            print(
                f"{name:26} {error:8.4f} {covered:4.0%} {seconds:5.1f} s {states:2} states",
                *causes,
                flush=True,
            )


if __name__ == "__main__":
    main()
