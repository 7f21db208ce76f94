"""A linear model in the user's units, in any coordinates, and the terms that make it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray

from torchph.data import Samples
from torchph.identification.linear.grid import Grid
from torchph.identification.linear.modal import Modal, Wiring
from torchph.identification.linear.unstable import Discrete
from torchph.identification.problem import Problem, Start
from torchph.identification.terms.library import Layout, TermLibrary, reading_size
from torchph.identification.terms.shapes import Shape, typical_rows
from torchph.identification.terms.term import Table, Term
from torchph.solvers.scales import Scales, centre_and_size, measure

# A command whose mean is this many times its spread has an operating point, and no zero that means anything.
_FAR = 5.0


@dataclass(frozen=True)
class Realisation:
    """dx/dt = A x + B u + load, and the channels read C x + D u + offset, before any fold.

    x (R, n) and u (R, m) are its run over the rows of the search. `bends` (c, 3) holds the knot,
    the width and the slope lost of each channel's bend.
    """

    A: ndarray
    B: ndarray
    load: ndarray
    C: ndarray
    D: ndarray
    offset: ndarray
    x: ndarray
    u: ndarray
    wiring: Wiring
    bends: ndarray

    @classmethod
    def of(cls, model: Modal) -> "Realisation":
        grid, (knot, width, turn) = model.grid, model.values.bends.T
        bends = np.c_[grid.mean + grid.spread * knot, grid.spread * np.exp(width), turn]
        return cls._of_grid(grid, (*model.matrices(), model.values.D), model.states, model.wiring, bends)

    @classmethod
    def of_discrete(cls, model: Discrete, grid: Grid, wiring: Wiring) -> "Realisation":
        """A mode that changes its sign in each row becomes one that decays as fast, with the same gain."""
        factors, vectors = np.linalg.eig(model.A)
        poles = np.log(np.where(factors.imag == 0, abs(factors), factors).astype(complex))
        back, D = np.linalg.inv(vectors), model.C[:, -1:] * np.eye(grid.m + 1)[-1]
        A, B = (vectors * poles @ back).real, (vectors * (poles / (factors - 1)) @ back).real @ model.B
        states = np.split(model.x, np.cumsum([len(z) for z in grid.z])[:-1])
        return cls._of_grid(grid, (A, B, model.C[:, :-1], D), states, wiring, np.zeros((grid.c, 3)))

    @classmethod
    def _of_grid(
        cls,
        grid: Grid,
        matrices: Sequence[ndarray],
        states: Sequence[ndarray],
        wiring: Wiring,
        bends: ndarray,
    ) -> "Realisation":
        A, B, C, D = matrices
        scaling = np.block(
            [
                [np.diag(1 / grid.command_spread), -(grid.command_mean / grid.command_spread)[:, None]],
                [np.zeros(grid.m), 1],
            ]
        )
        B, D = B @ scaling / grid.step, grid.spread[:, None] * D @ scaling
        runs = zip(grid.records, grid.times, states, strict=True)
        x = np.concatenate([np.transpose([np.interp(r.t, t, own) for own in x.T]) for r, t, x in runs])
        u = np.concatenate([record.arrived(wiring.hold, wiring.delay * grid.step) for record in grid.records])
        C = grid.spread[:, None] * C
        return cls(
            A / grid.step, B[:, :-1], B[:, -1], C, D[:, :-1], grid.mean + D[:, -1], x, u, wiring, bends
        )

    @property
    def dx(self) -> ndarray:
        return self.x @ self.A.T + self.u @ self.B.T + self.load

    @property
    def readouts(self) -> ndarray:
        return self.x @ self.C.T + self.u @ self.D.T + self.offset

    def moved(self, T: ndarray, shift: ndarray | float = 0.0) -> "Realisation":
        """Return the same model in the states T x + shift."""
        back, shift = np.linalg.pinv(T, 1e-300), shift + np.zeros(len(T))
        A, C = T @ self.A @ back, self.C @ back
        return replace(
            self,
            A=A,
            B=T @ self.B,
            load=T @ self.load - A @ shift,
            C=C,
            offset=self.offset - C @ shift,
            x=self.x @ T.T + shift,
        )

    def rest(self, loose: bool, point: ndarray) -> tuple[ndarray, ndarray]:
        """Return a state and a command at which the model rests. That is `point`, unless it is `loose`."""
        x, sizes = self.x.mean(0), np.r_[self.x.std(0), loose * self.u.std(0)] + 1e-300
        matrix = np.c_[self.A, self.B] * sizes
        rows = abs(matrix).max(1, keepdims=True) + 1e-300
        drift = (self.A @ x + self.B @ point + self.load) / rows[:, 0]
        change = -sizes * np.linalg.lstsq(matrix / rows, drift, rcond=1e-9)[0]
        return x + change[: len(x)], point + loose * change[len(x) :]


def operating_point(problem: Problem) -> ndarray:
    """Return the commands at which the ports get no input: zero, unless a command stays far from it."""
    u = np.concatenate([record.u for record in problem.records])
    far = (abs(u.mean(0)) > _FAR * u.std(0)) & (u.std(0) > 1e-9 * abs(u.mean(0)))
    return (
        u.mean(0)
        * far
        * (problem.input_map is not False and not problem.knowledge.with_y and not problem.knowledge.known)
    )


def wired(
    problem: Problem,
    scales: Scales,
    x: torch.Tensor,
    u: torch.Tensor,
    readouts: ndarray,
    wiring: Wiring,
    point: ndarray,
    read: Mapping[int, int],
    layout: Layout | None = None,
) -> tuple[TermLibrary, Table]:
    """Return a library with the input's offset and delay, and sensors that each `read` one state as it is."""
    s = torch.from_numpy(readouts[typical_rows(readouts)])
    layout = replace(layout, readouts=s) if layout else Layout(s, problem.step)
    fixed, table, size = dict(layout.fixed), {}, reading_size(s)
    centre, scale = centre_and_size(x)
    for j, (offset, delay) in enumerate(zip(point / scales.input.numpy(), wiring.delay, strict=True)):
        fixed |= {Term("map", j): -offset} if offset else {}
        if wiring.delayed[j]:
            table[Term("delay", j)] = (x.new_tensor([max(delay, 0.05)]), 1.0)
        elif delay:
            fixed[Term("delay", j)] = delay
    for sensor in range(problem.n_sensors):
        if (state := read.get(sensor)) is None:
            fixed[Term("sensor", sensor)] = float(s[:, sensor].mean() / size[sensor])
        else:
            fixed[Term("sensor", sensor)] = float(centre[state] / size[sensor])
            fixed[Term("sensor", sensor, 1 + state)] = float(scale[state] / size[sensor])
    if (curves := problem.applied) is not None:
        layout = replace(layout, commands=curves.shapes.forked())
        table |= {t: (x.new_tensor(own) / scales.input[t.row], 1.0) for t, own in curves.coefficients.items()}
    return TermLibrary(problem.knowledge, scales, x, u, replace(layout, fixed=fixed)), table


def sensor_terms(library: TermLibrary, model: Realisation, read: Mapping[int, int]) -> Table:
    """Return the terms by which the sensors read what the model's last channels do."""
    table: Table = {}
    sensed, first = library.sensed, len(model.C) - library.c
    if not library.c:
        return table
    centre = sensed.centre.numpy() + np.r_[np.zeros(library.n), library.operating_point]
    for sensor, channel in enumerate(range(first, len(model.C))):
        row, size = np.r_[model.C[channel], model.D[channel]], float(library.reading_size[sensor])
        weights = np.r_[model.offset[channel] + row @ centre, row * sensed.scale.numpy()] / size
        free = np.r_[np.full(1 + library.n, sensor not in read), model.wiring.direct[channel]]
        for k in np.flatnonzero(free).tolist():
            term = Term("sensor", sensor, k)
            table[term] = (
                torch.tensor([weights[k] - library.fixed.get(term, 0.0)], dtype=torch.float64),
                1.0,
            )
        if side := float(model.wiring.folds[channel]):
            centre_s, scale = float(library.readouts.centre[sensor]), float(library.readouts.scale[sensor])
            knot, width, turn = model.bends[channel].tolist()
            detail = ((knot - centre_s) / scale, -side, width / scale, 1.0, ())
            term = Term("curve", sensor, 0, Shape("bend", (sensor,), detail))
            table[term] = (torch.tensor([turn * side * scale / library.gain(term)], dtype=torch.float64), 1.0)
    return table


def diagonal_start(
    name: str,
    problem: Problem,
    model: Realisation,
    stiffness: ndarray,
    *,
    couplings: Sequence[tuple[int, int]],
    losses: Sequence[int],
    shares: Sequence[float] = (),
    anchor: int | None = None,
    integrator: int | None = None,
) -> Start:
    """Return the start with H = ½ Σ stiffnessᵢ (xᵢ − restᵢ)², and J and R only in the given entries.

    The `anchor` is a channel that reads the first state as it is. Without one the states are abstract.
    A negative stiffness is a bowl less a square that levels off beyond the data, so H stays bounded below.
    """
    n, free = len(stiffness), not stiffness.all()
    loose = (free or anchor is None) and problem.input_map is not False and integrator is None
    rest, point = model.rest(loose, model.u.mean(0) if loose else operating_point(problem))
    # A hidden state is counted from its rest, in units of its spread.
    unit, hidden = model.x.std(0) + 1e-300, np.arange(n) >= (anchor is not None)
    unit = np.where(hidden, unit, 1.0)
    model, stiffness, rest = (
        model.moved(np.diag(1 / unit), -rest * hidden / unit),
        stiffness * unit**2,
        rest * ~hidden,
    )
    first = len(model.C) - problem.n_sensors
    read = {} if anchor is None or anchor < first else {anchor - first: 0}

    rows = typical_rows(np.c_[model.x, model.u])
    x, dx, u = (torch.from_numpy(own[rows]) for own in (model.x, model.dx, model.u))
    scales = replace(measure(Samples(x=x, dx=dx, u=u if u.shape[1] else None), {}), energy=1.0)
    state, centre, levels = scales.state.numpy(), scales.centre.numpy(), np.array(shares or [1.0] * n)
    stiffness = stiffness / (abs(stiffness) * state**2 / levels).max()
    roots, fixed = np.sqrt(abs(stiffness) * state**2 / levels), {}
    values: dict[Term, float] = {}
    for i in np.flatnonzero(stiffness).tolist():
        fixed[Term("bowl", i + 1, i)] = roots[i]
        shift = np.sign(stiffness[i]) * roots[i] * (centre[i] - rest[i]) / state[i]
        (fixed if hidden[i] else values).update({Term("bowl", 0, i): shift} if shift or not hidden[i] else {})
    layout = Layout(x, problem.step, tuple(shares), fixed, abstract=anchor is None, integrator=integrator)
    library, table = wired(
        problem, scales, x, u, model.readouts[:, first:], model.wiring, point, read, layout
    )

    for term in (Term("H", 0, 0, square) for square in library.energies.powers(2, 1)):
        if stiffness[i := term.shape.states[0]] < 0:
            library.fix(term, stiffness[i] * float(library.energies.scale[i]) ** 2 / library.gain(term))
    entries = {Term("J", a, b): model.A[a, b] / stiffness[b] for a, b in couplings}
    entries |= {Term("R", i, i): max(-model.A[i, i] / stiffness[i], 0) ** 0.5 for i in losses}
    entries |= {Term("G", i, j): value for (i, j), value in np.ndenumerate(model.B)}
    values |= {term: value / library.unit(term) for term, value in entries.items()}
    values |= {Term("map", j): 0.0 for j in range(library.m * loose)}
    if free:
        # With no store for the position, its rate would have no scale.
        library.fix(Term("J", 0, 1), values.pop(Term("J", 0, 1)))
        # A load shows only once the friction that it works against is in the model.
        library.keep(term for term in values if term.place == "map")
    table |= {term: (x.new_tensor([value]), 1.0) for term, value in values.items()}
    table |= sensor_terms(library, model, read)
    if anchor is None:
        library.keep(
            term
            for term in table
            if term.place in ("J", "G") or (term.place == "sensor" and term.column <= n)
        )
    return Start(name, library, table, model.x, model.wiring.hold)
