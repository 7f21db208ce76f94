"""A measure of a search's work that is the same on every machine, so that limits keep it repeatable."""

from dataclasses import dataclass

from torchph.model import PortHamiltonian
from torchph.model.learned import Expansion

# One call of a model costs about as much as this many more states in its batch.
_CALL = 1000
# The number of basis functions that about doubles the cost of a linear model.
_FUNCTIONS = 40


@dataclass
class Effort:
    """Counts work in evaluations of a small model at one state, each about a microsecond."""

    spent: float = 0.0
    limit: float = float("inf")

    @property
    def exhausted(self) -> bool:
        return self.spent > self.limit

    def allow(self, more: float) -> None:
        self.limit = self.spent + more

    def add(self, work: float) -> None:
        self.spent += work + _CALL

    def evaluate(self, model: PortHamiltonian, states: int, *, calls: int = 1) -> None:
        functions = sum(part.basis.size for part in model.modules() if isinstance(part, Expansion))
        self.spent += calls * (states + _CALL) * (0.7 + functions / _FUNCTIONS)
