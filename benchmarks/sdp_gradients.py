"""Gradients through unrolled semidefinite programs against finite differences. Blocks are 4 × 4 and up."""

import argparse
import math
from statistics import median

import torch

import torchph as ph
from benchmarks import reference
from benchmarks.record import record


def errors(
    rows: int, weight: float, *, steps: int, features=None, step: float = 2e-4, spread=(1,), **known
) -> dict:
    """Return the relative error of a validation loss's derivative along one direction in each input.

    The solver's own rounding makes a difference noisy, so the median over a `spread` of steps counts.
    """
    data = reference.samples()
    train, held_out = data[:rows], data[rows:]
    kernels = {role: ph.kernels.Gaussian(0.5) for role in "HJRG" if role not in known}
    model = reference.model(train, features=features, **kernels, **known)
    ph.fit(model, train, alpha=weight, beta=weight, gamma=weight)
    # The penalties differ from those of the fit, so that the steps have some way to go.
    logs = {
        name: torch.tensor(math.log(1.5 * weight), dtype=torch.float64, requires_grad=True)
        for name in ("alpha", "beta", "gamma")
        if name != "gamma" or "G" not in known
    }
    tables = {name: getattr(train, name).clone().requires_grad_() for name in ("x", "dx", "u", "y")}
    scales = {f"σ of {role}": kernel.raw_lengthscale for role, kernel in kernels.items()}
    inputs = scales | logs | tables

    def loss() -> torch.Tensor:
        weights = {"gamma": weight} | {name: value.exp() for name, value in logs.items()}
        fitted = ph.solvers.unroll(model, ph.Samples(**tables), kernels=kernels, steps=steps, **weights)
        return ph.solvers.misfit(fitted, held_out)

    found, generator = {}, torch.Generator().manual_seed(0)
    for (name, tensor), gradient in zip(
        inputs.items(), torch.autograd.grad(loss(), [*inputs.values()]), strict=True
    ):
        direction = 0.01 * torch.randn(tensor.shape, generator=generator).double() if tensor.ndim else 1.0
        slopes = []
        for h in (step * factor * (10 if name in logs else 1) for factor in spread):
            with torch.no_grad():
                tensor += h * direction
                ahead = loss()
                tensor -= 2 * h * direction
                slopes.append(float(ahead - loss()) / (2 * h))
                tensor += h * direction
        difference = median(slopes)
        found[name] = abs(float((gradient * direction).sum() / difference) - 1)
    return found


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    cases = {
        "exact, 6 samples, penalties 1e-3, 3 steps": lambda: errors(6, 1e-3, steps=3),
        "Fourier, J and G known, 6 samples, 1e-5, 2 steps": lambda: errors(
            6, 1e-5, steps=2, features=ph.features.RandomFourier(32), **reference.CIRCUIT
        ),
        "exact, 12 samples, 1e-6, 1 step": lambda: errors(12, 1e-6, steps=1, spread=(1, 2, 3, 4, 5)),
    }
    worst = {6: 0.0, 12: 0.0}
    for (title, case), rows in zip(cases.items(), (6, 6, 12), strict=True):
        found = case()
        worst[rows] = max(worst[rows], *found.values())
        print(f"{title}:", ", ".join(f"{name} {error:.3%}" for name, error in found.items()))
    for rows, error in worst.items():
        record("sdp_gradients", f"{rows} samples", {"Worst error, %": 100 * error})


if __name__ == "__main__":
    main()
