"""The terms that could join a model next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.shapes import ONE, Shape, Shapes
from torchph.identification.terms.term import NEW, Place, Term

# With more states than this, only pairs that already meet in some term are offered the richer shapes.
_FEW_STATES = 4
POWERS, BENDS, KERNELS = 1, 2, 3


@dataclass(frozen=True)
class Scope:
    """What a search may add: constants, and shapes up to the `rung` of POWERS, BENDS or KERNELS."""

    rung: int
    input_map: bool = False
    offsets: bool = False
    # Whether to offer only the next powers of the series that the model has.
    series: bool = False
    # Whether J, R, G and the sensors may gain nothing but constants.
    laws_only: bool = False
    # Whether a loss may act on one side of a knot alone.
    one_sided_losses: bool = True
    # Whether a sensor may read the commands.
    feedthrough: bool = True
    # If any are named, nothing is offered for other places.
    places: tuple[Place, ...] = ()


def candidates(
    library: TermLibrary, terms: Sequence[Term], scope: Scope, more: Sequence[Term] = ()
) -> list[Term]:
    """Return the terms on offer, with `more`, leaving out those that the model has."""
    found = [*more]
    if not scope.places or {"J", "R", "G"} & set(scope.places):
        found += _matrix_terms(library, terms, scope)
    if "H" not in library.knowledge.known and (not scope.places or "H" in scope.places):
        found += _energy_terms(library, terms, scope.rung)
    for port in range(library.m):
        found += [Term("offset", port)] * scope.offsets
        if scope.input_map:
            found.append(Term("map", port))
            found += _curve_terms(
                library.commands, terms, "map", port, scope.rung if library.tuned else KERNELS
            )
            # A flow that carries heat or matter gives the product of two commands.
            products = library.commands.powers(2, 2) if library.tuned else []
            found += [Term("map", port, 0, shape) for shape in products if port in shape.states]
    for reading in range(library.c):
        found += _curve_terms(library.readouts, terms, "curve", reading, scope.rung)
        own = _sensor_terms(
            library, terms, reading, POWERS if scope.laws_only and not library.abstract else scope.rung
        )
        found += [t for t in own if scope.feedthrough or max(t.column - 1, -1, *t.shape.states) < library.n]
    present = {term[:4] for term in (*terms, *(fixed for fixed in library.fixed if fixed.place != "map"))}
    series = {_step(term, k) for term in terms for k in (1, 2)} - {None}
    return [
        term._replace(follows=True) if follows else term
        for term in dict.fromkeys(found)
        if term[:4] not in present
        and not library.leaks(term)
        and (scope.one_sided_losses or not term.is_one_sided_loss)
        and (not scope.places or term.place in scope.places)
        for follows in [bool(series) and _step(term, 0) in series]
        if follows or not scope.series
    ]


def _curve_terms(shapes: Shapes, terms: Sequence[Term], place: Place, row: int, rung: int) -> list[Term]:
    """Return the terms of a curve from one signal to itself."""
    # A high power fits a limit about as well as a bend that is tuned, and strays far beyond it.
    offered = [shape for degree in range(2, 4 if shapes.tuned else 6) for shape in shapes.powers(degree, 1)]
    offered += _rich(shapes, [row], [], rung)
    offered += [
        shape for shape in _near(shapes, terms, place, row, 0) if not shapes.tuned or shape.kind != "power"
    ]
    return [Term(place, row, 0, shape) for shape in offered if shape.states == (row,)]


def _sensor_terms(library: TermLibrary, terms: Sequence[Term], reading: int, rung: int) -> list[Term]:
    shapes, width = library.sensed, library.n + library.m
    found = [Term("sensor", reading, k) for k in range(1 + width) if k - 1 not in library.knowledge.angles]
    if rung < BENDS or width > 3 * _FEW_STATES:
        return found
    offered = shapes.powers(2, 1) + shapes.powers(3, 1) + shapes.powers(2, 2)
    offered += _rich(shapes, range(library.n), [], rung) + _near(shapes, terms, "sensor", reading, 0)
    return found + [Term("sensor", reading, 0, shape) for shape in offered]


def _step(term: Term, more: int) -> tuple | None:
    """Name the power of one variable that is `more` degrees above the term's, in the same entry."""
    factors: Sequence[int] = (
        term.shape.detail[0] if term.shape.kind == "power" and len(term.shape.detail) == 1 else ()
    )
    return (*term[:3], factors[0], len(factors) + more) if len(set(factors)) == 1 else None


def _energy_terms(library: TermLibrary, terms: Sequence[Term], rung: int) -> list[Term]:
    n, angles, shapes = library.n, library.knowledge.angles, library.energies
    plain = [i for i in range(n) if i not in angles]
    found = [Term("bowl", row, c) for c in plain for row in (0, *(i + 1 for i in plain if i > c))]
    offered = [shape for shape in shapes.powers(1, 1) if shape.states[0] in angles]
    coupled = [(t.column, t.row - 1) for t in terms if t.place == "bowl" and t.row > t.column + 1]
    pairs = _pairs(n, coupled + [t.shape.states for t in terms if t.place == "H"])
    offered += [s for degree in range(1, 7) for s in shapes.powers(degree, 1)] + shapes.powers(2, 2)
    offered += [s for d in (3, 4) for s in shapes.powers(d, 2) if n <= 8 or s.states in pairs]
    offered += [shapes.forms(degree, pair) for pair in pairs for degree in (3, 4)]
    offered += [
        s for s in _near(shapes, terms, "H", 0, 0) if n <= 8 or len(s.states) < 2 or s.states in pairs
    ]
    offered += _rich(shapes, range(n), pairs, rung)
    found += [Term("H", 0, 0, shape) for shape in offered if shape.detail]
    if len(set(library.shares)) == 1:
        return found
    # No store reaches across stages.
    spans = ((term.column, term.row - 1) if term.row else term.shape.states for term in found)
    return [t for t, span in zip(found, spans, strict=True) if len({library.shares[i] for i in span}) < 2]


def _matrix_terms(library: TermLibrary, terms: Sequence[Term], scope: Scope) -> Iterator[Term]:
    n, shapes = library.n, library.matrices
    simple = [ONE]
    if scope.laws_only:
        yield from (Term(*entry) for entry in _entries(library, terms))
        return
    simple += shapes.powers(1, 1) + shapes.powers(2, 1) + (shapes.powers(2, 2) if n <= 6 else [])
    filled = {(term.place, term.row, term.column) for term in terms}
    for place, row, column in _entries(library, terms):
        offered = simple + _near(shapes, terms, place, row, column)
        if scope.rung > POWERS and (n <= _FEW_STATES or (place, row, column) in filled or column == NEW):
            here = [t.shape.states for t in terms if (t.place, t.row, t.column) == (place, row, column)]
            seen = sorted({i for states in here for i in states})
            states = range(n) if n <= 8 else sorted({*seen, row, *([column] if place == "J" else [])})
            offered += _rich(shapes, states, list(combinations(range(n) if n <= 3 else seen, 2)), scope.rung)
        for shape in offered:
            # A new column adds the square of its shape, which is linear in one weight only.
            if column != NEW or (shape.kind != "kernel" and shapes.size(shape) == 1):
                yield Term(place, row, column, shape)


def _entries(library: TermLibrary, terms: Sequence[Term]) -> Iterator[tuple[Place, int, int]]:
    allowed = library.knowledge.allowed
    if "J" in allowed:
        yield from (("J", a, b) for a, b in allowed["J"].triu(1).nonzero().tolist())
    if "G" in allowed:
        yield from (("G", a, b) for a, b in allowed["G"].nonzero().tolist())
    if "R" in allowed:
        free = allowed["R"].tolist()
        lossy = [a for a in range(library.n) if free[a][a]]
        yield from (("R", a, NEW) for a in lossy)
        for column in sorted({term.column for term in terms if term.place == "R"}):
            # A column couples every two of its rows in R.
            rows = {term.row for term in terms if term.place == "R" and term.column == column}
            alike = (a for a in lossy if library.shares[a] == library.shares[min(rows)])
            yield from (("R", a, column) for a in alike if all(free[a][b] for b in rows))


def _near(shapes: Shapes, terms: Sequence[Term], place: Place, row: int, column: int) -> list[Shape]:
    def here(term: Term) -> bool:
        return (term.place, term.row) == (place, row) and column in (term.column, NEW) and term.shape != ONE

    return [shape for term in terms if here(term) for shape in shapes.near(term.shape)]


def _pairs(n: int, met: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    groups = [tuple(range(n))] if n <= _FEW_STATES else met
    return sorted({pair for group in groups for pair in combinations(group, 2)})


def _rich(shapes: Shapes, states: Sequence[int], pairs: Sequence[tuple[int, ...]], rung: int) -> list[Shape]:
    # On a log, a kernel of several among many states is slow to try, and seldom beats a law of one signal.
    pairs = () if shapes.tuned and shapes.n > 2 else pairs
    groups = [*((i,) for i in states), *pairs]
    if 2 < shapes.n <= _FEW_STATES and len(pairs) > 2:
        groups.append(tuple(range(shapes.n)))
    kernels = [shape for group in groups if rung >= KERNELS for shape in shapes.kernels(group)]
    return kernels + [shape for i in states if rung >= BENDS for shape in shapes.bends(i)]
