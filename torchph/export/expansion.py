"""A model's functions as sums of terms, in which each kernel expansion is one named function."""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchph.compiled import bases
from torchph.compiled.aten import ARITHMETIC
from torchph.compiled.forms import array
from torchph.compiled.graph import Graph, Operand, Symbols
from torchph.compiled.parts import Lowering
from torchph.export.lowering import at_points, idle_levels, loss, lowered, translate
from torchph.export.sums import Algebra, Sum
from torchph.features.terms import Stack
from torchph.kernels import Gaussian, Matern, Periodic
from torchph.model import PortHamiltonian
from torchph.model.equations.parts import Formulas
from torchph.model.equations.trees import Evaluation
from torchph.model.learned import Energy, Expansion
from torchph.model.operations import TORCH
from torchph.model.resistors import Resistors
from torchph.model.typical import Typical

_SMOOTH = {Gaussian: "Gaussian", Matern: "Matern", Periodic: "periodic"}


class Expanded(NamedTuple):
    """`parts` has arrays of sums, or of None, for dx, y, z, v, H, J, R, G, source and loss.

    `kernels` describes each kernel function, and `ranges` has (signal, low, high) where a basis levels off.
    """

    algebra: Algebra
    parts: dict[str, ndarray]
    kernels: list[str]
    ranges: list[tuple[Sum, float, float]]


class _Named(NamedTuple):
    kind: str
    label: tuple[int, ...]
    arguments: Symbols


class _Naming(Lowering):
    """Marks the nodes at which named constants, kernel expansions and their slopes enter the graph."""

    def __init__(self, graph: Graph, model: PortHamiltonian) -> None:
        super().__init__(
            graph, model.output_offset, forms={Resistors: _resistors, Formulas: _Naming.formulas}
        )
        self._constants: dict[Any, int] = {
            model.constants.parameter(name): k for k, name in enumerate(model.constants)
        }
        self.named: dict[int, _Named] = {}
        self.kernels: list[str] = []

    def expand(self, part: Expansion, x: Symbols) -> Symbols:
        size, rows, columns = part.gain.shape
        W = self.coefficients(part).reshape(size, rows * columns)
        return self._expand(part.basis, x, W, isinstance(part, Energy)).reshape(rows, columns)

    def formulas(self, part: Formulas, x: Symbols, *v: Symbols) -> Symbols:
        """Return the formulas as they were written, without the guards that keep them finite."""
        values = dict(zip([*part.states, *part.inputs], [*x, *(v[0] if v else ())], strict=False))
        for name, weight, guess in zip(part.constants, part.weights, part.guesses, strict=True):
            number = self.graph.symbols(part.values(weight, guess, TORCH).item())
            values[name] = self._mark(number, _Named("constant", (self._constants[weight],), x[:0]))
        value = Evaluation(values, ARITHMETIC)
        return self.graph.stack([value(tree) for row in part.trees for tree in row]).reshape(*part.shape)

    def _expand(self, basis: Any, x: Symbols, W: Operand, with_slopes: bool) -> Symbols:
        if isinstance(basis, Stack):
            shares = zip(basis.bases, np.split(W, np.cumsum([own.size for own in basis.bases])), strict=False)
            return reduce(add, (self._expand(own, x, share, with_slopes) for own, share in shares))
        kinds = dict.fromkeys(_SMOOTH[type(each)] for each in basis.modules() if type(each) in _SMOOTH)
        if not kinds:
            return bases.expand(self, basis, x, W)
        tagged = self.graph.tagged(x)
        values = bases.expand(self, basis, tagged, W)
        slopes = values.sum().jacobian(tagged)
        slopes, arguments = slopes[slopes.nonzero], x[slopes.nonzero]
        for k in np.flatnonzero(values.nonzero):
            number = len(self.kernels)
            self.kernels.append(" and ".join(kinds))
            value = self._mark(values[k], _Named("kernel", (number,), arguments))
            for i in range(len(arguments) if with_slopes else 0):
                slope = self._mark(slopes[i], _Named("slope", (number, i), arguments))
                own = (self.graph.symbols(0.0) if i else value).sloped(slope, arguments[i])
                value = value + own if i else own
            values[k] = value
        return values

    def _mark(self, value: Symbols, named: _Named) -> Symbols:
        marked = self.graph.tagged(value)
        self.named[int(marked.nodes)] = named
        return marked


def _resistors(lower: Lowering, part: Resistors, x: Symbols, *v: Symbols) -> Symbols:
    """A one-sided conductance is written as its flow over its effort, so that dx/dt shows the ramp."""
    rows, (side, power) = lower.graph.symbols(lower.coefficients(part)), array(part.table)
    w, knot, width, size = rows[:, :-3], rows[:, -3], rows[:, -2].exp(), rows[:, -1]
    effort = w @ lower.gradient(part.energy, x)
    root = bases.rounded(effort - knot, width)
    flow = ((effort - knot) * side + root) - (bases.rounded(knot, width) - knot * side)
    conductance = flow * (side / 2) / effort
    conductance[side == 0] = bases.powers(root, power)[side == 0]
    return lower(part.rest, x, *v) + (w.T * (size * size * conductance)) @ w


def expansions(model: PortHamiltonian, points: Typical, budget: int) -> Iterator[Expanded]:
    """Yield the model in powers of its variables, and then about the centres of its bases, if it has any."""
    namings: list[_Naming] = []

    def hand_over(lower: Lowering, part: Any, *arguments: Symbols) -> Symbols:
        if not namings:
            namings.append(_Naming(lower.graph, model))
        return namings[0](part, *arguments)

    outermost = (*model.parts.values(), model.source, model.input_map, model.sensor)
    source = lowered(model, dict.fromkeys(map(type, outermost), hand_over))
    graph, named = source.graph, namings[0].named
    levels = idle_levels(source, points, named)
    marked = at_points(source, Symbols(graph, np.array(list(named), int)), points).T
    values = dict(zip(named, marked, strict=True))
    derived = {"source": source.source.reshape(-1, 1), "loss": loss(source)}
    variables, columns = graph.join([source.x, source.u]).nodes.tolist(), np.hstack([points.x, points.u]).T

    def expanded(origins: dict[int, float]) -> Expanded:
        algebra, ranges = Algebra(len(points.x), budget), []
        known: dict[int, Any] = {}
        for i, node in enumerate(variables):
            own = algebra.atom("variable", label=(i,), values=columns[i])
            known[node] = algebra.about(own, origins[i]) if origins.get(i) else own
        for node in sorted([*named, *levels]):
            given = translate(
                named[node].arguments if node in named else levels[node].signal, algebra.rules, known
            )
            if any(each is None for each in given):
                known[node] = None
            elif node in named:
                kind, label, _ = named[node]
                known[node] = algebra.atom(
                    kind, *map(algebra.opened, given), label=label, values=values[node]
                )
            else:
                known[node] = given[0]
                ranges.append((algebra.opened(given[0]), levels[node].low, levels[node].high))
        parts = {}
        for name in ("v", "z", "H", "J", "G", "R", "source", "dx", "y", "loss"):
            symbols = derived[name] if name in derived else getattr(source, name)
            sums = translate(symbols, algebra.rules, known)
            collected = (each and algebra.collected(each) for each in sums)
            parts[name] = np.fromiter(collected, object, len(sums)).reshape(symbols.shape)
        return Expanded(algebra, parts, namings[0].kernels, ranges)

    yield (plain := expanded({}))
    origins: dict[int, float] = {}
    for signal, _, _ in plain.ranges:
        if (found := lone_variable(plain.algebra, signal)) is not None:
            origins.setdefault(found[0], -signal.get((), 0.0) / found[1])
    if any(origins.values()):
        yield expanded(origins)


def lone_variable(algebra: Algebra, signal: Sum) -> tuple[int, float] | None:
    """Return the number of a variable and its coefficient, if the signal is affine in that alone."""
    varying = [product for product in signal if product]
    if len(varying) != 1 or len(varying[0]) != 1 or varying[0][0][1] != 1:
        return None
    atom = algebra.atoms[varying[0][0][0]]
    return (atom.label[0], signal[varying[0]]) if atom.kind == "variable" else None
