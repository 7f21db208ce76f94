"""A term is a shape in one place of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, get_args

from torch import Tensor

from torchph.features.base import Features
from torchph.identification.terms.shapes import ONE, Shape
from torchph.model.part import Part

Place = Literal[
    "bowl", "H", "J", "R", "G", "map", "offset", "resistor", "stage", "sensor", "curve", "delay", "tuning"
]
PLACES: tuple[Place, ...] = get_args(Place)
# The column number of a term that would open a new column in the factor of R.
NEW = -1


class Term(NamedTuple):
    """A shape in the entry (row, column) of J, of G, of the factor of R, or of the bowl's Aᵀ.

    Row 0 of the bowl moves its minimum. Terms of H have no entry. Those of the input map, the outputs'
    offsets and the delay have the port as their row, and those of a sensor and its curve the reading. A
    sensor's constant multiplies the entry of (1, x, v) that its column names.

    A resistor is a loss of one effort. A stage is a resistor that is felt only by the stores downstream
    of that effort. A tuning holds the knot, the width and the direction of a bend, whose place is its row.
    """

    place: Place
    row: int = 0
    column: int = 0
    shape: Shape = ONE
    # Whether it continues a series of powers that the entry already has, and so is likely but small.
    follows: bool = False

    @property
    def is_store(self) -> bool:
        """Whether it is on the bowl's diagonal, which lets a state store energy."""
        return self.place == "bowl" and self.row == self.column + 1

    @property
    def squared(self) -> bool:
        """Whether it adds the square of its weight to the model."""
        return self.column == NEW or self.place == "resistor"

    @property
    def nonlinear(self) -> bool:
        return self.shape != ONE and self.place != "tuning"

    @property
    def is_law(self) -> bool:
        """Whether it is one of a rig's usual elements: a spring, a loss, an actuator or a sensor."""
        one_signal = self.place == "sensor" and (len(self.shape.states) == 1 or self.shape.kind == "bend")
        return one_signal or self.place in ("H", "resistor", "stage", "map", "curve", "delay")

    @property
    def is_one_sided_loss(self) -> bool:
        return self.place in ("R", "resistor") and self.shape.kind == "bend" and bool(self.shape.detail[1])

    @property
    def tuning(self) -> "Term":
        return Term("tuning", PLACES.index(self.place), 0, self.shape)


# Each term's weights, and the precision of their prior.
Table = dict[Term, tuple[Tensor, float]]


@dataclass(frozen=True)
class PriorKnowledge:
    """What the user fixed. `allowed` masks the entries of each unknown J, R and G that may be non-zero."""

    known: Mapping[str, Part] = field(default_factory=dict)
    allowed: Mapping[str, Tensor] = field(default_factory=dict)
    angles: Sequence[int] = ()
    features: Features | None = None
    # How many of the states, the first ones, a log measures.
    measured: int = 0
    with_y: bool = False

    def for_states(self, n: int) -> "PriorKnowledge":
        """A user who left the number of states open has masked nothing, so the masks grow to any number."""
        sizes = {role: (n, mask.shape[1] if role == "G" else n) for role, mask in self.allowed.items()}
        allowed = {
            role: own if len(own) == n else own.new_ones(sizes[role]) for role, own in self.allowed.items()
        }
        return replace(self, allowed=allowed)

    def lossless_in(self, states: Sequence[int]) -> "PriorKnowledge":
        """Return the knowledge that an unknown R is also zero in these rows and columns."""
        if "R" not in self.allowed:
            return self
        R = self.allowed["R"].clone()
        R[list(states)] = R[:, list(states)] = False
        return replace(self, allowed={**self.allowed, "R": R})

    @property
    def fixes_structure(self) -> bool:
        return bool(self.known or self.angles) or not all(mask.all() for mask in self.allowed.values())
