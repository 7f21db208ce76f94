"""How much effort a log's search may take."""

from collections.abc import Sequence
from typing import NamedTuple

from torchph.cleaning.records import Record
from torchph.identification.logs.problem import Problem

# The effort of a search on 2,000 rows: if the order is to be found, and if it is given.
_BUDGET, _GIVEN_BUDGET = 2e7, 5.5e6
# The effort for the linear model's terms.
RIVAL_BUDGET = 1.3e6
# From this effort on, a further finalist and a second refinement can be afforded.
_AMPLE = 4e7
# The refinement's share: out of a small budget, and beyond an ample one.
_WITHIN, _BEYOND = 0.1, 0.2


class Budget(NamedTuple):
    """The effort of the race, and of each refinement after it."""

    race: float
    refinement: float
    ample: bool


def budget_for(problem: Problem, records: Sequence[Record]) -> Budget:
    """The `records` are the whole log. A model whose order was given is not refined."""
    if (order := problem.order) is not None:
        total = _GIVEN_BUDGET * max(problem.rows / 2000, 1) ** 0.5 * max(order / 2, 1) ** 1.5
        return Budget(total, 0.0, total > _AMPLE)
    rows = sum(map(len, records)) * records[0].factor
    total = _BUDGET * min(max(problem.rows / 2000, (rows / 2000) ** 0.4, 0.6), 4)
    if total > _AMPLE:
        return Budget(total, _BEYOND * total, True)
    return Budget(total - _WITHIN * total, _WITHIN * total, False)
