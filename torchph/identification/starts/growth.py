"""Starts with a state or a mode more than a fit has. A strong nonlinearity hides those from a linear fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from torchph.fitting.correlation import lagged
from torchph.identification.problem import Problem, Start
from torchph.identification.selection.evidence import Fit
from torchph.identification.selection.margins import covering
from torchph.identification.starts.ringing import ringing
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.shapes import ONE, Shape
from torchph.identification.terms.term import Table, Term

# The radians per row of a new state, beside a slow one, as shares of the fastest signal's.
_PACES = (0.5, 3.0)
# Without an input, a new state is driven by the others, through couplings of this size.
_COUPLING = 0.1


def grown_starts(problem: Problem, fit: Fit) -> Iterator[Start]:
    """Yield the fit with a new state in each stage, at several rates, and with any mode that it lacks.

    As yet, the new states change nothing.
    """
    library = fit.assembly.library
    if library.integrator is not None or any(
        t.shape.kind == "kernel" and t.place != "map" for t in fit.terms
    ):
        return
    if mode := ringing(fit.residual.values, fit.residual.rows[:, fit.order :]):
        yield _grown(problem, fit, max(library.shares), mode.pole, [mode.port])
    paces = [(problem.pace / problem.rows) ** 0.5, *(min(share * problem.pace, 1.5) for share in _PACES)]
    # A signal may seem slow only because its swings are large.
    paces += [0.05] * (paces[-1] < 0.02)
    for share in sorted(set(library.shares)):
        for pace in paces:
            yield _grown(problem, fit, share, -pace, range(library.m))


def _grown(problem: Problem, fit: Fit, share: float, pole: complex, ports: Sequence[int]) -> Start:
    """The new states are the parts of c, where dc/dt = pole · c + the commands of the `ports`, per row."""
    old, rows, count = fit.assembly.library, fit.residual.rows, 2 if pole.imag else 1
    n, added = old.n, range(old.n, old.n + count)
    mean, size = rows[:, n:].mean(0), old.scales.input.numpy()
    response = lagged(((rows[:, n:] - mean) / size)[:, ports].sum(1), -1 / pole)
    drive = count**0.5 / response.std() if response.std() > 0 else 0.0
    level = drive * float(((mean - old.operating_point.numpy()) / size)[ports].sum())
    # `lagged` has a gain of 1 at rest, where the equation has this.
    turn = -abs(pole) / pole

    def parts(c: ndarray | complex) -> ndarray:
        return np.stack([np.real(turn * c), np.imag(turn * c)][:count], -1)

    states = np.c_[rows[:, :n], parts(drive * response)]
    # A new state swings about zero, wherever the commands' own mean lies.
    library = _widened(old, share, abs(pole) / problem.step, parts(level).tolist())
    library = covering(library, np.c_[states, rows[:, n:]])
    table = _carried_over(fit, library)
    column = 1 + max((term.column for term in table if term.place == "R"), default=-1)
    new = {Term("R", i, column + i - n): turn.real**0.5 for i in added}
    new |= {Term("J", n, i): -turn.imag for i in added[1:]}
    new |= {Term("G", n, j): drive * (j in ports) for j in range(old.m)}
    new |= {
        Term("J", i, n): _COUPLING * (not drive)
        for i in range(n)
        if old.shares[i] == share or not old.abstract
    }
    new |= {Term("sensor", row, 1 + i): 0.0 for row in range(old.c) for i in added}
    table |= {term: (fit.tensor(np.array([weight])), 1.0) for term, weight in new.items()}
    return Start("a further state", library, table, states, fit.residual.windows.hold)


def _widened(old: TermLibrary, share: float, rate: float, offsets: Sequence[float]) -> TermLibrary:
    """Return the library with a store of unit size for each of the bowl's `offsets`, in one stage."""
    assert old.layout is not None
    n, count, scales = old.n, len(offsets), old.scales

    def longer(values: torch.Tensor, last: float) -> torch.Tensor:
        return torch.cat([values, values.new_full([count], last)])

    wider = replace(
        scales,
        centre=longer(scales.centre, 0.0),
        state=longer(scales.state, 1.0),
        flow=longer(scales.flow, rate),
    )
    x, rng = old.matrices.x, np.random.default_rng(0)
    typical = np.column_stack([rng.permutation(np.linspace(-2.5, 2.5, len(x))) for _ in offsets])
    fixed = {_renumbered(term, n, count): weight for term, weight in old.fixed.items()}
    for i, offset in enumerate(offsets, n):
        fixed |= {Term("bowl", i + 1, i): 1.0, Term("bowl", 0, i): offset}
    layout = replace(old.layout, shares=old.shares + (share,) * count, fixed=fixed)
    return TermLibrary(old.knowledge, wider, torch.cat([x, torch.from_numpy(typical)], 1), old.u, layout)


def _carried_over(fit: Fit, library: TermLibrary) -> Table:
    """Return the fit's terms in the wider library. A law with a free direction may turn to the new states."""
    old, n, table = fit.assembly.library, fit.order, {}
    added = tuple(range(n, library.n))
    for term, (weights, precision) in fit.table().items():
        if term.place == "tuning":
            continue
        shape = fit.assembly.shape(term, fit.vector)
        if term.place == "sensor" and shape.kind == "bend" and (way := shape.detail[4]):
            shape = shape._replace(detail=(*shape.detail[:4], way[:n] + (0.0,) * len(added) + way[n:]))
        elif shape.kind == "bend" and shape.detail[4] and term.place != "map":
            alike = library.shares[n] == old.shares[shape.states[0]]
            states = shape.states + added * (alike and (len(shape.states) > 1 or old.abstract))
            shape = Shape("bend", states, (*shape.detail[:4], shape.detail[4] + (0.0,) * len(added)))
        new = _renumbered(term._replace(shape=shape), n, len(added))
        if old.permanent(term):
            library.keep([new])
        if term.nonlinear and shape.kind == "bend":
            weights = weights * old.gain(term) / library.gain(new)
        table[new] = torch.nn.functional.pad(weights, (0, library.size(new) - len(weights))), precision
    return table


def _renumbered(term: Term, n: int, count: int) -> Term:
    """A sensor sees the states and then the inputs, which move up by `count`."""
    if term.place != "sensor":
        return term
    if term.shape == ONE:
        return term._replace(column=term.column + count * (term.column > n))
    kind, states, detail = term.shape
    if kind == "power":
        detail = tuple(tuple(v + count * (v >= n) for v in factors) for factors in detail)
    return term._replace(shape=Shape(kind, tuple(i + count * (i >= n) for i in states), detail))
