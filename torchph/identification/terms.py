"""A model as a list of terms, each a shape in one entry of one part."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchph.features.base import Features
from torchph.features.terms import Affine
from torchph.identification.shapes import ONE, Shape, Shapes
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
from torchph.solvers.jacobian import FreeWeights, Sensitivity
from torchph.solvers.linear_start import FLOOR
from torchph.solvers.scales import Scales

Place = Literal["bowl", "H", "J", "R", "G", "map", "offset"]
_PLACES: tuple[Place, ...] = ("bowl", "H", "J", "R", "G", "map", "offset")


class Term(NamedTuple):
    """A shape in the entry (row, column) of J, of G, of the factor of R, or of the bowl's Aᵀ.

    Row 0 of the bowl moves its minimum. Terms of H have no entry, and those of the input map and of
    the outputs' offsets have the port as their row.
    """

    place: Place
    row: int = 0
    column: int = 0
    shape: Shape = ONE
    # Whether it continues a series of powers that the entry already has, and so is likely but small.
    follows: bool = False

    @property
    def permanent(self) -> bool:
        """The bowl's diagonal stays, so that every state can store energy."""
        return self.place == "bowl" and self.row == self.column + 1


@dataclass(frozen=True)
class Brief:
    """What the user fixed. `allowed` masks the entries of each unknown J, R and G that may be non-zero."""

    known: Mapping[str, Part] = field(default_factory=dict)
    allowed: Mapping[str, Tensor] = field(default_factory=dict)
    angles: Sequence[int] = ()
    features: Features | None = None
    hidden: int = 0
    with_y: bool = False


class Vocabulary:
    """Gives terms their meaning, for states x (N, n) and commands u (N, m) typical of the data."""

    def __init__(self, brief: Brief, scales: Scales, x: Tensor, u: Tensor) -> None:
        self.brief, self.scales = brief, scales
        self.n, self.m = x.shape[1], u.shape[1]
        self.matrices = Shapes(x, angles=brief.angles, features=brief.features)
        self.energies = Shapes(x, angles=brief.angles, features=brief.features, slopes=True)
        self.commands = Shapes(u, angles=(), features=None) if self.m else self.matrices
        self._units: dict[Place, Any] = {
            "J": scales.J_gain.tolist(),
            "G": scales.G_gain.tolist(),
            "R": scales.R_gain.tolist(),
            "map": scales.input.tolist(),
            "offset": scales.output.tolist(),
        }

    def shapes(self, place: Place) -> Shapes:
        return self.energies if place == "H" else self.commands if place == "map" else self.matrices

    def size(self, term: Term) -> int:
        return self.shapes(term.place).size(term.shape)

    def unit(self, term: Term) -> float:
        """Return the size, in the user's units, of an entry of order one."""
        if term.place in ("bowl", "H"):
            return self.scales.energy ** (0.5 if term.place == "bowl" else 1)
        unit = self._units[term.place][term.row]
        return unit[term.column] if term.place in ("J", "G") else unit

    def cost(self, term: Term) -> float:
        """Return how unlikely the term is beforehand, in nats."""
        if term.shape == ONE:
            return 0.0 if term.permanent else 3.0 if term.place == "map" else math.log(2 + self.n / 2)
        if term.follows:
            return 1.5
        entry = {"H": 0.5, "map": 4.0}.get(term.place, 1 + math.log(self.n))
        return entry + self.shapes(term.place).cost(term.shape)


class Assembly:
    """The model for a list of terms. Its weights are one vector, in the order of the terms."""

    def __init__(self, vocabulary: Vocabulary, terms: Sequence[Term]) -> None:
        self.vocabulary, self.terms = vocabulary, tuple(terms)
        self.sizes = [vocabulary.size(term) for term in self.terms]
        self._like = vocabulary.scales.state
        self._keys: dict[Term, list[tuple[int, ...]]] = {}
        known, n, m = vocabulary.brief.known, vocabulary.n, vocabulary.m
        # Columns of the factor of R keep their numbers as others come and go, so they are packed here.
        self.columns = {c: k for k, c in enumerate(sorted({t.column for t in terms if t.place == "R"}))}
        parts: dict[str, Part | None] = {
            "H": None if "H" in known else self._energy(),
            "J": self._expansion("J", Interconnection, n, n),
            "R": self._expansion("R", Dissipation, n, len(self.columns)),
            "G": self._expansion("G", InputMatrix, n, m),
        }
        for role, part in parts.items():
            zero = self._like.new_zeros(n, m if role == "G" else n)
            parts[role] = known.get(role) or part or ConstantMatrix(zero)
        self.model = PortHamiltonian(n, m, **parts)  # type: ignore[arg-type]
        self.model.input_map = self._expansion("map", InputMap, m, 1)
        self.free = FreeWeights(self.model)
        self._ports = [term.row for term in self.terms if term.place == "offset"]
        self._keys |= {term: [(len(_PLACES), term.row)] for term in self.terms if term.place == "offset"}
        self._ports.sort()
        keys = [key for term in self.terms for key in self._keys[term]]
        # `order` takes the vector to the order of the free weights followed by the offsets.
        self.order = self._index(sorted(range(len(keys)), key=keys.__getitem__))
        self._back = self.order.argsort()
        self.owner = self._index(range(len(self.terms))).repeat_interleave(self._index(self.sizes))

    def set(self, vector: Tensor) -> None:
        ordered = vector[self.order]
        self.free.set(ordered[: self.free.size])
        if self._ports:
            unit = self.vocabulary.scales.output[self._ports]
            self.model.output_offset[self._ports] = ordered[self.free.size :] * unit

    def jacobian(self, at: Sensitivity) -> Tensor:
        """Return how (dx, measured y) moves with the vector, shaped (N, n + m, size)."""
        columns = self.free.jacobian(at)
        if self._ports:
            unit = self.vocabulary.scales.output[self._ports]
            columns = torch.cat([columns, at.output_offset(self._index(self._ports)) * unit], -1)
        return columns[..., self._back]

    def curvature(self, vector: Tensor, gradient: Tensor) -> Tensor:
        free = self.order[: self.free.size]
        return torch.zeros_like(vector).index_put((free,), self.free.curvature(vector[free], gradient[free]))

    def pins(self, vector: Tensor) -> Tensor:
        """Return rows (g, size) that measure the relative change of each scale that the data leaves free."""
        brief, n = self.vocabulary.brief, self.vocabulary.n
        hidden = () if brief.known else range(n - brief.hidden, n)
        member = [[term.permanent and term.column == i for term in self.terms] for i in hidden]
        if not brief.with_y and not any(role in brief.known for role in "HJR"):
            # H's own scale is held through J or R, since new terms of H could make up for its bowl.
            constant = [term.place if term.shape == ONE else None for term in self.terms]
            member.append([place == ("J" if "J" in constant else "R") for place in constant])
        rows = vector.new_tensor(member).reshape(len(member), len(self.terms))[:, self.owner] * vector
        return rows / rows.square().sum(1, keepdim=True).clamp_min(1e-4)

    def _index(self, values: Iterable[int]) -> Tensor:
        return torch.tensor(list(values), dtype=torch.long, device=self._like.device)

    def _energy(self) -> Part:
        scales, n = self.vocabulary.scales, self.vocabulary.n
        angles = list(self.vocabulary.brief.angles)
        gain = self._like.new_zeros(n + 1, n, 1)
        terms = [term for term in self.terms if term.place == "bowl"]
        gain[[term.row for term in terms], [term.column for term in terms]] = scales.energy**0.5
        self._keys |= {term: [(0, term.row, term.column)] for term in terms}
        state = scales.state.index_fill(0, self._index(angles), torch.inf)
        bowl = Bowl(Affine(scales.centre, state), gain, FLOOR * scales.energy)
        bounded = self._expansion("H", Energy, 1, 1)
        if bounded is None:
            return bowl
        # Bounded terms may have taken over the bowl's work, so a wall stands where they level off.
        shapes = self.vocabulary.energies
        shaped = sorted({i for term in self.terms if term.place == "H" for i in term.shape.states})
        stiffness = torch.zeros_like(state)
        stiffness[shaped] = scales.energy / state[shaped].square()
        low, high = (shapes.centre + shapes.scale * edge for edge in (shapes.low, shapes.high))
        return EnergySum([bowl, bounded, Wall(low, high, stiffness)])

    def _expansion(self, place: Place, kind: type, rows: int, columns: int) -> Any:
        terms = [term for term in self.terms if term.place == place]
        if not terms:
            return None
        shapes = self.vocabulary.shapes(place)
        basis, functions = shapes.basis(term.shape for term in terms)
        norms = shapes.norms(functions)
        entries, gains = [], []
        for term in terms:
            column = self.columns[term.column] if place == "R" else term.column
            own = [(k, term.row, column) for k in functions[term.shape]]
            self._keys[term] = [(_PLACES.index(place), *entry) for entry in own]
            entries += own
            gains += [self.vocabulary.unit(term) * norm for norm in norms[term.shape]]
        gain = self._like.new_zeros(basis.size, rows, columns)
        gain[tuple(zip(*entries, strict=True))] = self._like.new_tensor(gains)
        return kind(basis, gain)
