"""The uncertainty of an identified model."""

import copy
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import torch
from torch import Tensor

from torchph.data.arrays import Array
from torchph.identification.diagnostics.coordinates import in_fixed_coordinates
from torchph.model import PortHamiltonian
from torchph.model.findings import Posterior
from torchph.solvers.jacobian import FreeWeights, Sensitivity
from torchph.solvers.levenberg import minimise
from torchph.solvers.matching import Matching

# The step in a weight for a central difference.
_NUDGE = 1e-6


@torch.no_grad()
def posterior_draws(model: PortHamiltonian, count: int, *, seed: int = 0) -> list[PortHamiltonian]:
    """Return `count` models that fit the data about as well as the one from `identify`. Each is passive."""
    if count < 0:
        raise ValueError(f"count must not be negative, but is {count}.")
    work, posterior, weights = _opened(model)
    work.posterior = work.summary = None
    best, at = weights.get(), Sensitivity(work, posterior.x, posterior.u)
    jacobian, generator = weights.jacobian(at), torch.Generator().manual_seed(seed)
    readings, slopes, draws = _readings(work, at.x, at.u), _reading_slopes(weights, at.x, at.u), []
    emphasis = 3 / (slopes @ posterior.factor).square().sum((0, 2)).sqrt().clamp_min(1e-100)
    # A sensor with one set of weights is linear in them.
    curved = work.sensor is not None and len(list(work.sensor.parameters())) > 1
    for _ in range(count):
        noise = torch.randn(posterior.factor.shape[1], dtype=best.dtype, generator=generator)
        step = posterior.factor @ noise.to(best)
        # The weights multiply each other, so a step along a direction that the data leaves open also
        # bends the motion. The draw is pulled back to the motion that the linearised posterior meant.
        target, drawn = at.prediction + jacobian @ step, best + step
        draw = Matching(weights, at.x, at.u, target, posterior.weights, posterior.precision, drawn, drawn)
        weights.set(minimise(draw, iterations=20, tolerance=0.0, absolute=0.3).point.vector)
        if curved:
            target, vector = readings + slopes @ step, weights.get()
            sensor = _SensorMatching(
                weights, at.x, at.u, target, emphasis, posterior.precision, vector, vector
            )
            weights.set(minimise(sensor, iterations=20, tolerance=0.0, absolute=0.3).point.vector)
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
    quantile = normal_quantile(level)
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
    half = torch.cat(spread).reshape(flow.shape) * quantile
    return (flow - half).to(model.output_offset), (flow + half).to(model.output_offset)


def normal_quantile(level: float) -> float:
    """Return how many standard deviations to either side hold the share `level` of a Gaussian."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def _opened(model: PortHamiltonian) -> tuple[PortHamiltonian, Posterior, FreeWeights]:
    work = copy.deepcopy(model).double()
    weights = FreeWeights(work)
    if work.posterior is None or len(work.posterior.factor) != weights.size:
        raise ValueError("This model has no posterior. Only a model as `identify` returned it has one.")
    return work, work.posterior, weights


def hold_coordinates(model: PortHamiltonian, posterior: Posterior) -> None:
    """Narrow the posterior, in place, to the draws whose hidden states mean what the model's own do."""
    weights, x, u = FreeWeights(model), posterior.x, posterior.u
    slopes = torch.cat([weights.jacobian(Sensitivity(model, x, u)), _reading_slopes(weights, x, u)], 1)
    posterior.factor = posterior.factor @ in_fixed_coordinates(model, x, u, slopes @ posterior.factor)


def _readings(model: PortHamiltonian, x: Tensor, u: Tensor) -> Tensor:
    return model.reading(x, u) if model.n_sensors else x[:, :0]


def _reading_slopes(weights: FreeWeights, x: Tensor, u: Tensor, *, with_map: bool = True) -> Tensor:
    """Return ∂z/∂weights, shaped (N, c, size). Without `with_map`, only the sensor's own weights count."""
    model = weights.model
    slopes = x.new_zeros(len(x), model.n_sensors, weights.size)
    if model.sensor is None:
        return slopes
    own = [*model.sensor.modules(), *(model.input_map.modules() if with_map and model.input_map else ())]
    columns = slopes.split(weights.sizes, -1)
    for part, place, block in zip(weights.parts, weights.places, columns, strict=True):
        for k, entry in enumerate(zip(*place, strict=True) if part in own else ()):
            value = part.weight.data[entry].clone()
            for sign in (1, -1):
                part.weight.data[entry] = value + sign * _NUDGE
                block[..., k] += sign * model.reading(x, u) / (2 * _NUDGE)
            part.weight.data[entry] = value
    return slopes


@dataclass(frozen=True)
class _SensorMatching(Matching):
    """The same cost for the readings z, which only the sensor's weights may lower."""

    @cached_property
    def residual(self) -> Tensor:
        self.weights.set(self.vector)
        return ((self.weights.model.reading(self.x, self.u) - self.target) * self.emphasis).flatten()

    def normal(self) -> tuple[Tensor, Tensor]:
        self.weights.set(self.vector)
        slopes = _reading_slopes(self.weights, self.x, self.u, with_map=False)
        columns, pull = (slopes * self.emphasis[:, None]).flatten(0, 1), self.vector - self.anchor
        return columns.mT @ columns + self.precision.diag(), self.residual @ columns + self.precision * pull
