"""The model that a list of terms makes."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from torchph.features.ridges import Ridges
from torchph.features.terms import Affine, Stack
from torchph.fitting.lazy import cached_property
from torchph.fitting.weights import Free, Weights
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.shapes import ONE, TURN, Shape, tuned, tuning_gains
from torchph.identification.terms.term import Place, Term
from torchph.model import PortHamiltonian
from torchph.model.known import ConstantMatrix
from torchph.model.learned import (
    Bowl,
    Dissipation,
    Energy,
    EnergySum,
    InputMap,
    InputMatrix,
    Interconnection,
    Wall,
)
from torchph.model.part import Part
from torchph.model.resistors import Resistors
from torchph.model.sensor import Readout, Sensor
from torchph.solvers.jacobian import Sensitivity, factor_curvature
from torchph.solvers.linear_start import FLOOR

# For one term: the entries of a module's weight that it fills, and the gain of each.
_Entries = tuple[list[Any], list[float]]


class Assembly(Weights):
    """The model for a list of terms. Its weights are one vector, in the order of the terms.

    Attributes:
        slots: For each module with free weights, their places in its flattened weight, and in the vector.
        origin: The weights that a vector of zeros stands for.
        offsets, delays: For each port that has one, its place in the vector and its unit.
    """

    def __init__(self, library: TermLibrary, terms: Sequence[Term]) -> None:
        self.library, self.terms = library, tuple(terms)
        self.sizes = [library.size(term) for term in self.terms]
        self.first = dict(zip(self.terms, accumulate(self.sizes, initial=0), strict=False))
        self.slots: dict[nn.Module, tuple[np.ndarray, np.ndarray]] = {}
        self._like = library.scales.state
        known, n, m = library.knowledge.known, library.n, library.m
        # Columns of the factor of R keep their numbers as others come and go, so they are packed here.
        self.columns = {c: k for k, c in enumerate(sorted({t.column for t in self._in("R")}))}
        parts: dict[str, Any] = {
            "H": None if "H" in known else self._energy(),
            "J": self._expansion("J", Interconnection, n, n),
            "R": self._expansion("R", Dissipation, n, len(self.columns)),
            "G": self._expansion("G", InputMatrix, n, m),
        }
        for role, part in parts.items():
            parts[role] = (
                known.get(role) or part or ConstantMatrix(self._like.new_zeros(n, m if role == "G" else n))
            )
        parts["R"] = self._with_resistors(parts["R"], parts["H"])
        self.model = PortHamiltonian(n, m, **parts)
        self.model.input_map = self._expansion("map", InputMap, m, 1)
        if library.c:
            self.model.sensor = Sensor(self._readout(), self._expansion("curve", InputMap, library.c, 1))
        self.offsets, self.delays = (
            {term.row: (self.first[term], library.unit(term)) for term in self.terms if term.place == place}
            for place in ("offset", "delay")
        )
        for term in self._in("delay"):
            self.model.delay[term.row] = library.fixed.get(term, 0.0) * library.unit(term)
        self.owner, self.scale = np.repeat(np.arange(len(self.terms)), self.sizes), self._like.cpu().numpy()
        self.origin = np.array([library.fixed.get(term, 0.0) for term in self.terms])[self.owner]

    @cached_property
    def free(self) -> Free:  # type: ignore[override]
        return {module.get_parameter("weight"): slots for module, slots in self.slots.items()}

    @cached_property
    def simulator(self) -> Any:
        # Importing Numba takes a while, which a fit to samples is spared.
        from torchph.compiled import Lowered
        from torchph.fitting.simulator import Simulator

        n, m, knowledge = self.library.n, self.library.m, self.library.knowledge
        lowered = Lowered(self.model, self.free, len(self.owner))
        channels = [
            *range(knowledge.measured),
            *range(n if knowledge.with_y else n + m, n + m + self.library.c),
        ]
        return Simulator(lowered, channels, self.offsets, self.delays)

    def numbers(self, vector: ndarray) -> ndarray:
        return vector + self.origin

    def set(self, weights: ndarray) -> None:
        vector = torch.from_numpy(self.numbers(weights)).to(self._like)
        for module, (places, numbers) in self.slots.items():
            module.get_parameter("weight").data.view(-1)[places] = vector[numbers]
        for port, (number, unit) in self.offsets.items():
            self.model.output_offset[port] = vector[number] * unit
        for port, (number, unit) in self.delays.items():
            self.model.delay[port] = vector[number].abs() * unit

    def jacobian(self, at: Sensitivity) -> Tensor:
        """Return how (dx, measured y) moves with the vector, shaped (N, n + m, size). For samples only."""
        result = at.prediction.new_zeros(*at.prediction.shape, len(self.owner))
        for part, numbers, entries, gain in self._expansions:
            result[..., numbers] = at.columns(part, *entries) * gain
        for port, (number, unit) in self.offsets.items():
            result[:, self.library.n + port, number] = unit
        return result

    def curvature(self, vector: ndarray, gradient: ndarray) -> ndarray:
        return factor_curvature(self._factor_columns, vector, gradient)

    def pins(self, vector: ndarray) -> ndarray:
        rows = self._pinned * vector
        return rows / (rows**2).sum(1, keepdims=True).clip(1e-4)

    def shape(self, term: Term, vector: ndarray) -> Shape:
        """Return a term's shape as its tuning has left it."""
        if (first := self.first.get(term.tuning)) is None:
            return term.shape
        library, weights = self.library, vector[first : first + self.library.size(term.tuning)].tolist()
        resists = term.place in ("resistor", "stage")
        turns = self._turns(term.shape) if resists else [TURN] * library.shapes(term.place).n
        return tuned(term.shape, weights, turns, knot=library.has_knot(term.tuning))

    @cached_property
    def charges(self) -> tuple[float, float]:  # type: ignore[override]
        """The cost and the complexity of all the terms."""
        return sum(map(self.library.cost, self.terms)), sum(map(self.library.complexity, self.terms))

    @cached_property
    def precision_limits(self) -> tuple[ndarray, ndarray]:  # type: ignore[override]
        least, most = np.reshape([self.library.precision_limits(term) for term in self.terms], (-1, 2)).T
        return least, most

    @cached_property
    def _pinned(self) -> ndarray:
        library, knowledge = self.library, self.library.knowledge
        hidden = () if knowledge.known else range(library.n - library.hidden, library.n)
        # A sensor that reads a state as it is has fixed that state's scale.
        read = library.read_states(library.c)
        member = [[t.is_store and t.column == i for t in self.terms] for i in hidden if i not in read]
        anchored = knowledge.with_y or any(role in knowledge.known for role in "HJR")
        if not anchored and not any(term.is_store for term in library.fixed):
            # H's own scale is held through J or R, since new terms of H could make up for its bowl.
            constant = [term.place if term.shape == ONE else None for term in self.terms]
            member.append([place == ("J" if "J" in constant else "R") for place in constant])
        return np.reshape(member, (len(member), len(self.terms)))[:, self.owner]

    @cached_property
    def _factor_columns(self) -> ndarray:
        """Weights in one column of L or of the bowl's A, or in one resistor, share a positive number."""
        groups: dict[Any, int] = {None: 0}
        keys = (
            t if t.place == "resistor" else (t.place, t.column) if t.place in ("bowl", "R") else None
            for t in self.terms
        )
        return np.array([groups.setdefault(key, len(groups)) for key in keys], int)[self.owner]

    @cached_property
    def _expansions(self) -> list[tuple[Any, Tensor, list[Tensor], Tensor]]:
        slots: Any = self.slots.items()
        return [
            (
                part,
                self._index(k),
                list(map(self._index, np.unravel_index(at, part.gain.shape))),
                part.gain.view(-1)[at],
            )
            for part, (at, k) in slots
        ]

    def _index(self, values: Iterable[int]) -> Tensor:
        return torch.as_tensor(np.asarray(values, np.int64), device=self._like.device)

    def _in(self, *places: Place) -> list[Term]:
        return [term for term in dict.fromkeys((*self.terms, *self.library.fixed)) if term.place in places]

    def _filled(self, module: Any, entries: dict[Term, _Entries]) -> Any:
        """Give a module's entries their gains, their fixed weights and their places in the vector."""
        shape, places, numbers = module.gain.shape, [], []
        gain, weight = np.zeros(shape), np.zeros(shape)
        for term, (own, gains) in entries.items():
            for k, (entry, value) in enumerate(zip(own, gains, strict=True)):
                gain[entry], weight[entry] = value, self.library.fixed.get(term, 0.0)
                if term in self.first:
                    places.append(entry)
                    numbers.append(self.first[term] + k)
        module.gain.copy_(torch.from_numpy(gain))
        module.weight.data.copy_(torch.from_numpy(weight))
        if places:
            self.slots[module] = np.ravel_multi_index(tuple(np.transpose(places)), shape), np.array(numbers)
        return module

    def _energy(self) -> Part:
        library, scales, n = self.library, self.library.scales, self.library.n
        state = scales.state.index_fill(0, self._index(library.knowledge.angles), torch.inf)
        floor = FLOOR * scales.energy * min(library.shares)
        bowl = Bowl(Affine(scales.centre, state), self._like.new_zeros(n + 1, n, 1), floor)
        self._filled(bowl, {t: ([(t.row, t.column, 0)], [library.unit(t)]) for t in self._in("bowl")})
        bounded = self._expansion("H", Energy, 1, 1)
        if bounded is None:
            return bowl
        # Bounded terms may have taken over the bowl's work, so a wall stands where they level off.
        shapes, shaped = library.energies, sorted({i for term in self._in("H") for i in term.shape.states})
        stiffness = torch.zeros_like(state)
        stiffness[shaped] = (scales.energy * state.new_tensor(library.shares) / state.square())[shaped]
        low, high = (shapes.centre + shapes.scale * edge for edge in (shapes.low, shapes.high))
        return EnergySum([bowl, bounded, Wall(low, high, stiffness)])

    def _expansion(self, place: Place, kind: type, rows: int, columns: int) -> Any:
        if not (terms := self._in(place)):
            return None
        basis, entries = self._basis(terms)
        return self._filled(kind(basis, self._like.new_zeros(basis.size, rows, columns)), entries)

    def _basis(self, terms: list[Term], before: int = 0) -> tuple[Any, dict[Term, _Entries]]:
        """Return the basis of terms in one place, and their entries, if `before` other functions lead."""
        shapes = self.library.shapes(terms[0].place)
        basis, functions = shapes.basis(term.shape for term in terms)
        norms = shapes.norms(functions)
        entries: dict[Term, _Entries] = {}
        for term in terms:
            column, unit = (
                self.columns[term.column] if term.place == "R" else term.column,
                self.library.unit(term),
            )
            own = [(before + k, term.row, column) for k in functions[term.shape]]
            entries[term] = own, [unit * norm for norm in norms[term.shape]]
        for ridges in (module for module in basis.modules() if isinstance(module, Ridges)):
            bends = dict.fromkeys(term.tuning for term in terms if term.shape.kind == "bend")
            turns = (TURN / shapes.scale).tolist()
            self._filled(ridges, {t: self._tuning_entries(t, k, turns) for k, t in enumerate(bends)})
        return basis, entries

    def _tuning_entries(self, tuning: Term, row: int, turns: list[float]) -> _Entries:
        gains = tuning_gains(tuning.shape, turns, knot=self.library.has_knot(tuning))
        return [(row, column) for column in gains], list(gains.values())

    def _readout(self) -> Readout:
        library, sensed, terms = self.library, self.library.sensed, self._in("sensor")
        # Unlike a power, this never levels off, so that a free position can be read anywhere.
        basis: Any = Affine(sensed.centre, sensed.scale)
        entries: dict[Term, _Entries] = {
            t: ([(t.column, t.row, 0)], [library.unit(t)]) for t in terms if t.shape == ONE
        }
        if shaped := [term for term in terms if term.shape != ONE]:
            other, more = self._basis(shaped, basis.size)
            basis, entries = Stack([basis, other]), entries | more
        return self._filled(Readout(basis, self._like.new_zeros(basis.size, library.c, 1)), entries)

    def _with_resistors(self, rest: Part, energy: Part) -> Part:
        if not (terms := self._in("resistor", "stage")):
            return rest
        library, n, base, entries = self.library, self.library.n, [], {}
        for k, term in enumerate(terms):
            knot, _, width, _, direction = term.shape.detail
            unit, flows = library.unit(term), library.scales.flow.tolist()
            base.append([*direction, knot, np.log(width), unit * (term.place == "stage")])
            entries[term.tuning] = self._tuning_entries(term.tuning, k, self._turns(term.shape))
            if term.place == "stage":
                fed = library.downstream(term.shape)
                entries[term] = [(k, i) for i in fed], [flows[i] / unit**2 for i in fed]
            else:
                entries[term] = [(k, n + 2)], [unit]
        table = self._like.new_tensor([[term.shape.detail[k] for term in terms] for k in (1, 3)])
        rows = self._like.new_tensor(base)
        return self._filled(Resistors(rest, energy, rows, torch.zeros_like(rows), table), entries)

    def _turns(self, shape: Shape) -> list[float]:
        """Return how far a weight of 1 turns a resistor toward each state's effort."""
        # Within one stage, a state's effort is about the inverse of its size.
        size = self.library.scales.state
        return (TURN * size * (size.new_tensor(shape.detail[4]) / size).norm()).tolist()
