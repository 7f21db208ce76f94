"""Passivity-based control: damping injection and energy shaping."""

import copy
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchph.control.equilibrium import (
    as_states,
    constant_input,
    equilibria,
    jacobian,
    newton,
    pseudo_inverse,
    solved,
    typical_states,
)
from torchph.control.linear import energy_units, hessian
from torchph.control.network import as_gain, require_unmapped
from torchph.data.arrays import Array, as_tensor
from torchph.errors import DataWarning
from torchph.model import PortHamiltonian
from torchph.model.delay import warn_of_delay
from torchph.model.known import require_structure
from torchph.model.part import matvec

# How far, as a share of the states' sizes, a set point may be from one that the model can hold.
_NEAR = 0.05


class Controller(nn.Module):
    """u(x) = u* + stiffness z − damping G(x)ᵀ ∇H_d(x), where z = Wᵀ(x − x*). Shapes: (..., n) -> (..., m).

    It holds a frozen copy of the model. The shaped energy is H_d = H + u*ᵀz + ½ zᵀ stiffness z.

    Attributes:
        set_point: x*, shaped (n,).
        feedforward: u*, the input that holds the model at x*, shaped (m,).
        directions: W, shaped (n, m).
        stiffness, damping: The gains, shaped (m, m).
    """

    set_point: Tensor
    feedforward: Tensor
    directions: Tensor
    stiffness: Tensor
    damping: Tensor

    def __init__(
        self,
        model: PortHamiltonian,
        set_point: Tensor,
        feedforward: Tensor,
        directions: Tensor,
        stiffness: Tensor,
    ) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).requires_grad_(False)
        values = {"set_point": set_point, "feedforward": feedforward, "directions": directions}
        for name, value in (
            values | {"stiffness": stiffness, "damping": torch.zeros_like(stiffness)}
        ).items():
            self.register_buffer(name, value)

    def forward(self, x: Array) -> Tensor:
        shaping, effort = self._shaped(x)
        return shaping - matvec(self.model.G(x).mT, effort) @ self.damping.mT

    def energy(self, x: Array) -> Tensor:
        """Return H_d(x) − H_d(x*), shaped (...)."""
        z = (self.model._states(x) - self.set_point) @ self.directions
        added = (z * (self.feedforward + z @ self.stiffness / 2)).sum(-1)
        return self.model.energy(x) - self.model.energy(self.set_point) + added

    def _shaped(self, x: Array) -> tuple[Tensor, Tensor]:
        """Return the input that shapes the energy, and ∇H_d."""
        z = (self.model._states(x) - self.set_point) @ self.directions
        shaping = self.feedforward + z @ self.stiffness
        return shaping, self.model.effort(x) + shaping @ self.directions.mT


@torch.no_grad()
def damping_injection(model: PortHamiltonian, damping: Array = None) -> Controller:
    """Return the law u = −damping · y, which drains energy through the ports.

    `damping` is a positive semidefinite matrix, its diagonal or one number. The default settles small
    motions about the lowest equilibrium fastest.
    """
    _require_ports(model)
    nothing = torch.zeros_like(model.output_offset)
    rest = equilibria(model)[0] if damping is None else typical_states(model)[0]
    controller = Controller(model, rest, nothing, torch.outer(rest, nothing), torch.outer(nothing, nothing))
    controller.damping = _best_damping(controller) if damping is None else _gain(model, damping, "damping")
    return controller


@torch.no_grad()
def energy_shaping(
    model: PortHamiltonian,
    set_point: Array | Mapping[str, float],
    *,
    stiffness: Array = None,
    damping: Array = None,
) -> Controller:
    """Return a law that makes the set point the minimum of the closed loop's energy, and adds damping.

    With W = (J − R)⁻¹ G at the set point, the loop is dx/dt = (J − R − G damping Gᵀ) ∇H_d wherever
    (J − R) W = G. That is everywhere for constant J, R and G, and for a mechanical system with any
    friction. In every case the set point is checked to be a minimum of H_d and locally stable.

    Args:
        model: The model.
        set_point: The whole state (n,), or some states by name, such as {"angle": 1.0}. The others
            are then found.
        stiffness: The added spring: a positive semidefinite matrix, its diagonal or one number. The
            default is a few times the model's own, and enough to make H_d convex over the data.
        damping: Likewise. The default settles small motions fastest.
    """
    _require_ports(model)
    x, u = _held_state(model, set_point)
    if model.region is not None and model.region(x):
        warnings.warn(
            DataWarning(
                "The set point is outside the region of the data, so the real system may settle elsewhere.",
                "outside_region",
            ),
            stacklevel=3,
        )
    W = pseudo_inverse(model.J(x) - model.R(x)) @ model.G(x)
    spring = _enough_stiffness(model, x, W) if stiffness is None else _gain(model, stiffness, "stiffness")
    controller = Controller(model, x, u, W, spring)
    level = solved(lambda state: controller._shaped(state)[1], x[None], x.abs(), rtol=1e-3)
    if not (_convex(hessian(model, x[None]) + W @ spring @ W.mT) and (level or not u.any())):
        advice = "The ports cannot shape the energy in every direction that needs it."
        raise ValueError(
            "The set point is not a minimum of the shaped energy. "
            + (advice if stiffness is None else "Give a larger stiffness, or leave it out.")
        )
    controller.damping = _best_damping(controller) if damping is None else _gain(model, damping, "damping")
    poles = torch.linalg.eigvals(_closed_loop(controller))
    if poles.real.max() >= -1e-9 * poles.abs().max():
        raise ValueError(
            "The closed loop does not settle at the set point: it has the pole "
            f"{poles[poles.real.argmax()].item():.3g}. Try more damping or stiffness. No gain moves a "
            "conserved quantity, or a mode that no port reaches."
        )
    return controller


def _require_ports(model: PortHamiltonian) -> None:
    constant_input(model, None)
    if not model.n_inputs:
        raise ValueError("The model has no inputs, so it cannot be controlled.")
    require_unmapped(model, range(model.n_inputs), "the model", "a law for it cannot be sent as a command")
    warn_of_delay(model, range(model.n_inputs), "the model", stacklevel=4)


def _gain(model: PortHamiltonian, given: Array, name: str) -> Tensor:
    gain = as_gain(given, model.n_inputs, name, model.output_offset).clone()
    try:
        require_structure(gain, "R")
    except ValueError:
        raise ValueError(
            f"{name} must be symmetric and positive semidefinite, not {gain.tolist()}."
        ) from None
    return gain


def _held_state(model: PortHamiltonian, set_point: Array | Mapping[str, float]) -> tuple[Tensor, Tensor]:
    """Return (x*, u*) with dx/dt = 0, as near the set point as the model can be held."""
    n, names, typical = model.n_states, model.names.states, typical_states(model)
    wanted, given = typical[0].clone(), torch.ones_like(typical[0], dtype=torch.bool)
    if isinstance(set_point, Mapping):
        if not set_point or not set(set_point) <= set(names):
            raise ValueError(f"set_point names {list(set_point)}, but the states are {list(names)}.")
        given = given.new_tensor([name in set_point for name in names])
        wanted[given] = as_tensor([set_point[name] for name in names if name in set_point], "set_point").to(
            wanted
        )
        set_point = wanted
    if len(states := as_states(model, set_point, "set_point")) > 1:
        raise ValueError(f"set_point holds {len(states)} states. Give one.")
    wanted = states[0]

    # Each state's size is its spread in the data, or else what stores as much energy as the largest.
    unit = energy_units(_typical_stiffness(model, wanted))
    spread = typical.amax(0) - typical.amin(0)
    size = spread.where(spread > 0, (wanted * unit).abs().max() / unit)
    size = size.where(size > 0, 1 / unit)

    def flow(z: Tensor) -> Tensor:
        return model(z[:, :n], z[:, n:])

    nothing = torch.zeros_like(model.output_offset)
    z, extent = torch.cat([wanted, nothing])[None], torch.cat([size, nothing])
    free = torch.cat([~given, nothing == 0]).to(z).diag()
    free = free[free.any(1)]
    z = z + newton(lambda shift: flow(z + shift @ free), 0 * z @ free.mT, free @ extent) @ free
    # A model from noisy data is never held exactly where its plant is, so the given states may yield too.
    slopes = jacobian(flow, z)[0].nan_to_num(0.0) / size[:, None]
    rate = (slopes[:, :n] * size).norm().clamp_min(1e-30)
    reach = torch.cat([size, 1e3 * rate / slopes[:, n:].norm(dim=0).clamp_min(1e-30)])
    for _ in range(20):
        slopes = jacobian(flow, z)[0].nan_to_num(0.0) * reach
        rows = slopes.norm(dim=1).clamp_min(1e-30)
        z = z - reach * (torch.linalg.pinv(slopes / rows[:, None]) @ (flow(z)[0] / rows))
    x, u = z[0, :n], z[0, n:]
    if not solved(flow, z, extent, rtol=1e-4) or ((x - wanted).abs() > _NEAR * size)[given].any():
        nearest = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, x.tolist(), strict=True))
        raise ValueError(
            f"No constant input holds the model at the set point; the nearest found is {nearest}. "
            "Name only the states that matter, as in {name: value}, and the others will be found."
        )
    return x, u


def _typical_stiffness(model: PortHamiltonian, x: Tensor) -> Tensor:
    """Return the mean of |∇²H| over the data and the way to x, where |·| flips negative eigenvalues."""
    Q = hessian(model, _surroundings(model, x)).nan_to_num(0.0, 0.0, 0.0)
    unit = energy_units(Q.abs().mean(0))
    values, vectors = torch.linalg.eigh(Q / unit / unit[:, None])
    return ((vectors * values.abs()[:, None]) @ vectors.mT).mean(0) * unit * unit[:, None]


def _surroundings(model: PortHamiltonian, x: Tensor) -> Tensor:
    typical = typical_states(model)
    return torch.cat([torch.lerp(x, typical[0], torch.linspace(0, 1, 17).to(x)[:, None]), typical[1:]])


def _convex(Q: Tensor) -> bool:
    """Return whether all of the matrices (k, n, n) are positive definite."""
    unit = energy_units(Q.abs().mean(0))
    return bool(Q.isfinite().all() and torch.linalg.eigvalsh(Q / unit / unit[:, None]).min() > 1e-9)


def _enough_stiffness(model: PortHamiltonian, x: Tensor, W: Tensor) -> Tensor:
    typical = _typical_stiffness(model, x)
    unit, yielding = energy_units(typical)[:, None], pseudo_inverse(typical) @ W
    if ((typical @ yielding - W) / unit).norm() > 1e-3 * (W / unit).norm():
        raise ValueError("The model has no spring of its own to size the added one by. Give stiffness=.")
    own = pseudo_inverse(W.mT @ yielding)
    own = (own + own.mT) / 2
    Q = hessian(model, _surroundings(model, x))
    # Twice what is just enough leaves room for the model's errors. Row 0 is the set point itself.
    for where in (Q, Q[:1]):
        for factor in (2, 4, 8, 16, 32):
            if _convex(where + factor * W @ own @ W.mT):
                return 2 * factor * own
    return own


def _closed_loop(controller: Controller) -> Tensor:
    return jacobian(lambda x: controller.model(x, controller(x)), controller.set_point[None])[0]


def _best_damping(controller: Controller) -> Tensor:
    """Return the least gain, of the same rate at every port, that nearly gives the fastest decay."""
    model, x, W = controller.model, controller.set_point, controller.directions
    A, G = _closed_loop(controller), model.G(x)
    sensed = G.mT @ (hessian(model, x[None])[0] + W @ controller.stiffness @ W.mT)
    shape = pseudo_inverse(sensed @ G)
    shape = (shape + shape.mT) / 2
    rates = torch.linalg.eigvals(A).abs().max() * torch.logspace(-4, 0.5, 91).to(x)
    if not (rates.any() and shape.any()) or torch.linalg.eigvalsh(shape).min() < -1e-9 * shape.abs().max():
        raise ValueError("The model's small motions do not suggest a damping gain. Give damping=.")
    decay = -torch.linalg.eigvals(A - rates[:, None, None] * (G @ shape @ sensed)).real.amax(-1)
    return rates[(decay >= decay.max() - 0.05 * decay.max().abs()).nonzero()[0, 0]] * shape
