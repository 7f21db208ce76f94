"""Small motions about an equilibrium, and the way over to python-control."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchph.control.equilibrium import (
    as_states,
    constant_input,
    equilibria,
    jacobian,
    pseudo_inverse,
    solved,
    typical_states,
)
from torchph.control.pade import Pade, pade
from torchph.data.arrays import Array
from torchph.data.names import Names
from torchph.errors import DataWarning
from torchph.features.terms import Affine
from torchph.model import PortHamiltonian
from torchph.model.known import ConstantMatrix, QuadraticEnergy
from torchph.model.learned import InputMap
from torchph.model.network import Blockwise, NetworkSensor
from torchph.model.sensor import LinearSensor


class _Slopes(NamedTuple):
    """d(δx)/dt = A δx + G δv, δy = C δx and δz = sensor (δx, δv), for δv = gain δu. x is (1, n).

    G includes what an input does by steering J or R.
    """

    x: Tensor
    u: Tensor
    A: Tensor
    G: Tensor
    gain: Tensor
    C: Tensor
    sensor: Tensor


@torch.no_grad()
def linearise(model: PortHamiltonian, x: Array = None, u: Array = None) -> PortHamiltonian:
    """Return the linear port-Hamiltonian model of small deviations from the equilibrium x under the input u.

    Its energy is ½ δxᵀ ∇²H δx, which is indefinite at an unstable point. It is the exact linearisation
    where ∇H = 0 and u = 0, or where J, R and G are constant. Elsewhere the small motions may not be
    passive with that energy: the result is then a passive model near them, and a `DataWarning` says how near.
    The result keeps the delay, and its sensors read the deviations of z. It has no source, and an input that
    steers J or R becomes an ordinary port.

    Args:
        model: The model.
        x: An equilibrium, shaped (n,). The default is the one with the lowest energy.
        u: The constant command that holds it, shaped (m,). The default is zero.
    """
    at = _slopes(model, x, u)
    Q = hessian(model, at.x)[0]
    frozen = (model.J(at.x, at.u) - model.R(at.x, at.u))[0]
    F = frozen + (at.A - frozen @ Q) @ pseudo_inverse(Q)
    # With each state measured by the energy that it stores, "near" does not depend on units.
    unit = energy_units(Q)
    values, vectors = torch.linalg.eigh(-(F + F.mT) / 2 * unit * unit[:, None])
    factor = vectors * values.clamp_min(0).sqrt() / unit[:, None]
    J, R = (F - F.mT) / 2, factor @ factor.mT
    pairs = [(at.A * unit[:, None] / unit, (J - R) @ Q * unit[:, None] / unit)]
    # An input that only steers has no output, and gains the one that makes its small motions passive.
    supplying = model.G(at.x)[0].any(0) | at.C.any(1)
    pairs += zip((at.C / unit)[supplying], (at.G.mT @ Q / unit)[supplying], strict=True)
    miss = max(
        float(((true - ours).norm() / true.norm().maximum(ours.norm())).nan_to_num(0.0))
        for true, ours in pairs
    )
    if miss > torch.finfo(Q.dtype).eps ** (1 / 3):
        warnings.warn(
            DataWarning(
                f"J, R or G vary so that small motions about this point are not port-Hamiltonian. "
                f"The result is passive, and differs from them by {100 * miss:.2g}%. "
                "to_control(model, x, u) is exact.",
                "not_passive",
            ),
            stacklevel=3,
        )
    linear = PortHamiltonian(
        model.n_states,
        model.n_inputs,
        H=QuadraticEnergy(Q),
        J=ConstantMatrix(J),
        R=ConstantMatrix(R),
        G=ConstantMatrix(at.G.clone()),
        names=model.names,
    ).to(Q)
    linear.hold, linear.n_hidden, linear.delay = model.hold, model.n_hidden, model.delay
    if model.n_sensors:
        linear.sensor, linear.names = LinearSensor(at.sensor.clone()), model.names
    if model.input_map is not None:
        zero, identity = torch.zeros_like(model.output_offset), torch.eye(model.n_inputs).to(Q)
        slope = InputMap(Affine(zero, zero + 1), torch.cat([zero[None], (at.gain - identity).mT])[..., None])
        slope.weight.requires_grad_(False).fill_(1.0)
        linear.input_map = slope
    return linear


@torch.no_grad()
def to_control(
    model: PortHamiltonian, x: Array = None, u: Array = None, *, pade_order: int | None = None
) -> Any:
    """Return the model as a python-control system with the same names. Needs the `control` extra.

    Given an equilibrium x or its command u, the result is the `StateSpace` of deviations from it, with exact
    derivatives. A linear model is a `StateSpace` too, and any other a `NonlinearIOSystem`. The outputs are
    y followed by the sensors' z.

    Each delay becomes a Pade approximation, whose states follow the model's. The default `pade_order` is 4,
    plus the radians of the model's fastest oscillation that fit in the delay.
    """
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control. Install it with: pip install control") from None
    constant_input(model, u)
    if pade_order is not None and (not isinstance(pade_order, Integral) or pade_order < 1):
        raise ValueError(f"pade_order must be a whole number of at least 1, not {pade_order!r}.")
    if x is None and u is None and not _is_linear(model):
        rest = torch.zeros_like(model.output_offset)
        late = pade(model.delay, jacobian(lambda rows: model(rows, rest), typical_states(model)), pade_order)
        return control.nlsys(*_nonlinear(model, late), **_labels(model.names, late))
    at = _slopes(model, [0.0] * model.n_states if x is None and u is None else x, u)
    late = pade(model.delay, at.A, pade_order)
    by_state, by_input = at.sensor.split([model.n_states, model.n_inputs], 1)
    direct, labels = torch.cat([torch.zeros_like(at.gain), by_input @ at.gain]), _labels(model.names, late)
    outputs = torch.cat([torch.cat([at.C, by_state]), direct @ late.C], 1), direct @ late.D
    A, B, C, D = (own.double().cpu().numpy() for own in (*late.ahead_of(at.A, at.G @ at.gain), *outputs))
    if model.n_inputs:
        return control.ss(A, B, C, D, **labels)
    # python-control takes a matrix shaped (1, 0) for one shaped (0, 0), so the system is built with an input.
    system = control.ss(A, 0 * A[:, :1], C, 0 * C[:, :1], **labels | {"inputs": 1})
    system.B, system.D = B, D
    system.set_inputs(0)
    return system


def hessian(model: PortHamiltonian, x: Tensor) -> Tensor:
    """Return ∇²H. Shapes: (k, n) -> (k, n, n)."""
    second = jacobian(model.effort, x)
    return (second + second.mT) / 2


def input_slopes(model: PortHamiltonian, x: Tensor, v: Tensor) -> Tensor:
    """Return the slopes (n, m) of dx/dt in the ports' input v, at one state. Unless v steers, they are G."""
    if not model.steering:
        return model.G(x)
    J, R, effort = model.parts["J"], model.parts["R"], model.effort(x[None])

    def steered(v: Tensor) -> Tensor:
        return J.times(x[None], effort, *J.given(v)) - R.times(x[None], effort, *R.given(v))

    return model.G(x) + jacobian(steered, v[None])[0]


def energy_units(Q: Tensor) -> Tensor:
    """Return √|Qᵢᵢ|, or 1 for a state that stores no energy. Shapes: (n, n) -> (n,)."""
    unit = Q.diagonal().abs().sqrt()
    return unit.where(unit > 0, 1.0)


def _nonlinear(model: PortHamiltonian, late: Pade) -> tuple[Any, Any]:
    """Return the two functions of a `NonlinearIOSystem`."""

    def split(state: Any, command: Any) -> tuple[Tensor, Tensor, Tensor]:
        whole, u = (late.A.new_tensor(own).reshape(-1) for own in (state, command))
        x, w, u = whole[: model.n_states], whole[model.n_states :], u[: model.n_inputs]
        return x, late.C @ w + late.D @ u, late.A @ w + late.B @ u

    def update(t: float, state: Any, command: Any, params: Any) -> Any:
        x, arrived, dw = split(state, command)
        return torch.cat([model(x, arrived), dw]).detach().cpu().numpy()

    def output(t: float, state: Any, command: Any, params: Any) -> Any:
        x, arrived, _ = split(state, command)
        z = [model.reading(x, arrived)] if model.n_sensors else []
        return torch.cat([model.output(x), *z]).detach().cpu().numpy()

    return update, output


def _labels(names: Names, late: Pade) -> dict[str, list[str]]:
    outputs = [f"{name} (output)" if name in names.sensors else name for name in names.outputs]
    pairs = zip(names.inputs, late.orders, strict=True)
    states = [*names.states, *(f"{name} (delay {k + 1})" for name, order in pairs for k in range(order))]
    groups = {"states": states, "inputs": names.inputs, "outputs": [*outputs, *names.sensors]}
    return {group: _distinct_labels(own) for group, own in groups.items()}


def _distinct_labels(names: Sequence[str]) -> list[str]:
    """python-control reads a dot as the end of a system's name, and merges signals of the same name."""
    labels: list[str] = []
    for name in names:
        label = name.replace(".", "_")
        while label in labels or (label != name and label in names):
            label += "_"
        labels.append(label)
    return labels


def _slopes(model: PortHamiltonian, x: Array, u: Array) -> _Slopes:
    u = constant_input(model, u)
    x = equilibria(model, u=u)[:1] if x is None else as_states(model, x, "x")
    if len(x) > 1:
        raise ValueError(f"x holds {len(x)} states. Choose one, such as equilibria(model)[0].")

    def flow(state: Tensor) -> Tensor:
        return model(state, u)

    if not solved(flow, x, typical_states(model).abs().amax(0), rtol=1e-3):
        drift = ", ".join(f"{value:.3g}" for value in flow(x)[0].tolist())
        warnings.warn(
            DataWarning(
                f"x is not an equilibrium: dx/dt = ({drift}) there, and the linear model leaves "
                "that drift out. equilibria(model, x, u) finds one nearby.",
                "not_at_rest",
            ),
            stacklevel=4,
        )
    G = input_slopes(model, x[0], model.port_input(u))
    gain, C = G.new_zeros(0, 0), G.mT
    if model.n_inputs:
        gain = jacobian(model.port_input, u[None])[0]
        C = jacobian(model.output, x)[0]
    A, sensor = jacobian(flow, x)[0], _sensor_slopes(model, x, u)
    if not all(matrix.isfinite().all() for matrix in (A, C, sensor)):
        raise ValueError(
            f"The model has no finite derivative at x = {x[0].tolist()}, so it has no linearisation."
        )
    return _Slopes(x, u, A, G, gain, C, sensor)


def _sensor_slopes(model: PortHamiltonian, x: Tensor, u: Tensor) -> Tensor:
    """Return ∂z/∂(x, v), shaped (c, n + m)."""
    sensor, sizes = model.sensor, [model.n_states, model.n_inputs]
    if sensor is None:
        return x.new_zeros(0, sum(sizes))
    v = model.port_input(u[None])
    return jacobian(lambda both: sensor(*both.split(sizes, -1)), torch.cat([x, v], 1))[0]


def _is_linear(model: PortHamiltonian) -> bool:
    def constant(part: torch.nn.Module) -> bool:
        inner = part.parts if isinstance(part, Blockwise) else None
        return all(map(constant, inner)) if inner else isinstance(part, ConstantMatrix | QuadraticEnergy)

    def proportional(sensor: torch.nn.Module | None) -> bool:
        if isinstance(sensor, NetworkSensor):
            return all(map(proportional, sensor.sensors))
        return sensor is None or isinstance(sensor, LinearSensor)

    straight = model.input_map is None or (
        isinstance(model.input_map, InputMap)
        and isinstance(model.input_map.basis, Affine)
        and not model.port_input(torch.zeros_like(model.output_offset)).any()
    )
    wired = straight and model.source is None and proportional(model.sensor)
    return wired and all(map(constant, model.parts.values()))
