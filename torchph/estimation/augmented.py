"""The model with its disturbances as further states."""

from collections.abc import Mapping
from typing import Any

from torchph.compiled import Lowered
from torchph.compiled.forms import array, built_in
from torchph.compiled.graph import Graph
from torchph.compiled.parts import Lowering
from torchph.estimation.disturbances import disturbances
from torchph.model import PortHamiltonian


class Augmented(Lowered):
    """In symbols. `x` holds the model's states and then the disturbances w, and `signals` are x, y and z."""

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
