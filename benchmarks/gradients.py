"""Gradients of runs, beside jitted Diffrax, torchdiffeq and a hand-written torch loop.

python -m benchmarks.gradients PYTHON_WITH_DIFFRAX
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torchdiffeq import odeint

import torchph as ph
from benchmarks.processes import in_fresh_process, peak_gigabytes
from benchmarks.record import record

CONSTANTS, STEP = {"inertia": 0.5, "k": 2.0, "b": 0.1}, 0.05
PORTS = {"J": [[0, 1], [-1, 0]], "G": [0, 1]}


def pendulum() -> ph.PortHamiltonian:
    H = "p**2 / (2*inertia) + k*(1 - cos(q))"
    return ph.from_equations(states=["q", "p"], inputs=["u"], H=H, R=[0, "b"], constants=CONSTANTS, **PORTS)


class OwnEnergy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.inertia, self.k = (nn.Parameter(torch.tensor(CONSTANTS[n]).double()) for n in ("inertia", "k"))

    def forward(self, x: Tensor) -> Tensor:
        return x[..., 1] ** 2 / (2 * self.inertia) + self.k * (1 - x[..., 0].cos())


def experiment(runs: int, rows: int) -> tuple[Tensor, Tensor, Tensor]:
    draw = partial(torch.randn, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return 0.5 * draw(runs, 2), STEP * torch.arange(rows).double(), 0.5 * draw(runs, rows, 1)


def by_hand(
    x0: Tensor, t: Tensor, command: Callable[[int, Tensor], Tensor], *, held: bool = True, library: bool
) -> Tensor:
    """One step a row: Bogacki and Shampine's, written out, or torchdiffeq's `rk4`."""
    inertia, k, b = torch.tensor(list(CONSTANTS.values()), dtype=torch.float64, requires_grad=True)

    def field(x: Tensor, u: Tensor) -> Tensor:
        speed = x[:, 1] / inertia
        return torch.stack([speed, u[:, 0] - k * x[:, 0].sin() - b * speed], 1)

    rows = [x0]
    for row in range(len(t) - 1):
        x = rows[-1]
        f = partial(field, u=command(row, x)) if held else lambda x, row=row: field(x, command(row, x))
        if library:
            rows.append(odeint(lambda _, x, f=f: f(x), x, t[:2], method="rk4")[1])
        else:
            second = f(x + STEP / 2 * (first := f(x)))
            rows.append(x + STEP / 9 * (2 * first + 3 * second + 4 * f(x + 0.75 * STEP * second)))
    return torch.stack(rows, 1)


def least_time(run: Callable[[], Tensor], repeats: int = 20) -> float:
    """Return the least milliseconds of processor time for a run, and for its gradient if it has one."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        if (x := run()).requires_grad:
            x.square().mean().backward()
        seconds.append(time.process_time() - start)
    return 1e3 * min(seconds)


def in_diffrax(python: str, **case: Tensor | str) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "case.npz", constants=list(CONSTANTS.values()), **case)
        subprocess.run([python, "-P", Path(__file__).with_name("diffrax_rival.py"), file], check=True)
        return dict(np.load(file))


def compare(label: str, ours: Callable[..., Tensor], hand: Callable[..., Tensor], rival: dict) -> None:
    with torch.no_grad():
        exact = ours(rtol=1e-11).numpy()
        errors = {rtol: abs(ours(rtol=rtol).numpy() - exact).max() for rtol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)}
        plain = least_time(ours)
    error = abs(rival["x_scanned"] - exact).max()
    rtol = next(rtol for rtol, own in errors.items() if own <= error)
    cells = {
        "Ours, ms": least_time(partial(ours, rtol=rtol)),
        "Diffrax, ms": 1e3 * rival["solved"] if "solved" in rival else None,
        "Its step in a scan, ms": 1e3 * rival["scanned"],
        "By hand, ms": least_time(partial(hand, library=False), 2),
        "torchdiffeq, ms": least_time(partial(hand, library=True), 2),
        "Errors: ours, Diffrax": [errors[rtol], error],
        "Ours by default, ms": least_time(ours),
        "The same with no gradient, ms": plain,
    }
    record("gradients", label, cells)


def speeds(python: str) -> None:
    def states(model: ph.PortHamiltonian, *given: Tensor, **options: object) -> Tensor:
        return ph.simulate(model, *given, **options).x

    own = ph.PortHamiltonian(2, 1, H=OwnEnergy(), R=[[0, 0], [0, CONSTANTS["b"]]], **PORTS)
    for (runs, rows), models in {(64, 200): ["Equations", "Your own H"], (1, 5000): ["Equations"]}.items():
        x0, t, u = experiment(runs, rows)
        rival = in_diffrax(python, feedback="", x0=x0, t=t, u=u[..., 0])
        hand = partial(by_hand, x0, t, lambda row, _, u=u: u[:, row])
        for name, model in zip(models, (pendulum(), own), strict=False):
            compare(f"{name}, {runs} × {rows:,} rows", partial(states, model, x0, t, u), hand, rival)
    record("gradient_costs", "Diffrax's first gradient, s", {"Figure": rival["first_solved"]})

    torch.manual_seed(0)
    layers = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    network, (x0, t, u) = nn.Sequential(*layers).double(), experiment(64, 200)
    for kind, law in {"controller": network, "policy": lambda t, x, z: network(x)}.items():
        ours = partial(states, pendulum().requires_grad_(False), x0, t, **{kind: law})
        rival = in_diffrax(python, feedback=kind, x0=x0, t=t, u=0 * u[..., 0], **network.state_dict())
        hand = partial(by_hand, x0, t, lambda _, x: network(x), held=kind == "policy")
        compare(f"A network as `{kind}`, 64 × 200 rows", ours, hand, rival)
    alone = least_time(lambda: torch.stack(list(accumulate(t, lambda x, _: x + network(x), initial=x0))))
    record(
        "gradient_costs", "The policy's 200 calls with no model, and their gradient, ms", {"Figure": alone}
    )


def first_gradient() -> list[float]:
    """Return the seconds for the first model of a process, which loads the loops, and for another."""
    x0, t, u = experiment(64, 200)
    models = pendulum(), ph.PortHamiltonian(2, 1, H=OwnEnergy(), R=np.eye(2), **PORTS)
    return [least_time(lambda own=own: ph.simulate(own, x0, t, u).x, 1) / 1e3 for own in models]


def long_gradient(rows: int) -> list[float]:
    model, (x0, t, u) = pendulum(), experiment(1, rows)
    least_time(lambda: ph.simulate(model, x0, t[:5000], u[:, :5000]).x)
    before = peak_gigabytes()
    return [least_time(lambda: ph.simulate(model, x0, t, u).x, 1) / 1e3, peak_gigabytes() - before]


def main() -> None:
    # A fresh process can import these, but not the running script.
    from benchmarks import gradients

    torch.set_num_threads(1)
    # JAX would start a thread for each core, and their waiting would count as its time.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    speeds(sys.argv[1])
    label = "Our first gradient, s: in a new process, of a further model"
    record("gradient_costs", label, {"Figure": in_fresh_process(gradients.first_gradient)})
    for rows in (100_000, 1_000_000):
        figures = in_fresh_process(gradients.long_gradient, rows)
        record("gradient_costs", f"One run of {rows:,} rows: s, further GB", {"Figure": figures})


if __name__ == "__main__":
    main()
