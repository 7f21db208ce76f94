"""Candidate laws of one learned signal: springs along a mix of states, resistors, and one-way stages."""

from collections.abc import Iterator
from itertools import combinations

import torch
from numpy import ndarray
from torch import Tensor

from torchph.identification.terms.assembly import Assembly
from torchph.identification.terms.shapes import Shape, ramps
from torchph.identification.terms.term import Term

# With more states than this in one stage, a guess at a direction would be too far off to show.
_MOST_STATES = 8
_PAIRED_STATES = 4
# The width and power of dry friction, sharp and soft, of an orifice, of drag, and of a cubic loss.
_POWERS = ((0.03, -1.0), (0.3, -1.0), (0.1, -0.5), (0.1, 1.0), (0.1, 2.0))


def laws(assembly: Assembly, vector: ndarray, effort: Tensor) -> list[Term]:
    """Return the laws that could join a model whose efforts are `effort` (N, n)."""
    library, found = assembly.library, []
    effort = effort[:: 1 + len(effort) // 2000]
    for share in sorted(set(library.shares)):
        stage = tuple(i for i, own in enumerate(library.shares) if own == share)
        if len(stage) <= _MOST_STATES:
            found += [*_springs(assembly, stage), *_resistors(assembly, stage, effort)]
    for term in assembly.terms:
        if term.place in ("resistor", "stage"):
            shape = assembly.shape(term, vector)
            more = _losses(shape.states, effort.new_tensor(shape.detail[4]), effort, every=True)
            found += [Term(term.place, 0, 0, other) for other in more]
        elif term.place == "H" and term.shape.kind == "bend" and len(term.shape.states) > 1:
            shape = assembly.shape(term, vector)
            more = library.energies.springs(shape.states, effort.new_tensor(shape.detail[4]))
            found += [Term("H", 0, 0, other) for other in more]
    return found


def freed(assembly: Assembly, vector: ndarray, term: Term) -> Term | None:
    """Return the same law with a direction that may turn within its whole stage, if that is new."""
    library = assembly.library
    if term.place not in ("H", "resistor", "stage") or term.shape.kind != "bend":
        return None
    shape, share = assembly.shape(term, vector), library.shares[term.shape.states[0]]
    stage = tuple(i for i, own in enumerate(library.shares) if own == share)
    stage = tuple(i for i in stage if i != library.integrator)
    if term.place == "H":
        stage = tuple(i for i in stage if i not in library.knowledge.angles)
    if (
        stage == shape.states
        or len(stage) > _MOST_STATES
        or not (term.place == "H" or _lossy(assembly, stage))
    ):
        return None
    direction = shape.detail[4] or tuple(float(i in shape.states) for i in range(library.n))
    return term._replace(shape=Shape("bend", stage, (*shape.detail[:4], direction)))


def _springs(assembly: Assembly, stage: tuple[int, ...]) -> Iterator[Term]:
    library, shapes = assembly.library, assembly.library.energies
    plain = tuple(i for i in stage if i not in (*library.knowledge.angles, library.integrator))
    if "H" not in library.knowledge.known:
        for states, direction in _mixes(shapes.z, plain, abstract=library.abstract):
            yield from (Term("H", 0, 0, shape) for shape in shapes.springs(states, direction))


def _resistors(assembly: Assembly, stage: tuple[int, ...], effort: Tensor) -> Iterator[Term]:
    library = assembly.library
    axes = torch.eye(library.n).to(effort)
    storing = {term.row - 1 for term in (*assembly.terms, *library.fixed) if term.place == "bowl"}
    # The effort of a free position is all but zero.
    if "H" not in library.knowledge.known:
        stage = tuple(i for i in stage if i in storing or i in library.knowledge.angles)
    stage = tuple(i for i in stage if i != library.integrator)
    single = [(stage if library.abstract else (i,), axes[i]) for i in stage]
    for states, direction in [*single, *_mixes(effort, stage, abstract=library.abstract)]:
        if _lossy(assembly, states):
            for shape in _losses(states, direction, effort, every=len(states) == 1):
                yield Term("resistor", 0, 0, shape)
                if library.downstream(shape):
                    yield Term("stage", 0, 0, shape)


def _lossy(assembly: Assembly, states: tuple[int, ...]) -> bool:
    allowed = assembly.library.knowledge.allowed
    return "R" in allowed and bool(allowed["R"][list(states)][:, list(states)].all())


def _losses(states: tuple[int, ...], direction: Tensor, effort: Tensor, *, every: bool) -> list[Shape]:
    signal = effort @ direction
    size = float(signal.square().mean().sqrt())
    if not 0 < size < torch.inf:
        return []
    least, most, along = (
        float(signal.min()) / size,
        float(signal.max()) / size,
        tuple((direction / size).tolist()),
    )
    details = [(0.0, 0.0, width, power) for width, power in (_POWERS if every else _POWERS[1:4:2])]
    details += [
        (*ramp, 1.0) for ramp in (ramps(least, most) if every else ramps(least, most, (0.35, 0.65))[::3])
    ]
    return [Shape("bend", states, (*detail, along)) for detail in details]


def _mixes(
    signals: Tensor, stage: tuple[int, ...], *, abstract: bool
) -> list[tuple[tuple[int, ...], Tensor]]:
    """Return directions to start from, each with the states that it may turn among."""
    size, count = signals.std(0).clamp_min(1e-300), len(stage)
    if count < 2:
        return []
    axes = (1 / size).diag()
    if not abstract and count <= _PAIRED_STATES:
        return [((a, b), axes[a] + sign * axes[b]) for a, b in combinations(stage, 2) for sign in (1, -1)]
    # Directions are spread evenly among signals that are uncorrelated on the data.
    own = axes[list(stage)]
    values, vectors = torch.linalg.eigh((signals @ own.mT).mT.cov())
    whitening = (vectors * values.clamp_min(1e-4).rsqrt()) @ vectors.mT
    spread = torch.randn(
        min(3 * count, 12), count, generator=torch.Generator().manual_seed(0), dtype=own.dtype
    )
    return [(stage, direction) for direction in spread @ whitening @ own]
