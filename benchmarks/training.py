"""Mini-batch training: its error and its cost, and whether processes or a kill change its result.

The noise is 1%, nothing is known, and times are CPU seconds on one thread.
"""

import argparse
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback

import torchph as ph
from benchmarks.isolated import ONE_THREAD, masses, model_error
from benchmarks.plants import PLANTS, Case, case
from benchmarks.record import record

CONFIG = Path(__file__).parents[1] / "configs" / "two_processes.yaml"
_QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def train(
    data: Case, count: int, *, train_kernels: bool = False, **limits: int
) -> tuple[float, float, float]:
    """Train the model that a config gets by default. Return its error, all the time, and that of a step."""
    samples, began, steps = ph.Samples(x=data.x, dx=data.dx, u=data.u, y=data.y), time.process_time(), []
    parts = dict.fromkeys("HJRG", ph.kernels.Gaussian(3 * samples.x.std(0)))
    model = ph.PortHamiltonian(samples.n_states, 1, **parts, features=ph.features.RandomFourier(count))
    clock = LambdaCallback(on_train_batch_end=lambda *_: steps.append(time.process_time()))
    Trainer(accelerator="cpu", callbacks=clock, **_QUIET, **limits).fit(
        ph.training.PortHamiltonianModule(model, train_kernels=train_kernels),
        ph.training.PortHamiltonianDataModule(samples),
    )
    seconds = time.process_time() - began
    return model_error(model, data), seconds, float(torch.tensor(steps, dtype=torch.float64).diff().median())


def accuracy() -> None:
    print("100,000 samples, 256 Fourier features with trained length scales, 10 epochs")
    for plant in ("pendulum", "chain"):
        error, seconds, _ = train(
            case(PLANTS[plant], 100_000, 0.01, 0), 256, train_kernels=True, max_epochs=10
        )
        record("training", f"`{plant}`", {"Error": error, "Time, s": seconds})


def cost() -> None:
    counts = (64, 256, 1024)
    for count in (2, 5, 10):
        data = case(masses(count), 8000, 0.01, 0)
        times = {f"{k:,} features, ms": 1e3 * train(data, k, max_steps=20)[2] for k in counts}
        record("training_steps", str(2 * count), times)


def launch(out: Path, *more: str) -> subprocess.Popen:
    """Start the two-process config in a process group of its own, talking over the loopback interface."""
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | ONE_THREAD | {"GLOO_SOCKET_IFNAME": loopback, "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "torchph", "fit", "--config", CONFIG, "--out", out, *more]
    return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, start_new_session=True)


def killed(out: Path, *more: str) -> int:
    """Launch a run, kill its processes once it has written a checkpoint, and return that one's step."""
    victim, checkpoint = launch(out, *more), out / "checkpoints" / "last.ckpt"
    deadline = time.monotonic() + 600
    try:
        while victim.poll() is None and not checkpoint.exists() and time.monotonic() < deadline:
            time.sleep(0.002)
    finally:
        if victim.poll() is None:
            os.killpg(victim.pid, signal.SIGKILL)
        victim.wait()
    return torch.load(checkpoint, weights_only=True)["global_step"]


def repeatable() -> None:
    def finish(out: Path, *more: str) -> torch.Tensor:
        if launch(out, *more).wait():
            raise SystemExit(f"The run {out.name!r} failed.")
        return torch.cat([p.detach().flatten() for p in ph.load(out / "model.safetensors").parameters()])

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        one = finish(folder / "one", "--trainer.devices=1", "--trainer.strategy=auto")
        two = finish(folder / "two")
        step = killed(folder / "killed", "--checkpoint_every=300")
        resumed = finish(folder / "killed")
    print(f"{CONFIG.name}: the largest difference in a parameter, over the largest parameter")
    for what, a, b in (
        ("two processes, one", two, one),
        (f"killed after step {step}, unbroken", resumed, two),
    ):
        print(f"  {what}: {(a - b).abs().max() / b.abs().max():.1e}")


def main() -> None:
    parts = {part.__name__: part for part in (repeatable, accuracy, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().only
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    torch.set_num_threads(1)
    print(__doc__)
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
