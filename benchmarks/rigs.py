"""Measured rigs through the command line, given only the column roles and the number of hidden states."""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchph as ph

WARMUP = 50


class Rig(NamedTuple):
    states: list[str]
    inputs: list[str]
    hidden: int
    targets: dict[str, str]


RIGS = {
    "two_tanks": Rig(["h_upper", "h_lower"], ["u"], 0, {"test": "0.14 and 0.10"}),
    "pendulum": Rig(["theta", "omega"], [], 0, {"test": "0.05 for theta"}),
    "silverbox": Rig(["v"], ["u"], 1, {"test_multisine": "0.00035", "test_arrow": "0.001"}),
    "cascaded_tanks": Rig(["level"], ["u"], 1, {"test": "0.30"}),
    "double_pendulum": Rig(["theta1", "theta2", "omega1", "omega2"], [], 0, {}),
}


def identified(rig: Rig, log: Path, out: Path) -> ph.PortHamiltonian:
    command = [sys.executable, "-m", "torchph", "identify", str(log), "--time", "t", "--out", str(out)]
    command += ["--state", ",".join(rig.states), "--hidden", str(rig.hidden)]
    command += ["--input", ",".join(rig.inputs)] if rig.inputs else []
    start, child = time.perf_counter(), subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"identify failed on {log}.")
    print(f"{out.name}: {time.perf_counter() - start:.0f} s and {usage.ru_maxrss / 2**20:.2f} GB in all")
    return ph.load(out / "model.safetensors")


def free_run(model: ph.PortHamiltonian, log: ph.Trajectory) -> torch.Tensor:
    skipped = WARMUP if model.n_hidden else 0
    first = ph.initial_state(model, log[:WARMUP]) if skipped else log.x[0]
    run = ph.simulate(model, first, log.t, log.u)
    return (run.x[skipped:, : log.n_states] - log.x[skipped:]).square().mean(0).sqrt()


def one_second_ahead(model: ph.PortHamiltonian, train: ph.Trajectory, test: ph.Trajectory) -> None:
    """Start from every tenth row. The linear model is the least-squares map from one row to the next."""
    steps = round(1 / float(test.t.diff().median()))
    starts, ends = test.x[:-steps:10], test.x[steps::10]
    ours = ph.simulate(model, starts, test.t[: steps + 1]).x[:, -1]
    affine = torch.nn.functional.pad(train.x, (0, 1), value=1.0)
    step = torch.linalg.lstsq(affine[:-1], affine[1:]).solution
    linear = torch.nn.functional.pad(starts, (0, 1), value=1.0) @ step.matrix_power(steps)
    for name, predicted in (("ours", ours), ("linear", linear[:, :-1])):
        print(f"  one second ahead, {name}: {shown((predicted - ends).square().mean(0).sqrt())}")


def shown(errors: torch.Tensor) -> str:
    return ", ".join(f"{error:.3g}" for error in np.asarray(errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with one folder of CSV files for each rig")
    parser.add_argument("--only", nargs="+", choices=RIGS, default=list(RIGS))
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    for name in options.only:
        rig, folder = RIGS[name], options.data / name
        columns = {"time": "t", "states": rig.states, "inputs": rig.inputs}
        model = identified(rig, folder / "train.csv", options.out / name)
        for file, target in rig.targets.items():
            errors = free_run(model, ph.read_log(folder / f"{file}.csv", **columns))
            print(f"  {file}: {shown(errors)} (target {target})", flush=True)
        if not rig.targets:
            one_second_ahead(
                model, *(ph.read_log(folder / f"{file}.csv", **columns) for file in ("train", "test"))
            )


if __name__ == "__main__":
    with torch.no_grad():
        main()
