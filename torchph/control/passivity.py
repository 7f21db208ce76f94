"""Passivity-based control: damping injection and energy shaping."""

import warnings

import torch
from torch import Tensor, nn

from torchph.control.actuator import Actuator
from torchph.control.equilibrium import (
    constant_input,
    equilibria,
    jacobian,
    pseudo_inverse,
    solved,
    typical_states,
)
from torchph.control.linear import energy_units, hessian, input_slopes
from torchph.control.network import as_gain
from torchph.control.pade import pade
from torchph.control.set_point import SetPoint, held_state, surroundings, typical_stiffness
from torchph.data.arrays import Array
from torchph.errors import DataWarning
from torchph.estimation.disturbances import behind_map
from torchph.model import PortHamiltonian
from torchph.model.known import require_structure
from torchph.model.part import matvec
from torchph.released import Law

# A pole is on the imaginary axis if its real part is within this share of the fastest pole.
_MARGINAL = 1e-9
# A rate that counts as none, as a share of the model's fastest.
_LEAK = 1e-4


class Controller(Law):
    """v(x) = v* + stiffness z - damping G(x)' grad H_d(x), where z = W'(x - x*).

    The shaped energy is H_d = H + tilt'(x - x*) + z' stiffness z / 2, where the tilt makes it level at
    x*. If an input steers J or R, the slope of dx/dt in v at the set point takes the place of G.
    The module returns the command that gives the ports v, as far as the limits allow.
    Shapes: (..., n) -> (..., m).

    Attributes:
        model: A frozen copy of the model, without its input map.
        set_point: x*, shaped (n,).
        feedforward: v*, the ports' input that holds the model at x*, shaped (m,).
        directions: W, shaped (n, m).
        tilt: Shaped (n,).
        stiffness, damping: The gains, shaped (m, m).
    """

    set_point: Tensor
    feedforward: Tensor
    directions: Tensor
    tilt: Tensor
    ports: Tensor
    stiffness: Tensor
    damping: Tensor

    def __init__(
        self,
        model: PortHamiltonian,
        actuator: Actuator,
        set_point: Tensor,
        feedforward: Tensor,
        directions: Tensor,
        tilt: Tensor,
    ) -> None:
        super().__init__()
        self.model, self.actuator, none = model, actuator, torch.outer(feedforward, 0 * feedforward)
        values = {"set_point": set_point, "feedforward": feedforward, "directions": directions}
        values |= {"tilt": tilt, "ports": input_slopes(model, set_point, feedforward)}
        for name, value in (values | {"stiffness": none, "damping": none.clone()}).items():
            self.register_buffer(name, value)

    def forward(self, x: Array, disturbance: Array = None) -> Tensor:
        """Return the command. It cancels a `disturbance` (..., m) at the ports, such as an observer's."""
        v = self.port_input(x)
        return self.actuator(v if disturbance is None else v - self.model._inputs(disturbance))

    def port_input(self, x: Array) -> Tensor:
        """Return v(x), whatever the limits."""
        shaping, effort = self._shaped(x)
        ports = self.ports if self.model.steering else self.model.G(x)
        return shaping - matvec(ports.mT, effort) @ self.damping.mT

    def energy(self, x: Array) -> Tensor:
        """Return H_d(x) − H_d(x*), shaped (...)."""
        away = self.model._states(x) - self.set_point
        z = away @ self.directions
        added = away @ self.tilt + (z * (z @ self.stiffness)).sum(-1) / 2
        return self.model.energy(x) - self.model.energy(self.set_point) + added

    def _unlimited(self) -> Actuator:
        return Actuator(self.model)

    def _shaped(self, x: Array) -> tuple[Tensor, Tensor]:
        """Return the input that shapes the energy, and ∇H_d."""
        spring = (self.model._states(x) - self.set_point) @ self.directions @ self.stiffness
        return self.feedforward + spring, self.model.effort(x) + self.tilt + spring @ self.directions.mT


@torch.no_grad()
def damping_injection(model: PortHamiltonian, damping: Array = None, *, limits: Array = None) -> Controller:
    """Return the law v = -damping y, which drains energy through the ports.

    `damping` is a positive semidefinite matrix, its diagonal or one number. The default settles small
    motions about the lowest equilibrium fastest, despite the model's delay. A gain that the delay makes
    unstable there is refused. With a source, y counts from its value at that equilibrium. `limits` are
    those of `energy_shaping`.
    """
    model, actuator = _behind_the_map(model, limits)
    nothing, late = torch.zeros_like(model.output_offset), bool(model.delay.any())
    if model.steering:
        raise ValueError(
            f"The input {model.names.inputs[model.steering[0]]!r} steers J or R, so it has no power to "
            "drain. energy_shaping damps such a model about a set point."
        )
    exact = damping is None or late or model.source is not None
    rest = (equilibria(model) if exact else typical_states(model))[0]
    tilt = torch.zeros_like(rest) if model.source is None else -model.effort(rest)
    controller = Controller(model, actuator, rest, nothing, torch.outer(rest, nothing), tilt)
    controller.damping = _best_damping(controller) if damping is None else _gain(model, damping, "damping")
    if late:
        _require_settling(controller, margin=-_MARGINAL)
    return controller


@torch.no_grad()
def energy_shaping(
    model: PortHamiltonian,
    set_point: SetPoint,
    *,
    stiffness: Array = None,
    damping: Array = None,
    limits: Array = None,
) -> Controller:
    """Return a law that makes the set point the minimum of the closed loop's energy, and adds damping.

    With W = (J − R)⁻¹ G at the set point, the loop is dx/dt = (J − R − G damping Gᵀ) ∇H_d wherever
    (J − R) W = G. That is everywhere for constant J, R and G, and for a mechanical system with any
    friction. In every case the set point is checked to be a minimum of H_d, and locally stable
    with the model's delay in the loop. A model whose inputs steer J or R gets damping, and no spring.

    Args:
        model: The model.
        set_point: The whole state (n,), or some states, outputs or sensors by name, such as {"angle": 1.0}.
            The other states are then found.
        stiffness: The added spring: a positive semidefinite matrix, its diagonal or one number. The
            default is a few times the model's own, and enough to make H_d convex over the data. Under a
            delay it is less, if that settles faster.
        damping: Likewise. The default settles small motions fastest.
        limits: The commands' (low, high), each one number or one for each input. By default there are none,
            but a model with an input map keeps to the commands of its data.
    """
    model, actuator = _behind_the_map(model, limits)
    x, v = held_state(model, set_point)
    nearest = actuator.port_input(actuator(v))
    extent = typical_states(model).abs().amax(0)
    if not (nearest.equal(v) or solved(lambda state: model(state, nearest), x[None], extent, rtol=1e-3)):
        raise ValueError(
            f"The set point needs {v.tolist()} at the ports, but the nearest that commands within the limits "
            f"{actuator.limits.tolist()} give is {nearest.tolist()}."
        )
    if model.region is not None and model.region(x):
        warnings.warn(
            DataWarning(
                "The set point is outside the region of the data, so the real system may settle elsewhere.",
                "outside_region",
            ),
            stacklevel=3,
        )
    W = _directions(model, x, v, leaking=stiffness is None) * (not model.steering)
    controller, Q = Controller(model, actuator, x, v, W, -model.effort(x)), hessian(model, x[None])
    if model.steering and stiffness is not None:
        raise ValueError("The model's inputs steer J or R, so they can add no spring. Leave out stiffness.")
    stiffness = 0.0 if model.steering else stiffness
    spring = _enough_stiffness(model, x, W) if stiffness is None else _gain(model, stiffness, "stiffness")
    if not _convex(Q + W @ spring @ W.mT):
        advice = "The ports cannot shape the energy in every direction that needs it."
        raise ValueError(
            "The set point is not a minimum of the shaped energy. "
            + (advice if stiffness is None or model.steering else "Give a larger stiffness, or leave it out.")
        )
    designs = []
    for share in 0.5 ** torch.arange(6 if stiffness is None and model.delay.any() else 1):
        controller.stiffness = share * spring
        if _convex(Q + W @ controller.stiffness @ W.mT):
            controller.damping = (
                _best_damping(controller) if damping is None else _gain(model, damping, "damping")
            )
            decay = -closed_loop_poles(controller).real.max()
            designs.append((decay, controller.stiffness, controller.damping))
    _, controller.stiffness, controller.damping = designs[_first_fast(torch.stack([d[0] for d in designs]))]
    _require_settling(controller, margin=_MARGINAL)
    return controller


def _behind_the_map(model: PortHamiltonian, limits: Array) -> tuple[PortHamiltonian, Actuator]:
    """Return a frozen copy of the model whose inputs are its ports', and the way from those to commands."""
    constant_input(model, None)
    if not model.n_inputs:
        raise ValueError("The model has no inputs, so it cannot be controlled.")
    return behind_map(model), Actuator(model, limits)


def _directions(model: PortHamiltonian, x: Tensor, v: Tensor, *, leaking: bool) -> Tensor:
    """Return W. A store that only integrates the ports has none, unless it counts as `leaking` a little."""
    F, G = model.J(x, v) - model.R(x, v), model.G(x)
    W, unit = pseudo_inverse(F) @ G, energy_units(typical_stiffness(model, x))[:, None]
    if leaking and ((F @ W - G) * unit).norm() > _LEAK * (G * unit).norm():
        return pseudo_inverse(F - _LEAK * (F * unit * unit.mT).norm() * unit[:, 0].pow(-2).diag()) @ G
    return W


def _require_settling(controller: Controller, *, margin: float) -> None:
    poles = closed_loop_poles(controller)
    if poles.real.max() < -margin * poles.abs().max():
        return
    late = controller.model.delay
    raise ValueError(
        "The closed loop does not settle at the set point: it has the pole "
        f"{poles[poles.real.argmax()].item():.3g}"
        + (
            f", with the delay of {float(late.max()):.4g}. Try lower gains. A Regulator predicts across "
            "a delay, and is left with half of its dt."
            if late.any()
            else ". Try more damping or stiffness."
        )
        + " No gain moves a conserved quantity, or a mode that no port reaches."
    )


def _gain(model: PortHamiltonian, given: Array, name: str) -> Tensor:
    gain = as_gain(given, model.n_inputs, name, model.output_offset).clone()
    try:
        require_structure(gain, "R")
    except ValueError:
        raise ValueError(
            f"{name} must be symmetric and positive semidefinite, not {gain.tolist()}."
        ) from None
    return gain


def _convex(Q: Tensor) -> bool:
    """Return whether all of the matrices (k, n, n) are positive definite."""
    unit = energy_units(Q.abs().mean(0))
    return bool(Q.isfinite().all() and torch.linalg.eigvalsh(Q / unit / unit[:, None]).min() > 1e-9)


def _enough_stiffness(model: PortHamiltonian, x: Tensor, W: Tensor) -> Tensor:
    typical = typical_stiffness(model, x)
    unit, yielding = energy_units(typical)[:, None], pseudo_inverse(typical) @ W
    if ((typical @ yielding - W) / unit).norm() > 1e-3 * (W / unit).norm():
        raise ValueError("The model has no spring of its own to size the added one by. Give stiffness=.")
    own = pseudo_inverse(W.mT @ yielding)
    own = (own + own.mT) / 2
    # A store that is nearly free, as a motor's angle is, gets a spring that holds a fair share of the energy.
    away = (states := typical_states(model)) - states.mean(0)
    fair = (away @ typical * away).mean() / (own.diagonal() * (away @ W).square().mean(0))
    raised = fair.nan_to_num(1.0, 1.0).clamp_min(1).sqrt()
    own = raised * own * raised[:, None]
    Q = hessian(model, surroundings(model, x))
    # Twice what is just enough leaves room for the model's errors. Row 0 is the set point itself.
    for where in (Q, Q[:1]):
        for factor in (2, 4, 8, 16, 32):
            if _convex(where + factor * W @ own @ W.mT):
                return 2 * factor * own
    return own


def _feedback(controller: Controller) -> Tensor:
    """Return dv/dx at the set point, shaped (m, n)."""
    return jacobian(controller.port_input, controller.set_point[None])[0]


def closed_loop_poles(controller: Controller, K: Tensor | None = None) -> Tensor:
    """Return the poles of small motions, with the delay, under the law or each feedback K (..., m, n)."""
    K = _feedback(controller) if K is None else K
    model, x, actuator = controller.model, controller.set_point, controller.actuator
    v = controller.port_input(x)
    A, B = jacobian(lambda state: model(state, v), x[None])[0], controller.ports
    if model.delay.unique().numel() > 1 and actuator.map is not None:
        # It is the commands that are delayed, and the map may mix them.
        gain = jacobian(actuator.map, actuator(v)[None])[0]
        B, K = B @ gain, pseudo_inverse(gain) @ K
    A, B = pade(model.delay, torch.cat([A[None], (A + B @ K).reshape(-1, *A.shape)])).ahead_of(A, B)
    return torch.linalg.eigvals(A + B @ nn.functional.pad(K, (0, len(A) - len(x))))


def _first_fast(decays: Tensor) -> int:
    """Return the first of the decay rates that is nearly the fastest."""
    return int((decays >= decays.max() - 0.05 * decays.max().abs()).nonzero()[0, 0])


def _best_damping(controller: Controller) -> Tensor:
    """Return the least gain, of the same rate at every port, that nearly gives the fastest decay."""
    model, x, W = controller.model, controller.set_point, controller.directions
    controller.damping = torch.zeros_like(controller.damping)
    K, G = _feedback(controller), controller.ports
    sensed = G.mT @ (hessian(model, x[None])[0] + W @ controller.stiffness @ W.mT)
    shape = pseudo_inverse(sensed @ G)
    shape = (shape + shape.mT) / 2
    undamped = jacobian(lambda state: model(state, controller.port_input(state)), x[None])[0]
    rates = torch.linalg.eigvals(undamped).abs().max() * torch.logspace(-4, 0.5, 91).to(x)
    if not (rates.any() and shape.any()) or torch.linalg.eigvalsh(shape).min() < -1e-9 * shape.abs().max():
        raise ValueError("The model's small motions do not suggest a damping gain. Give damping=.")
    decays = -closed_loop_poles(controller, K - rates[:, None, None] * (shape @ sensed)).real.amax(-1)
    return rates[_first_fast(decays)] * shape
