"""The term library gives terms their functions, their units and their prior cost."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchph.identification.terms.shapes import ONE, Shape, Shapes, tuned_count
from torchph.identification.terms.term import PLACES, Place, PriorKnowledge, Table, Term
from torchph.solvers.scales import Scales, typical_size

# How many more times the complexity penalty is charged for a term that is no law of one signal.
_UNUSUAL = 1.0
# Nats charged for a constant that the data has to support clearly.
_DOUBTFUL = {"map": 3.0, "delay": 6.0}


@dataclass(frozen=True)
class Layout:
    """What one start of a log's fit has settled in advance.

    Attributes:
        readouts: Typical values (N, c) of the sensors, before their curves.
        step: The time between rows.
        shares: The weight in H of each state's store. A store feels those of far greater weight, and does
            not act back on them. By default all are equal.
        fixed: Terms that are in the model with a given weight. One that is fitted too starts from it.
        abstract: Whether the states have no meaning of their own, so that no law favours one.
        integrator: A store that only integrates the commands. It has no loss, no coupling and no load.
        commands: The shapes of the input map, if the start was made from commands that had passed through it.
    """

    readouts: Tensor
    step: float
    shares: tuple[float, ...] = ()
    fixed: Mapping[Term, float] = field(default_factory=dict)
    abstract: bool = False
    integrator: int | None = None
    commands: Shapes | None = None


def reading_size(readouts: Tensor) -> Tensor:
    return typical_size(readouts - readouts.mean(0), fallback=readouts.abs().mean(0))


class TermLibrary:
    """The terms for states x (N, n) and commands u (N, m) typical of the data. Samples have no `layout`."""

    def __init__(
        self, knowledge: PriorKnowledge, scales: Scales, x: Tensor, u: Tensor, layout: Layout | None = None
    ) -> None:
        self.knowledge, self.scales, self.layout = knowledge.for_states(x.shape[1]), scales, layout
        self.tuned = tuned = layout is not None
        s = layout.readouts if layout else x[:, :0]
        self.n, self.m, self.c = x.shape[1], u.shape[1], s.shape[1]
        self.hidden = self.n - knowledge.measured if layout else 0
        self.shares = layout.shares if layout and layout.shares else (1.0,) * self.n
        self.fixed, self.abstract = (layout.fixed, layout.abstract) if layout else ({}, False)
        self.integrator = layout.integrator if layout else None
        # The commands at which the ports get no input.
        self.operating_point = -scales.input * u.new_tensor(
            [self.fixed.get(Term("map", j), 0.0) for j in range(self.m)]
        )
        angles, features = knowledge.angles, knowledge.features
        self.matrices = Shapes(x, angles=angles, features=features, tuned=tuned)
        self.energies = Shapes(x, angles=angles, features=features, tuned=tuned, slopes=True)
        self.u, given = u, layout and layout.commands
        self.commands = given or (Shapes(u, tuned=tuned, open_ended=True) if self.m else self.matrices)
        self.sensed = self.readouts = self.matrices
        if self.c:
            xv = torch.cat([x, u - self.operating_point], 1)
            self.sensed = Shapes(xv, angles=angles, tuned=True, open_ended=True)
            self.readouts = Shapes(s, tuned=True, open_ended=True)
        self.reading_size = reading_size(s)
        self._kept: set[Term] = set()
        # The last model that was built. A trial often has the same terms as the one before it.
        self.last_built: Any = None
        self._units = self._constant_units()

    def covering(self, x: Tensor, u: Tensor) -> "TermLibrary":
        """Return the same terms, which now level off only well beyond these states and commands too."""
        wider = copy.copy(self)
        wider.matrices, wider.energies = self.matrices.covering(x), self.energies.covering(x)
        if self.c:
            wider.sensed = self.sensed.covering(torch.cat([x, u - self.operating_point], 1))
        return wider

    def shapes(self, place: Place) -> Shapes:
        special = {"H": self.energies, "map": self.commands, "sensor": self.sensed, "curve": self.readouts}
        return special.get(place, self.matrices)

    def size(self, term: Term) -> int:
        if term.place == "tuning":
            return tuned_count(term.shape, knot=self.has_knot(term))
        if term.place == "stage":
            return len(self.downstream(term.shape))
        return self.shapes(term.place).size(term.shape)

    @staticmethod
    def has_knot(tuning: Term) -> bool:
        """A power of an effort is centred where the effort vanishes."""
        return bool(tuning.shape.detail[1]) or PLACES[tuning.row] not in ("resistor", "stage")

    def downstream(self, shape: Shape) -> list[int]:
        """Return the states that feel the shape's states, and do not act back."""
        return [i for i, share in enumerate(self.shares) if share < self.shares[shape.states[0]]]

    def unit(self, term: Term) -> float:
        """Return the size, in the user's units, of an entry of order one."""
        place, row, column, shape, _ = term
        if place in ("bowl", "H"):
            energy = self.scales.energy * min(self.shares[i] for i in shape.states or [column])
            return energy**0.5 if place == "bowl" else energy
        if place == "resistor":
            return (
                math.hypot(*(w / flow for w, flow in zip(shape.detail[4], self._flows, strict=True))) ** -0.5
            )
        if place == "stage":
            # It then loads the stores upstream as little as those downstream act back on it.
            levels = self.shares[shape.states[0]] * max(self.shares[i] for i in self.downstream(shape))
            return (self.scales.energy * levels**0.5 * float(self.scales.rate.mean())) ** 0.5
        unit = self._units[place][row]
        return unit[column] if place in ("J", "G") else unit

    def gain(self, term: Term) -> float:
        """Return the coefficient that a weight of 1 gives a term of one function."""
        if term.place == "stage":
            return 1.0
        norm = 1.0 if term.place == "resistor" else self.shapes(term.place).norms([term.shape])[term.shape][0]
        return self.unit(term) * norm

    def fix(self, term: Term, weight: float) -> None:
        self.fixed = {**self.fixed, term: weight}

    def keep(self, terms: Iterable[Term]) -> None:
        """Make terms permanent."""
        self._kept |= set(terms)

    def read_states(self, channels: int) -> dict[int, int]:
        """Return the channel of each state that a sensor reads as it is. Sensors come last."""
        return {
            t.column - 1: channels - self.c + t.row for t in self.fixed if t.place == "sensor" and t.column
        }

    def leaks(self, term: Term) -> bool:
        """Whether the term would let an integrator do anything but integrate the commands.

        A tie to other states through H counts too. A log sees such a store's range once, and just beyond it
        the tie would throw the others far off.
        """
        if self.integrator is None:
            return False
        touched: dict[str, tuple[int, ...]] = {
            "J": (term.row, term.column),
            "R": (term.row,),
            "resistor": term.shape.states,
            "H": term.shape.states,
        }
        touched["G"] = (term.row,) * term.nonlinear
        return term.place == "map" or self.integrator in touched.get(term.place, ())

    def permanent(self, term: Term) -> bool:
        """Whether the term cannot be dropped on its own. Only a log can show that a state stores nothing."""
        if self.layout is None:
            return term.is_store
        return term.place == "tuning" or term in self._kept

    def cost(self, term: Term) -> float:
        """Return how unlikely the term is beforehand, in nats."""
        if term.is_store or term.place == "tuning":
            return 0.0
        if term.shape == ONE:
            return _DOUBTFUL.get(term.place, math.log(2 + self.n / 2))
        if term.follows:
            return 1.5
        entry = {"H": 0.5, "map": 4.0, "resistor": 0.0, "curve": 0.5}.get(term.place, 1 + math.log(self.n))
        return entry + self.shapes(term.place).cost(term.shape)

    def complexity(self, term: Term) -> float:
        """Return how many times a log's complexity penalty is charged for the term."""
        if not term.nonlinear and term.place != "delay":
            return 0.0
        return 1 + math.log(self.size(term)) + _UNUSUAL * (self.tuned and not term.is_law)

    def precision_limits(self, term: Term) -> tuple[float, float]:
        """A single weight is never shrunk to nothing: it is either worth its place or dropped."""
        if term.place == "tuning":
            return 1.0, 1.0
        return 1e-6, 1e14 if self.size(term) > 1 or term.follows else 1.0 if term.shape == ONE else 25.0

    def completed(self, table: Table) -> Table:
        """Return the table with a tuning for each bend that it has, and for no other."""
        needed = [
            term.tuning for term in table if self.tuned and term.nonlinear and term.shape.kind == "bend"
        ]
        kept = {term: row for term, row in table.items() if term.place != "tuning" or term in needed}
        fresh = (term for term in needed if term not in kept)
        return kept | {term: (self.scales.state.new_zeros(self.size(term)), 1.0) for term in fresh}

    def _constant_units(self) -> dict[Place, list]:
        scales, shares = self.scales, self.scales.state.new_tensor(self.shares)
        self._flows = scales.flow.tolist()
        one_way = scales.flow[:, None] * scales.state / (scales.energy * shares)
        J = torch.where(shares[:, None] < shares, one_way, one_way.mT)
        return {
            "J": torch.where(shares[:, None] == shares, scales.J_gain / shares, J).tolist(),
            "G": scales.G_gain.tolist(),
            "R": (scales.R_gain / shares.sqrt()).tolist(),
            "map": scales.input.tolist(),
            "offset": scales.output.tolist(),
            "sensor": self.reading_size.tolist(),
            "curve": self.reading_size.tolist(),
            "delay": [self.layout.step if self.layout else 0.0] * self.m,
        }
