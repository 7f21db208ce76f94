"""Each part of a model, in symbols."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchph.compiled import aten, bases, equations
from torchph.compiled.forms import array, built_in
from torchph.compiled.graph import Graph, Symbols
from torchph.compiled.weights import Weights
from torchph.model.known import ConstantMatrix, QuadraticEnergy, UserPart
from torchph.model.learned import (
    Bowl,
    Dissipation,
    Energy,
    EnergySum,
    Expansion,
    InputMap,
    InputMatrix,
    Interconnection,
    Wall,
)
from torchph.model.network import (
    Blockwise,
    NetworkEnergy,
    NetworkInputMap,
    NetworkMatrix,
    NetworkPorts,
    NetworkSensor,
)
from torchph.model.resistors import Resistors
from torchph.model.sensor import LinearSensor, Readout, Sensor, UserSensor
from torchph.model.sums import Gated, PartSum


class Lowering(Weights):
    """Turns modules into symbols of one graph. `forms` adds to the classes that are built in."""

    def __init__(
        self,
        graph: Graph,
        like: Tensor,
        free: Mapping[Tensor, tuple[ndarray, Symbols]] | None = None,
        forms: Mapping[type, Any] | None = None,
    ) -> None:
        super().__init__(graph, like, free)
        self._forms = _FORMS | dict(forms or {})
        self._done: dict[tuple, Symbols] = {}

    def __call__(self, part: Any, *arguments: Symbols) -> Symbols:
        """Return what the module returns for one point."""
        key = (part, *(argument.nodes.tobytes() for argument in arguments))
        if key not in self._done:
            self._done[key] = self.graph.symbols(built_in(part, self._forms)(self, part, *arguments))
        return self._done[key]

    def gradient(self, energy: Any, x: Symbols) -> Symbols:
        return self(energy, x).jacobian(x)

    def expand(self, part: Expansion, x: Symbols) -> Symbols:
        size, rows, columns = part.gain.shape
        W = self.coefficients(part).reshape(size, rows * columns)
        return bases.expand(self, part.basis, x, W).reshape(rows, columns)


def _half_square(v: Symbols) -> Symbols:
    return (v * v * 0.5).sloped(v, v)


def _bowl(lower: Lowering, part: Bowl, x: Symbols) -> Symbols:
    m = bases.expand(lower, part.basis, x, np.eye(part.basis.size))
    return _half_square(m @ lower.coefficients(part)[..., 0]).sum() + _half_square(m).sum() * part.floor


def _wall(lower: Lowering, part: Wall, x: Symbols) -> Symbols:
    return _half_square(x - x.level(array(part.low), array(part.high))) @ array(part.stiffness)


def _users_part(lower: Lowering, part: UserPart, x: Symbols, *v: Symbols) -> Symbols:
    if type(part.function) in _FORMS:
        value = lower(part.function, x, *v)
        return (value - value.T) / 2 if part.role == "J" else value
    value = lower.traced(part, x, *v, name=f"your own {part.role}")
    if part.role != "H":
        return value
    if hasattr(part.function, "gradient"):
        effort = lower.traced(part.gradient, x, name="the gradient of your own H")
        return (value * np.eye(len(x))[0]).sloped(effort, x).sum()
    # Where H is NaN, as below the domain of a root, so is its gradient.
    return value.sloped(value - value + 1, value) if aten.TINY in lower.graph.constants else value


def _interconnection(lower: Lowering, part: Interconnection, x: Symbols) -> Symbols:
    upper = lower.expand(part, x)
    return upper - upper.T


def _dissipation(lower: Lowering, part: Dissipation, x: Symbols) -> Symbols:
    factor = lower.expand(part, x)
    return factor @ factor.T


def _resistors(lower: Lowering, part: Resistors, x: Symbols, *v: Symbols) -> Symbols:
    rows, (side, power) = lower.graph.symbols(lower.coefficients(part)), array(part.table)
    w, knot, width, size = rows[:, :-3], rows[:, -3], rows[:, -2].exp(), rows[:, -1]
    effort = w @ lower.gradient(part.energy, x)
    root = bases.rounded(effort - knot, width)
    conductance = ((effort - knot * 2.0) / (root + bases.rounded(knot, width)) * side + 1.0) * 0.5
    conductance[side == 0] = bases.powers(root, power)[side == 0]
    return lower(part.rest, x, *v) + (w.T * (size * size * conductance)) @ w


def _diagonal(lower: Lowering, part: Blockwise, x: Symbols, inputs: Sequence[Symbols] = ()) -> Symbols:
    own = enumerate(zip(part.parts, part.states, strict=True))
    blocks = [lower(block, x[states], *block.given(*inputs[i : i + 1])) for i, (block, states) in own]
    ends = np.cumsum([block.shape[1] for block in blocks])
    matrix = lower.graph.symbols(np.zeros((len(x), ends[-1])))
    for block, states, end in zip(blocks, part.states, ends, strict=True):
        matrix[states, end - block.shape[1] : end] = block
    return matrix


def _network_matrix(lower: Lowering, part: NetworkMatrix, x: Symbols, *v: Symbols) -> Symbols:
    G, order = _diagonal(lower, part.ports, x), np.argsort(np.concatenate(part.states))
    padded = lower.graph.join([*v, [0.0]])
    inputs = [padded[feed if v else [-1] * len(feed)] for feed in part.ports.feeds()]
    return _diagonal(lower, part, x, inputs)[:, order] + G @ array(part.coupling) @ G.T


def _network_input_map(lower: Lowering, part: NetworkInputMap, u: Symbols) -> Symbols:
    padded = lower.graph.join([u, [0.0]])
    mapped = padded[:]
    for function, ports in zip(part.maps, part.ports, strict=True):
        mapped[ports] = lower(function, padded[ports])
    return mapped[:-1]


def _network_sensor(lower: Lowering, part: NetworkSensor, x: Symbols, v: Symbols) -> Symbols:
    ports, edges = part.ports, np.cumsum([0, *part.ports.counts])
    inputs = array(part.coupling) @ (lower.gradient(part.energy, x) @ _diagonal(lower, ports, x))
    inputs[ports.external] = inputs[ports.external] + v
    own = ((x[ports.states[i]], inputs[edges[i] : edges[i + 1]]) for i in part.blocks)
    return lower.graph.join([lower(sensor, *given) for sensor, given in zip(part.sensors, own, strict=True)])


def _sensor(lower: Lowering, part: Sensor, x: Symbols, v: Symbols) -> Symbols:
    s = lower(part.readout, lower.graph.join([x, v]))
    return s if part.curve is None else lower(part.curve, s)


def _sum(lower: Lowering, part: EnergySum | PartSum, x: Symbols, *v: Symbols) -> Symbols:
    return reduce(add, (lower(term, x, *(term.given(*v) if part.steering else v)) for term in part.terms))


def _gated(lower: Lowering, part: Gated, *signals: Symbols) -> Symbols:
    g = lower.graph.symbols(lower.coefficients(part))
    g = g if part.signed else g.level(np.zeros(1), np.full(1, np.inf)) * 2.0 - g
    return lower(part.part, *signals) * g[0]


_FORMS: dict[type, Any] = equations.FORMS | {
    Energy: lambda lower, part, x: lower.expand(part, x)[0, 0],
    Bowl: _bowl,
    Wall: _wall,
    QuadraticEnergy: lambda lower, part, x: bases.quadratic(x, lower.value(part.matrix)),
    UserPart: _users_part,
    UserSensor: lambda lower, part, x, v: lower.traced(part, x, v, name="your own sensor"),
    EnergySum: _sum,
    PartSum: _sum,
    Gated: _gated,
    ConstantMatrix: lambda lower, part, x: lower.value(part.matrix),
    Interconnection: _interconnection,
    Dissipation: _dissipation,
    Resistors: _resistors,
    InputMatrix: lambda lower, part, x: lower.expand(part, x),
    InputMap: lambda lower, part, u: u + lower.expand(part, u)[:, 0],
    Readout: lambda lower, part, xv: lower.expand(part, xv)[:, 0],
    Sensor: _sensor,
    LinearSensor: lambda lower, part, x, v: lower.value(part.matrix) @ lower.graph.join([x, v]),
    NetworkEnergy: lambda lower, part, x: reduce(
        add, (lower(own, x[states]) for own, states in zip(part.parts, part.states, strict=True))
    ),
    NetworkPorts: lambda lower, part, x: _diagonal(lower, part, x)[:, part.external],
    NetworkMatrix: _network_matrix,
    NetworkInputMap: _network_input_map,
    NetworkSensor: _network_sensor,
}
