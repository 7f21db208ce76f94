"""General starts, which foresee nothing: random modes, with random ridge functions in each part."""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np
import torch

from torchph.identification.linear.modal import Modal
from torchph.identification.problem import Problem, Start
from torchph.identification.starts.structures import modal_start
from torchph.identification.terms.shapes import Shape, Shapes
from torchph.identification.terms.term import Place, Term

# The numbers of states that are tried in turn.
_ORDERS = (2, 3, 4, 2, 3, 6)


def kernel_starts(problem: Problem, like: Modal) -> Iterator[Start]:
    """Yield random models. They take only their delays and their hold from the linear one."""
    rng, grid = np.random.default_rng(0), like.grid
    wiring = like.wiring._replace(folds=0 * like.wiring.folds)
    for order in islice(cycle([problem.order]), len(_ORDERS)) if problem.order else _ORDERS:
        modes = Modal.random(grid, rng, order, problem.pace, wiring).driven()
        yield with_ridges(problem, modal_start(problem, modes), rng)


def with_ridges(problem: Problem, start: Start, rng: np.random.Generator) -> Start:
    """Return the start with soft ramps in H, J, R, G, the input map and the sensors, all of them small."""
    library, n = start.library, start.library.n

    def ramp(place: Place, among: range, power: float = 1.0) -> Shape:
        shapes: Shapes = library.shapes(place)
        direction = torch.zeros(shapes.n, dtype=torch.float64)
        direction[among] = torch.from_numpy(rng.normal(size=len(among)))
        direction /= (shapes.z @ direction).std().clamp_min(1e-9)
        knot = float((shapes.z @ direction).quantile(rng.uniform(0.2, 0.8)))
        if place == "resistor":
            # An effort is about the energy over the size of its state.
            direction *= library.scales.state / library.scales.energy
        detail = knot, float(rng.choice([-1, 1])), 0.5, power, tuple(direction.tolist())
        return Shape("bend", tuple(among), detail)

    terms = [Term("H", 0, 0, ramp("H", range(n), 2.0))]
    terms += [Term("resistor", 0, 0, ramp("resistor", range(n))) for _ in range(2)]
    coupling, feed = ramp("J", range(n)), ramp("G", range(n))
    terms += [Term("J", i, i + 1, coupling) for i in range(n - 1)]
    terms += [Term("G", i, j, feed) for i, j in np.ndindex(n, library.m)]
    for j in range(library.m * (problem.input_map is not False)):
        terms.append(Term("map", j, 0, ramp("map", range(j, j + 1))))
    for _ in range(2 * bool(library.c)):
        shared = ramp("sensor", range(n + library.m * (problem.horizon is None)))
        terms += [Term("sensor", row, 0, shared) for row in range(library.c)]
    weights = {t: 0.3 if t.squared else 0.03 * rng.normal() for t in terms}
    table = {term: (torch.tensor([weight], dtype=torch.float64), 1.0) for term, weight in weights.items()}
    return start._replace(name="random ridge functions", table=start.table | table)
