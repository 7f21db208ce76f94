"""`identify` in a fresh process on one thread, reading memory-mapped samples: its time, memory and error."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchph as ph
from benchmarks.plants import PLANTS, Case, Plant, free_run_error, mechanical, push_last
from benchmarks.processes import peak_gigabytes

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SIGNALS = ("x", "dx", "u", "y")


class Cost(NamedTuple):
    """CPU and wall seconds leave out the imports. The peak memory includes them, and the mapped data."""

    seconds: float
    wall_seconds: float
    gigabytes: float
    weights: int
    error: float


def masses(count: int) -> Plant:
    """The plant `chain`, with any number of masses."""
    n = 2 * count
    return PLANTS["chain"]._replace(n_states=n, F=mechanical(count, lambda x: 0.3), G=push_last(n))


@torch.no_grad()
def model_error(model: ph.PortHamiltonian, data: Case) -> float:
    return free_run_error(lambda x, u: model(x, u).numpy(), data)


def identified(data: Case, *, rows: int | None = None, features: int = 0) -> Cost:
    """Identify from the first `rows` samples, with so many Fourier features if any are asked for."""
    with tempfile.TemporaryDirectory() as name:
        for signal in _SIGNALS:
            np.save(Path(name) / signal, getattr(data, signal)[:rows])
        command = [sys.executable, "-m", "benchmarks.isolated", name, str(features)]
        printed = subprocess.check_output(command, env=os.environ | ONE_THREAD, cwd=Path(__file__).parents[1])
        model = ph.load(Path(name) / "model.safetensors")
    weights = sum(int(part.gain.count_nonzero()) for part in model.modules() if hasattr(part, "gain"))
    return Cost(*json.loads(printed), weights, model_error(model, data))


def _measure(folder: Path, count: int) -> None:
    identify, features = ph.identify, ph.features.RandomFourier(count) if count else None
    cpu, wall = time.process_time(), time.perf_counter()
    samples = ph.Samples(**{name: np.load(folder / f"{name}.npy", mmap_mode="r") for name in _SIGNALS})
    model = identify(samples, features=features)
    print(json.dumps([time.process_time() - cpu, time.perf_counter() - wall, peak_gigabytes()]))
    ph.save(model, folder / "model.safetensors")


if __name__ == "__main__":
    _measure(Path(sys.argv[1]), int(sys.argv[2]))
