"""Formulas, users' parameters, steered parts and the sources of networks, in symbols."""

from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np

from torchph.compiled.aten import ARITHMETIC
from torchph.compiled.bases import quadratic
from torchph.compiled.forms import array
from torchph.compiled.graph import Graph, Symbols
from torchph.model.equations.parts import TINY, Formulas
from torchph.model.network import NetworkSource
from torchph.model.operations import ELEMENTARY, Operations
from torchph.model.parameters import ParameterEnergy, ParameterMatrix, ParameterSensor
from torchph.model.steering import Steered

if TYPE_CHECKING:
    from torchph.compiled.parts import Lowering


def _operations(graph: Graph) -> Operations:
    shared = {name: ARITHMETIC[name] for name in (*ELEMENTARY, "maximum")}
    return shared | {"select": ARITHMETIC["where"], "stack": graph.stack}


def _formulas(lower: "Lowering", part: Formulas, x: Symbols, *v: Symbols) -> Symbols:
    graph, do, constants = lower.graph, _operations(lower.graph), []
    if part.constants:
        weights = graph.stack([lower.value(weight) for weight in part.weights])
        constants = list(part.values(weights, array(part.guesses), do))
    return graph.stack(part.entries(list(x), list(*v), constants, do, TINY)).reshape(*part.shape)


def _parameter_matrix(lower: "Lowering", part: ParameterMatrix, x: Symbols) -> Symbols:
    return part.structured(lower.graph.symbols(lower.value(part.matrix)), _operations(lower.graph))


def _parameter_sensor(lower: "Lowering", part: ParameterSensor, x: Symbols, v: Symbols) -> Symbols:
    width = part.matrix.shape[-1] if part.matrix.ndim else 1
    return lower.value(part.matrix).reshape(-1, width) @ lower.graph.join([x, v])[:width]


def _steered(lower: "Lowering", part: Steered, x: Symbols, v: Symbols) -> Symbols:
    return lower(part.part, lower.graph.join([x, v * np.isin(np.arange(len(v)), part.inputs)]))


def _network_source(lower: "Lowering", part: NetworkSource, x: Symbols) -> Symbols:
    pairs = zip(part.sources, part.states, strict=True)
    return reduce(add, (np.eye(len(x))[:, own] @ lower(source, x[own]) for source, own in pairs))


FORMS: dict[type, Any] = {
    Formulas: _formulas,
    ParameterMatrix: _parameter_matrix,
    ParameterEnergy: lambda lower, part, x: quadratic(x, lower(part.Q, x)),
    ParameterSensor: _parameter_sensor,
    Steered: _steered,
    NetworkSource: _network_source,
}
