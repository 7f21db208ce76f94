"""The state and the constant input that hold a model at a set point."""

from collections.abc import Mapping
from typing import TypeAlias

import torch
from torch import Tensor

from torchph.control.equilibrium import as_states, jacobian, newton, solved, typical_states
from torchph.control.linear import energy_units, hessian
from torchph.data.arrays import Array, as_tensor
from torchph.model import PortHamiltonian

SetPoint: TypeAlias = Array | Mapping[str, float]
# How far, as a share of the states' sizes, a set point may be from one that the model can hold.
_NEAR = 0.05


def signals(model: PortHamiltonian, x: Tensor, u: Tensor) -> Tensor:
    """Return x, y and z side by side, as they would be read."""
    z = [model.reading(x, u)] if model.n_sensors else []
    return torch.cat([x, model.output(x) + model.output_offset, *z], -1)


def targets(model: PortHamiltonian, set_point: SetPoint) -> tuple[Tensor, Tensor]:
    """Return which of the `signals` the set point gives, in rising order, and their values."""
    if not isinstance(set_point, Mapping):
        if len(states := as_states(model, set_point, "set_point")) > 1:
            raise ValueError(f"set_point holds {len(states)} states. Give one.")
        return torch.arange(model.n_states), states[0]
    names = model.names
    known = [*names.states, *names.outputs, *names.sensors]
    if not set_point or not set(set_point) <= set(known):
        raise ValueError(
            f"set_point names {list(set_point)}, but the states are {list(names.states)}, the outputs "
            f"{list(names.outputs)} and the sensors {list(names.sensors)}."
        )
    places = sorted(map(known.index, set_point))
    values = as_tensor([set_point[known[k]] for k in places], "set_point").to(model.output_offset)
    if values.ndim != 1 or not values.isfinite().all():
        raise ValueError(f"set_point must give one finite number for each name, not {set_point!r}.")
    return torch.tensor(places), values


def held_state(model: PortHamiltonian, set_point: SetPoint) -> tuple[Tensor, Tensor]:
    """Return (x*, u*) with dx/dt = 0, as near the set point as the model can be held."""
    n, typical, (places, values) = model.n_states, typical_states(model), targets(model, set_point)
    wanted, given, read = typical[0].clone(), torch.zeros_like(typical[0], dtype=torch.bool), places >= n
    wanted[places[~read]], given[places[~read]] = values[~read], True

    # Each state's size is its spread in the data, or else what stores as much energy as the largest.
    unit = energy_units(typical_stiffness(model, wanted))
    spread = typical.amax(0) - typical.amin(0)
    size = spread.where(spread > 0, (wanted * unit).abs().max() / unit)
    size = size.where(size > 0, 1 / unit)

    def residuals(z: Tensor) -> Tensor:
        x, u = z[:, :n], z[:, n:]
        return torch.cat([model(x, u), signals(model, x, u)[:, places[read]] - values[read]], 1)

    nothing = torch.zeros_like(model.output_offset)
    z, extent = torch.cat([wanted, nothing])[None], torch.cat([size, nothing])
    free = torch.cat([~given, nothing == 0]).to(z).diag()
    free = free[free.any(1)]
    z = z + newton(lambda shift: residuals(z + shift @ free), 0 * z @ free.mT, free @ extent) @ free
    # A model from noisy data is never held exactly where its plant is, so the given states may yield too.
    slopes = jacobian(residuals, z)[0, :n].nan_to_num(0.0) / size[:, None]
    rate = (slopes[:, :n] * size).norm().clamp_min(1e-30)
    reach = torch.cat([size, 1e3 * rate / slopes[:, n:].norm(dim=0).clamp_min(1e-30)])
    for _ in range(20):
        slopes = jacobian(residuals, z)[0].nan_to_num(0.0) * reach
        rows = slopes.norm(dim=1).clamp_min(1e-30)
        z = z - reach * (torch.linalg.pinv(slopes / rows[:, None]) @ (residuals(z)[0] / rows))
    x, u = z[0, :n], z[0, n:]
    if not solved(residuals, z, extent, rtol=1e-4) or ((x - wanted).abs() > _NEAR * size)[given].any():
        pairs = zip(model.names.states, x.tolist(), strict=True)
        raise ValueError(
            "No constant input holds the model at the set point; the nearest found is "
            f"{', '.join(f'{name} = {value:.4g}' for name, value in pairs)}. "
            "Name only the signals that matter, as in {name: value}, and the others will be found."
        )
    return x, u


def typical_stiffness(model: PortHamiltonian, x: Tensor) -> Tensor:
    """Return the mean of H's Hessian over the data and the way to x, with negative eigenvalues flipped."""
    Q = hessian(model, surroundings(model, x)).nan_to_num(0.0, 0.0, 0.0)
    unit = energy_units(Q.abs().mean(0))
    values, vectors = torch.linalg.eigh(Q / unit / unit[:, None])
    return ((vectors * values.abs()[:, None]) @ vectors.mT).mean(0) * unit * unit[:, None]


def surroundings(model: PortHamiltonian, x: Tensor) -> Tensor:
    """Return x, states on the way from it to the middle of the data, and states across the data."""
    typical = typical_states(model)
    return torch.cat([torch.lerp(x, typical[0], torch.linspace(0, 1, 17).to(x)[:, None]), typical[1:]])
