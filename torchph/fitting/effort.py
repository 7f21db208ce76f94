"""A measure of a search's work that is the same on every machine, so that limits keep it repeatable."""

from collections.abc import Callable
from dataclasses import dataclass

from torchph.model import PortHamiltonian
from torchph.model.learned import Expansion

# One call of a model costs about as much as this many more states in its batch.
_CALL = 1000
# The number of basis functions that about doubles the cost of a linear model.
_FUNCTIONS = 40


@dataclass
class Effort:
    """Counts work in evaluations of a small model at one state, each about a microsecond.

    `pause` is called whenever work is counted, and may raise to stop the search.
    """

    spent: float = 0.0
    limit: float = float("inf")
    grace: float = 0.0
    pause: Callable[[], None] = lambda: None

    @property
    def exhausted(self) -> bool:
        return self.spent > self.limit

    @property
    def overdrawn(self) -> bool:
        """Whether even the round that is under way should end."""
        return self.spent > self.limit + self.grace

    def allow(self, more: float, grace: float = 0.0) -> None:
        self.limit, self.grace = self.spent + more, grace

    def add(self, work: float) -> None:
        # Whole numbers add up alike in any order, and threads may add to one effort.
        self.spent += round(work) + _CALL
        self.pause()

    def evaluate(self, model: PortHamiltonian, states: int, *, calls: int = 1) -> None:
        functions = sum(part.basis.size for part in model.modules() if isinstance(part, Expansion))
        self.spent += calls * (states + _CALL) * (0.7 + functions / _FUNCTIONS)
