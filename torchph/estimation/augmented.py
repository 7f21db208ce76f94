"""The model with its disturbances as further states."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchph.compiled import Lowered
from torchph.compiled.forms import array, built_in
from torchph.compiled.graph import Graph
from torchph.compiled.parts import Lowering
from torchph.model import PortHamiltonian


class Disturbances(NamedTuple):
    """The q disturbances w: a lasting load on each port, and then the drifts that the fit found.

    Attributes:
        ports: Shaped (m, q). The ports receive v + ports w.
        readings: Shaped (p, q). The signals x, y and z read readings w too high.
        decay: Shaped (q,), for dw/dt = -decay w. It is 0 for a load.
        std: Each drift's standard deviation, shaped (q,). It is 0 for a load, whose size is not known.
    """

    ports: ndarray
    readings: ndarray
    decay: ndarray
    std: ndarray


def signal_keys(model: PortHamiltonian) -> list[str]:
    """Return the keys of x, y and z in the tables of the model's summary."""
    states, sensors = model.names.states, model.names.sensors
    outputs = [f"{name} (output)" if name in (*states, *sensors) else name for name in model.names.outputs]
    return [*states, *outputs, *(f"{name} (sensor)" if name in states else name for name in sensors)]


def disturbances(model: PortHamiltonian) -> Disturbances:
    places = [
        *(("port", name) for name in model.names.inputs),
        *(("reading", key) for key in signal_keys(model)),
    ]
    drifts = [drift for drift in (model.summary.drifts if model.summary else ()) if drift[:2] in places]
    m = model.n_inputs
    effects = np.eye(len(places))[:, [*range(m), *(places.index(drift[:2]) for drift in drifts)]]
    decay, std = (np.r_[np.zeros(m), own] for own in ([1 / d.time for d in drifts], [d.std for d in drifts]))
    return Disturbances(effects[:m], effects[m:], decay, std)


def behind_map(model: PortHamiltonian) -> PortHamiltonian:
    """Return a frozen copy of the model whose inputs are those of its ports."""
    core = copy.deepcopy(model).requires_grad_(False)
    core.input_map = None
    return core


class Augmented(Lowered):
    """The same in symbols. `x` holds the model's states and then w, and `signals` are x, y and z as read."""

    def __init__(self, model: PortHamiltonian, forms: Mapping[type, Any] | None = None) -> None:
        built_in(model, {PortHamiltonian: None})
        graph, found, n = Graph(), disturbances(model), model.n_states
        self.graph, self.x, self.u = graph, graph.new(n + len(found.decay)), graph.new(model.n_inputs)
        self.moving, self.delay = len(self.x) + len(self.u), array(model.delay)
        lower, x, w = Lowering(graph, model.output_offset, {}, forms), self.x[:n], self.x[n:]
        v = (self.u if model.input_map is None else lower(model.input_map, self.u)) + found.ports @ w
        H, J, R, G = (lower(part, x, *part.given(v)) for part in (model.parts[role] for role in "HJRG"))
        effort = H.jacobian(x)
        dx = graph.join([J - R, G], 1) @ graph.join([effort, v])
        dx = dx if model.source is None else dx + lower(model.source, x)[:, 0]
        y, z = effort @ G, x[:0] if model.sensor is None else lower(model.sensor, x, v)
        self.dx = graph.join([dx, w * -found.decay])
        self.signals = graph.join([x, y + array(model.output_offset), z]) + found.readings @ w
