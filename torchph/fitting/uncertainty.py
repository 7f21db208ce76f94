"""The uncertainty of a fitted model's weights."""

import copy
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.data.arrays import Array
from torchph.fitting.posterior import Opened
from torchph.model import PortHamiltonian
from torchph.solvers.levenberg import least_squares

# So many directions give the weights' share of a standard deviation to about a fifth.
_DIRECTIONS = 12
# The step along each, in standard deviations: far above an integrator's error, and still linear.
STEP = 0.01


@torch.no_grad()
def posterior_draws(model: PortHamiltonian, count: int, *, seed: int = 0) -> list[PortHamiltonian]:
    """Return `count` models that fit the data about as well as a fitted one. Each is passive."""
    if count < 0:
        raise ValueError(f"count must not be negative, but is {count}.")
    opened, generator, draws = Opened(model), torch.Generator().manual_seed(seed), []
    centre, effects = (
        opened.signals(opened.points, opened.best),
        opened.jacobian(opened.points) @ opened.factor,
    )
    # A draw's signals may stray from their target by a fraction of the posterior's own spread.
    least = 1e-8 * np.sqrt((centre**2).sum(0)) + 1e-100
    emphasis = 3 / np.maximum(np.sqrt((effects**2).sum((0, 2))), least)
    for _ in range(count):
        noise = torch.randn(opened.factor.shape[1], dtype=torch.float64, generator=generator).numpy()
        opened.set(
            _pulled_back(opened, opened.best + opened.factor @ noise, centre + effects @ noise, emphasis)
        )
        draws.append(copy.deepcopy(opened.model).to(model.output_offset))
    return draws


def _pulled_back(opened: Opened, drawn: ndarray, target: ndarray, emphasis: ndarray) -> ndarray:
    """Return weights near those `drawn`, whose signals are what the linearised posterior meant.

    The weights multiply each other, so a step along a direction that the data leaves open bends the motion.
    """
    root = np.sqrt(opened.precision)

    def residual(vector: ndarray) -> ndarray:
        misses = (opened.signals(opened.points, vector) - target) * emphasis
        return np.r_[misses.ravel(), root * (vector - drawn)]

    def jacobian(vector: ndarray) -> ndarray:
        slopes = opened.jacobian(opened.points, vector) * emphasis[:, None]
        return np.r_[slopes.reshape(target.size, -1), np.diag(root)]

    return least_squares(residual, jacobian, drawn, iterations=20, tolerance=0.0, absolute=0.3)[0]


@torch.no_grad()
def posterior_band(
    model: PortHamiltonian, x: Array, u: Array = None, *, level: float = 0.9
) -> tuple[Tensor, Tensor]:
    """Return bounds (..., n) that hold each true dx/dt with probability `level`.

    The band covers the uncertainty of the fitted weights. It leaves out sensor noise, and says
    little outside the region of the data.
    """
    quantile, opened, n = normal_quantile(level), Opened(model), model.n_states
    work = opened.model
    flow = work(x, u)
    states = work._states(x).expand_as(flow).reshape(-1, n)
    commands = states.new_zeros(len(states), work.n_inputs)
    if u is not None:
        commands = work._inputs(u).expand(*flow.shape[:-1], -1).reshape(commands.shape)
    chunks = torch.cat([states, commands], 1).split(1024)
    spread = [np.linalg.norm(opened.jacobian(own.numpy())[:, :n] @ opened.factor, axis=-1) for own in chunks]
    half = torch.from_numpy(np.concatenate(spread)).reshape(flow.shape) * quantile
    return (flow - half).to(model.output_offset), (flow + half).to(model.output_offset)


def nudged(model: PortHamiltonian) -> Iterator[PortHamiltonian]:
    """Yield a float64 copy of the model after each of a few small steps, or nothing if it has no posterior.

    Over `STEP`, the changes that they make to any quantity have squares that sum to about its variance.
    It is one copy, which moves on with each step.
    """
    if model.posterior is None:
        return
    opened = Opened(model)
    rank = opened.factor.shape[1]
    noise = torch.randn(rank, min(rank, _DIRECTIONS), generator=torch.Generator().manual_seed(0))
    directions = torch.linalg.qr(noise.double()).Q.numpy()
    for direction in directions.T:
        opened.set(opened.best + STEP * (rank / directions.shape[1]) ** 0.5 * opened.factor @ direction)
        yield opened.model


def normal_quantile(level: float) -> float:
    """Return how many standard deviations to either side hold the share `level` of a Gaussian."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level}.")
    return NormalDist().inv_cdf(0.5 + level / 2)
