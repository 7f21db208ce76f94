"""One Lightning step of the rollout loss, with 256 Fourier features in each part that is learned.

The log is a pendulum's, the window has 10 steps, and the time is the median CPU time on one thread.
With --release, this file runs on the package in that folder too.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback

import torchph as ph

CASES = {
    f"{learned}; {what}; {batch} windows": (learned, hidden, batch)
    for learned in ("H", "H, J, R and G")
    for what, hidden in (("both states measured", 0), ("one hidden", 1))
    for batch in (64, 256)
}
_KNOWN = {"J": [[0, 1], [-1, 0]], "R": [[0, 0], [0, 0.3]], "G": [0, 1]}


def step_time(learned: str, hidden: int, batch: int) -> float:
    log = ph.read_log(
        Path(__file__).parents[1] / "configs" / "pendulum.csv",
        time="t",
        inputs="torque",
        states=["angle", "momentum"][: 2 - hidden],
    )[:1290]
    parts = {role: ph.kernels.Gaussian(2.0) if role in learned else _KNOWN[role] for role in "HJRG"}
    model, ends = ph.PortHamiltonian(2, 1, **parts, features=ph.features.RandomFourier(256)), []
    model.n_hidden = hidden
    clock = LambdaCallback(on_train_batch_end=lambda *_: ends.append(time.process_time()))
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    Trainer(accelerator="cpu", callbacks=clock, max_steps=15, **quiet).fit(
        ph.training.PortHamiltonianModule(model, loss="rollout", learning_rate=1e-3),
        ph.training.PortHamiltonianDataModule(log, validation=0, batch_size=batch),
    )
    return 1e3 * float(np.median(np.diff(ends)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, metavar="FOLDER")
    parser.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    times = {"Step, ms": {name: step_time(*case) for name, case in CASES.items()}}
    if options.json:
        return print(json.dumps(times["Step, ms"]))
    from benchmarks.record import record

    if options.release:
        environment = os.environ | {"PYTHONPATH": str(options.release)}
        times["0.2.0, ms"] = json.loads(
            subprocess.check_output([sys.executable, "-P", __file__, "--json"], env=environment)
        )
    for name in CASES:
        record("rollout", name, {column: own[name] for column, own in times.items()})


if __name__ == "__main__":
    main()
