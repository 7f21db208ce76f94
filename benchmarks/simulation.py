"""Gradients through `simulate`, the discrete gradient, and the speed of long runs.

python -m benchmarks.simulation [gradients] [energy] [speed] [--share 0.025]
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from torch import Tensor
from torchdiffeq import odeint

import torchph as ph
from benchmarks import plants
from benchmarks.blocks import kernel_model, pendulum, stiff_pendulum
from benchmarks.composition import identified
from benchmarks.record import record
from torchph.simulation.inputs import interpolate

STEPS = 40_000
# An RMS error of this share of the states' spread is below that of nearly any identified model.
ACCURACY = 1e-3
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


def plain_odeint(
    model: ph.PortHamiltonian, x0: Tensor, t: Tensor, u: Tensor | None, hold: str, way: str
) -> Tensor:
    """What a careful user of torchdiffeq would write.

    `way` is "rk4/k" for k steps a sample, or "dopri5/k" for a tolerance of k digits.
    """
    drive = None if u is None else interpolate(t, u, hold)

    def field(time: Tensor, x: Tensor) -> Tensor:
        return model(x, drive and drive(time))

    k = int(way.split("/")[1])
    if way.startswith("dopri5"):
        return odeint(field, x0, t, rtol=10.0**-k, atol=10.0**-k)
    fine = torch.cat([torch.lerp(t[:-1, None], t[1:, None], torch.arange(k).to(t) / k).flatten(), t[-1:]])
    return odeint(field, x0, fine, method="rk4", options={"perturb": True})[::k]


@torch.no_grad()
def speed(share: float) -> None:
    rng = np.random.default_rng(0)
    swing, duffing = (identified(plants.PLANTS[name], 200, 0)[0] for name in ("pendulum", "duffing"))
    count = torch.arange(STEPS + 1, dtype=torch.float64)

    def multisine(step: float) -> Tensor:
        waves = np.sin(np.outer(step * count.numpy(), rng.uniform(0.05, 2, 30)) + rng.uniform(0, 7, 30))
        return torch.tensor(waves.sum(1) / 16)

    runs = {
        "identified pendulum, held noise": (
            swing,
            0.0,
            0.1,
            torch.tensor(rng.uniform(-1, 1, STEPS + 1)),
            "zero",
        ),
        "identified Duffing, cubic, 9 a period": (duffing, 0.0, 0.65, multisine(0.65), "cubic"),
        "identified Duffing, linear, 600 a period": (duffing, 0.0, 0.01, multisine(0.01), "linear"),
        "known pendulum, free, 900 a period": (pendulum(0.005), 2.0, 0.006, None, "zero"),
        "known pendulum, free, 50 a period": (pendulum(0.0005), 2.0, 0.1, None, "zero"),
    }
    print(f"{STEPS:,} steps. odeint's time is scaled up from the first {share:.1%}, where errors are taken.")
    print(f"It has the quickest of its settings that errs by under {ACCURACY:g}. Ours are the defaults.")
    for label, run in runs.items():
        record("odeint", label, _against_odeint(*run, count, share))


def reference(model: ph.PortHamiltonian, x0: Tensor, t: Tensor, u: Tensor | None, hold: str) -> Tensor:
    """SciPy's splines and its DOP853, row by row, which share nothing with either integrator."""
    times, rows = t.numpy(), [x0.numpy()]
    spline = None if u is None else make_interp_spline(times, u.numpy(), 3 if hold == "cubic" else 1)

    def field(time: float, x: np.ndarray, start: float) -> np.ndarray:
        return model(x, spline and spline([start if hold == "zero" else time])).numpy()

    for span in pairwise(times):
        solved = solve_ivp(
            field,
            span,
            rows[-1],
            "DOP853",
            args=span[:1],
            rtol=1e-9,
            atol=1e-11,
            first_step=span[1] - span[0],
        )
        rows.append(solved.y[:, -1])
    return torch.from_numpy(np.array(rows))


def _against_odeint(
    model: ph.PortHamiltonian,
    angle: float,
    step: float,
    u: Tensor | None,
    hold: str,
    count: Tensor,
    share: float,
) -> dict[str, object]:
    x0, t, rows = count.new_tensor([angle, 0]), step * count, round(share * STEPS) + 1
    # The first run of a process loads the compiled loops.
    ph.simulate(model, x0, t[:10], None if u is None else u[:10], hold=hold)
    x, seconds = timed(lambda: ph.simulate(model, x0, t, u, hold=hold).x)
    # A spline's last rows depend on where the log ends, so they are left out of the comparison.
    t, u, kept = t[:rows], None if u is None else u[:rows], rows - 30
    exact = reference(model, x0, t, u, hold)[:kept]

    def error(states: Tensor) -> float:
        return float((states[:kept] - exact).square().mean().sqrt() / exact.std())

    def first_good(ways: list[str]) -> tuple[float, str, float]:
        for way in ways:
            theirs, spent = timed(partial(plain_odeint, model, x0, t, u, hold, way))
            if error(theirs) <= ACCURACY:
                return spent / share, way, error(theirs)
        return math.inf, "none", math.nan

    rivals = [first_good([f"rk4/{k}" for k in (1, 2, 3, 4, 8, 16)])]
    # dopri5 is no rival under a held input, where it must restart at every sample.
    if u is None or hold != "zero":
        rivals.append(first_good([f"dopri5/{digits}" for digits in range(3, 9)]))
    spent, way, their_error = min(rivals)
    print(f"  errors: ours {error(x):.0e}, odeint's {their_error:.0e}")
    return {
        "Ours, ms": 1e3 * seconds,
        "Times faster than `odeint`": spent / seconds,
        "Its setting": f"`{way}`",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["gradients", "energy", "speed"])
    parser.add_argument("--share", type=float, default=0.025, help="how much of each long run odeint does")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    parts = {"gradients": gradients, "energy": energy, "speed": lambda: speed(options.share)}
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
