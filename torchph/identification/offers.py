"""The terms that could join a model next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from torchph.identification.shapes import ONE, Shape, Shapes
from torchph.identification.terms import Place, Term, Vocabulary

# The column number of a term that would open a new column in the factor of R.
NEW = -1
# With more states than this, only pairs that already meet in some term are offered the richer shapes.
_FEW_STATES = 4


@dataclass(frozen=True)
class Scope:
    """What a search may add: constants and powers (rung 1), or any shape (rung 2)."""

    rung: int
    input_map: bool = False
    offsets: bool = False
    # Whether to offer only the next powers of the series that the model has.
    series: bool = False


def offers(vocabulary: Vocabulary, terms: Sequence[Term], scope: Scope) -> list[Term]:
    """Return the terms on offer, leaving out those that the model has."""
    found = [*_matrix_terms(vocabulary, terms, scope)]
    if "H" not in vocabulary.brief.known:
        found += _energy_terms(vocabulary, terms, scope.rung)
    for port in range(vocabulary.m):
        if scope.offsets:
            found.append(Term("offset", port))
        if scope.input_map:
            commands = vocabulary.commands
            shapes = [ONE, *(s for d in range(2, 6) for s in commands.powers(d, 1) if s.states == (port,))]
            shapes += commands.kernels((port,)) + commands.bends(port)
            shapes += [s for s in _near(commands, terms, "map", port, 0) if s.states == (port,)]
            found += [Term("map", port, 0, shape) for shape in shapes]
    present = {term[:4] for term in terms}
    series = {_step(term, k) for term in terms for k in (1, 2)} - {None}
    return [
        term._replace(follows=_step(term, 0) in series)
        for term in dict.fromkeys(found)
        if term[:4] not in present and (not scope.series or _step(term, 0) in series)
    ]


def _step(term: Term, more: int) -> tuple | None:
    """Name the power of one variable that is `more` degrees above the term's, in the same entry."""
    factors: Sequence[int] = (
        term.shape.detail[0] if term.shape.kind == "power" and len(term.shape.detail) == 1 else ()
    )
    return (*term[:3], factors[0], len(factors) + more) if len(set(factors)) == 1 else None


def _energy_terms(vocabulary: Vocabulary, terms: Sequence[Term], rung: int) -> list[Term]:
    n, angles, shapes = vocabulary.n, vocabulary.brief.angles, vocabulary.energies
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
    if rung > 1:
        offered += _rich(shapes, range(n), pairs)
    return found + [Term("H", 0, 0, shape) for shape in offered if shape.detail]


def _matrix_terms(vocabulary: Vocabulary, terms: Sequence[Term], scope: Scope) -> Iterator[Term]:
    n, shapes = vocabulary.n, vocabulary.matrices
    simple = [ONE]
    simple += shapes.powers(1, 1) + shapes.powers(2, 1) + (shapes.powers(2, 2) if n <= 6 else [])
    filled = {(term.place, term.row, term.column) for term in terms}
    for place, row, column in _entries(vocabulary, terms):
        offered = simple + _near(shapes, terms, place, row, column)
        if scope.rung > 1 and (n <= _FEW_STATES or (place, row, column) in filled or column == NEW):
            here = [t.shape.states for t in terms if (t.place, t.row, t.column) == (place, row, column)]
            seen = sorted({i for states in here for i in states})
            states = range(n) if n <= 8 else sorted({*seen, row, *([column] if place == "J" else [])})
            offered += _rich(shapes, states, list(combinations(range(n) if n <= 3 else seen, 2)))
        for shape in offered:
            # A new column adds the square of its shape, which is linear in one weight only.
            if column != NEW or (shape.kind != "kernel" and shapes.size(shape) == 1):
                yield Term(place, row, column, shape)


def _entries(vocabulary: Vocabulary, terms: Sequence[Term]) -> Iterator[tuple[Place, int, int]]:
    allowed = vocabulary.brief.allowed
    if "J" in allowed:
        yield from (("J", a, b) for a, b in allowed["J"].triu(1).nonzero().tolist())
    if "G" in allowed:
        yield from (("G", a, b) for a, b in allowed["G"].nonzero().tolist())
    if "R" in allowed:
        free = allowed["R"].tolist()
        lossy = [a for a in range(vocabulary.n) if free[a][a]]
        yield from (("R", a, NEW) for a in lossy)
        for column in sorted({term.column for term in terms if term.place == "R"}):
            # A column couples every two of its rows in R.
            rows = {term.row for term in terms if term.place == "R" and term.column == column}
            yield from (("R", a, column) for a in lossy if all(free[a][b] for b in rows))


def _near(shapes: Shapes, terms: Sequence[Term], place: Place, row: int, column: int) -> list[Shape]:
    def here(term: Term) -> bool:
        return (term.place, term.row) == (place, row) and column in (term.column, NEW) and term.shape != ONE

    return [shape for term in terms if here(term) for shape in shapes.near(term.shape)]


def _pairs(n: int, met: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    groups = [tuple(range(n))] if n <= _FEW_STATES else met
    return sorted({pair for group in groups for pair in combinations(group, 2)})


def _rich(shapes: Shapes, states: Sequence[int], pairs: Sequence[tuple[int, ...]]) -> list[Shape]:
    groups = [*((i,) for i in states), *pairs]
    if 2 < shapes.n <= _FEW_STATES and len(pairs) > 2:
        groups.append(tuple(range(shapes.n)))
    return [s for group in groups for s in shapes.kernels(group)] + [
        s for i in states for s in shapes.bends(i)
    ]
