"""`gradcheck` on every method of `simulate`, and the discrete gradient.

python -m benchmarks.simulation
"""

import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import torchph as ph
from benchmarks.blocks import kernel_model, pendulum, stiff_pendulum
from benchmarks.record import record

WAYS = [
    {},
    {"adjoint": True},
    {"method": "radau"},
    {"method": "rk4"},
    {"method": "discrete_gradient"},
]


def gradients_check(options: dict, *, fast: bool = False) -> bool:
    """Run `gradcheck`, at its default tolerances, on every parameter, the input and the first state."""
    model = kernel_model()
    t = [0, 0.05, 0.08, 0.15] if fast else [0, 0.2, 0.3, 0.6]
    generator = torch.Generator().manual_seed(0)
    x0, u = (torch.randn(shape, dtype=torch.float64, generator=generator) for shape in [(2, 2), (4, 1)])

    # gradcheck perturbs its arguments in place, and the model's parameters are among them.
    def outputs(x0: Tensor, u: Tensor, *parameters: Tensor) -> Tensor:
        run = ph.simulate(model, x0, t, u, hold="cubic", **options)
        return torch.cat([run.x[:, -1], run.y[:, 1]], -1)

    arguments = (x0.requires_grad_(), u.requires_grad_(), *model.parameters())
    return torch.autograd.gradcheck(outputs, arguments, fast_mode=fast, raise_exception=False)


def timed(work: Callable[[], Tensor]) -> tuple[Tensor, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def gradients() -> None:
    for options in WAYS:
        print(f"gradcheck {options!s:34}{'passes' if gradients_check(options) else 'FAILS'}")


@torch.no_grad()
def energy() -> None:
    def run(model: ph.PortHamiltonian, x0: list[float], t: np.ndarray) -> tuple[Tensor, float]:
        return timed(lambda: ph.simulate(model, x0, t, method="discrete_gradient").x)

    def show(label: str, figure: float, seconds: float) -> None:
        record("discrete_gradient", label, {"Figure": figure})
        print(f"  in {seconds:.1f} s")

    drift = 0.0
    for step in (0.5, 1.5):
        x, seconds = run(pendulum(0.0), [2.5, 0], step * np.arange(10_001))
        H = pendulum().energy(x)
        drift = max(drift, float((H / H[0] - 1).abs().max()))
    show("lossless, 10,000 steps: relative drift of H", drift, seconds)
    x, seconds = run(pendulum(0.003), [2.5, 0], 0.5 * np.arange(10_001))
    show("damped, 10,000 steps of 0.5 s: rises of H", (pendulum().energy(x).diff() > 0).sum(), seconds)

    def exact(friction: float, t: np.ndarray) -> np.ndarray:
        def field(_: float, x: np.ndarray) -> list[float]:
            return [x[1], -2 * np.sin(x[0]) - friction * x[1]]

        return solve_ivp(field, t[[0, -1]], [2, 0], "DOP853", t, rtol=1e-12, atol=1e-13).y.T

    errors = []
    for steps in (200, 400):
        t = np.linspace(0, 10, steps + 1)
        x, seconds = run(pendulum(0.3), [2, 0], t)
        errors.append(np.abs(x.numpy() - exact(0.3, t)).max())
    show("order of accuracy", np.log2(errors[0] / errors[1]), seconds)
    x, seconds = run(stiff_pendulum(1e6), [2, 0, 1e-6], t)
    show(
        "time constants 1e6 apart, 400 steps: error",
        np.abs(x[:, :2].numpy() - exact(1.0, t)).max(),
        seconds,
    )


if __name__ == "__main__":
    gradients()
    energy()
