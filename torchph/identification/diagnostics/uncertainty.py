"""The uncertainty of an identified model."""

import copy

import torch
from torch import Tensor

from torchph.data.arrays import Array
from torchph.model import PortHamiltonian
from torchph.model.findings import Posterior
from torchph.solvers.jacobian import FreeWeights, Sensitivity
from torchph.solvers.levenberg import minimise
from torchph.solvers.matching import Matching


@torch.no_grad()
def posterior_draws(model: PortHamiltonian, count: int, *, seed: int = 0) -> list[PortHamiltonian]:
    """Return `count` models that fit the data about as well as the one from `identify`. Each is passive."""
    if count < 0:
        raise ValueError(f"count must not be negative, but is {count}.")
    work, posterior, weights = _opened(model)
    work.posterior = work.summary = None
    best, at = weights.get(), Sensitivity(work, posterior.x, posterior.u)
    jacobian, generator = weights.jacobian(at), torch.Generator().manual_seed(seed)
    draws = []
    for _ in range(count):
        noise = torch.randn(posterior.factor.shape[1], dtype=best.dtype, generator=generator)
        step = posterior.factor @ noise.to(best)
        # The weights multiply each other, so a step along a direction that the data leaves open also
        # bends the motion. The draw is pulled back to the motion that the linearised posterior meant.
        target, drawn = at.prediction + jacobian @ step, best + step
        draw = Matching(weights, at.x, at.u, target, posterior.weights, posterior.precision, drawn, drawn)
        weights.set(minimise(draw, iterations=20, tolerance=0.0, absolute=0.3).point.vector)
        draws.append(copy.deepcopy(work).to(model.output_offset.dtype))
    return draws


@torch.no_grad()
def posterior_band(
    model: PortHamiltonian, x: Array, u: Array = None, *, level: float = 0.9
) -> tuple[Tensor, Tensor]:
    """Return bounds (..., n) that hold each true dx/dt with probability `level`.

    The band covers the uncertainty of the chosen terms' weights. It leaves out sensor noise, and says
    little outside the region of the data.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level}.")
    work, posterior, weights = _opened(model)
    flow, n = work(x, u), model.n_states
    states = work._states(x).expand_as(flow).reshape(-1, n)
    commands = states.new_zeros(len(states), work.n_inputs)
    if u is not None:
        commands = work._inputs(u).expand(*flow.shape[:-1], -1).reshape(commands.shape)
    spread = [
        (weights.jacobian(Sensitivity(work, *rows))[:, :n] @ posterior.factor).norm(dim=-1)
        for rows in zip(states.split(1024), commands.split(1024), strict=True)
    ]
    half = torch.cat(spread).reshape(flow.shape) * torch.special.ndtri(flow.new_tensor(0.5 + level / 2))
    return (flow - half).to(model.output_offset), (flow + half).to(model.output_offset)


def _opened(model: PortHamiltonian) -> tuple[PortHamiltonian, Posterior, FreeWeights]:
    work = copy.deepcopy(model).double()
    weights = FreeWeights(work)
    if work.posterior is None or len(work.posterior.factor) != weights.size:
        raise ValueError("This model has no posterior. Only a model as `identify` returned it has one.")
    return work, work.posterior, weights
