"""The objective that every solver minimises. All of it is differentiable.

    misfit  = Σ‖dxᵢ − f(xᵢ, uᵢ)‖² + Σ‖yᵢ − G(xᵢ)ᵀ∇H(xᵢ)‖²
    penalty = α‖Q‖²_HS + β‖H‖² + γ‖G‖²

Q's symmetric part is L Lᵀ, and its skew part holds each weight of J twice. Norms are taken of the
weights, which are the coefficients themselves in a model built from kernels.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.model import PortHamiltonian
from torchph.model.learned import Bowl, Dissipation, Energy, Expansion, Interconnection
from torchph.solvers.jacobian import predict

_ROWS = 2048


@dataclass(frozen=True)
class Penalties:
    """α for J and R, β for H and γ for G. Each is a number or a tensor with one element."""

    alpha: float | Tensor
    beta: float | Tensor
    gamma: float | Tensor

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            try:
                number = float(value.detach()) if isinstance(value, Tensor) else value + 0.0
                fine = 0 <= number < math.inf
            except (TypeError, ValueError, RuntimeError):
                fine = False
            if not fine:
                raise ValueError(f"{name} must be one finite number that is not negative, not {value!r}.")

    def numbers(self) -> "Penalties":
        """Return the same weights as plain numbers."""
        return Penalties(*(float(v.detach() if isinstance(v, Tensor) else v) for v in vars(self).values()))

    def of(self, part: Expansion) -> float | Tensor:
        """Return the factor in front of `squared_norm(part)`."""
        if isinstance(part, Energy | Bowl):
            return self.beta
        if isinstance(part, Interconnection):
            return 2 * self.alpha
        return self.alpha if isinstance(part, Dissipation) else self.gamma


def learned_parts(model: PortHamiltonian) -> Iterator[Expansion]:
    """Yield every expansion that is not frozen, however deep in a network it sits."""
    return (part for part in model.modules() if isinstance(part, Expansion) and part.weight.requires_grad)


def squared_norm(part: Expansion) -> Tensor:
    """Return ‖L Lᵀ‖²_F for R, and the sum of the squared free weights for any other part."""
    weight = part.weight * (part.gain != 0)
    if isinstance(part, Dissipation):
        factor = weight.flatten(0, 1)
        weight = factor.mT @ factor
    return weight.square().sum()


def penalty(
    model: PortHamiltonian, *, alpha: float | Tensor, beta: float | Tensor, gamma: float | Tensor
) -> Tensor:
    """Return α‖Q‖² + β‖H‖² + γ‖G‖². A known or frozen part carries no penalty."""
    penalties = Penalties(alpha, beta, gamma)
    terms = (penalties.of(part) * squared_norm(part) for part in learned_parts(model))
    return sum(terms, model.output_offset.new_zeros(())).reshape(())


def residuals(
    model: PortHamiltonian, x: Tensor, dx: Tensor, u: Tensor | None = None, y: Tensor | None = None
) -> Tensor:
    """Return the model's (dx, y) less the measured ones, shaped (..., n + m), or (..., n) without y."""
    prediction = predict(model, x.to(model.output_offset), u)
    if y is None:
        return prediction[..., : model.n_states] - dx.to(prediction)
    return prediction - torch.cat([dx.to(prediction), y.to(prediction) - model.output_offset], -1)


def misfit(model: PortHamiltonian, samples: Samples) -> Tensor:
    """Return the sum of the squared residuals of dx, and of y if the samples have it."""
    require_matching(model, samples)
    terms = (residuals(model, c.x, c.dx, c.u, c.y).square().sum() for c in samples.chunks(_ROWS))
    return sum(terms, model.output_offset.new_zeros(()))


def require_frozen_sensor(model: PortHamiltonian) -> None:
    """Raise if the sensor has weights to learn, on which the objective does not depend."""
    if model.sensor is not None and any(weight.requires_grad for weight in model.sensor.parameters()):
        raise ValueError(
            "The model's sensor has weights to learn, which the paper's objective does not see. Fit a log "
            "with no solver, or keep the sensor as it is with model.sensor.requires_grad_(False)."
        )


def require_matching(model: PortHamiltonian, samples: Samples | Trajectory) -> None:
    """Raise unless the data has the model's states and inputs."""
    if samples.n_states != model.n_states:
        raise ValueError(f"The data has {samples.n_states} states, but the model has {model.n_states}.")
    if samples.n_inputs != model.n_inputs:
        raise ValueError(
            f"The data has {samples.n_inputs} inputs, but the model has {model.n_inputs}. "
            "Give one column of u for each port, with zeros for a port that was not driven."
        )
