"""Starts that give a linear model's states a pattern. All predict alike, but a law is simple in only one."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from numpy import ndarray

from torchph.identification.linear.modal import Modal
from torchph.identification.problem import Problem, Start
from torchph.identification.starts.realisation import Realisation, diagonal_start

# The weight in H of a stage, over that of the next one. A stage acts back by about its inverse.
_STAGE = 1e6
# A mode that is damped this much may well be two lags in a row.
_OVERDAMPED = 0.6
_SPLIT_BLOCKS = 4


def modal_start(problem: Problem, model: Modal, upstream: Sequence[bool] = ()) -> Start:
    """Return the model with a store for each mode. The `upstream` blocks get far more weight in H."""
    return _in_blocks(problem, Realisation.of(model), model.paired, upstream)


def cascade_starts(problem: Problem, model: Modal) -> Iterator[Start]:
    """Yield every way to put some of a few blocks upstream of the others, with room for a law between."""
    if problem.abstract and problem.n_inputs and model.order > 2 and len(model.paired) <= _SPLIT_BLOCKS:
        for upstream in list(product((True, False), repeat=len(model.paired)))[1:-1]:
            yield modal_start(problem, model, upstream)


def saddle_starts(problem: Problem, model: Realisation) -> Iterator[Start]:
    """Yield an unstable model as a chain and by its modes. H falls along each motion that grows."""
    poles, vectors = np.linalg.eig(model.A)
    if problem.chains:
        A, n, anchor = _lossless_chain(poles), len(poles), 0
        signs = np.cumprod(np.sign(np.r_[-A.diagonal(-1), -A[-1, -1]])[::-1])[::-1]
        chain, links = _in_chain(model, A, anchor), [(i, i + 1) for i in range(n - 1)]
        yield diagonal_start(
            "a saddle", problem, chain, signs, couplings=links, losses=[n - 1], anchor=anchor
        )
    if problem.abstract:
        modes = [own for own in zip(poles, np.linalg.inv(vectors), strict=True) if own[0].imag >= 0]
        T = np.vstack([np.outer([abs(pole), pole][: 1 + (pole.imag > 0)], row).real for pole, row in modes])
        yield _in_blocks(problem, model.moved(T), np.array([pole.imag > 0 for pole, _ in modes]))


def _in_blocks(
    problem: Problem, linear: Realisation, paired: ndarray, upstream: Sequence[bool] = ()
) -> Start:
    lasts = np.cumsum(sizes := 1 + paired) - 1
    shares = np.repeat(np.where(upstream, _STAGE**0.5, _STAGE**-0.5) if upstream else 1.0 + 0 * sizes, sizes)
    energies = np.add.reduceat(linear.x.var(0), lasts + 1 - sizes) / sizes + 1e-300
    stiffness = shares / np.repeat(np.copysign(energies, -linear.A.diagonal()[lasts]), sizes)
    couplings = [(last - 1, last) for last in lasts[paired].tolist()]
    name = "two groups of modes in a row" if upstream else "separate modes"
    levels = shares.tolist() if upstream else ()
    return diagonal_start(
        name, problem, linear, stiffness, couplings=couplings, losses=lasts.tolist(), shares=levels
    )


def chain_starts(problem: Problem, model: Modal, anchor: int) -> Iterator[Start]:
    """Yield starts whose first state is the channel `anchor`, and in which each state couples to the next."""
    (poles, shapes), n = model.modes(), model.order
    links = [(i, i + 1) for i in range(n - 1)]

    def start(
        name: str,
        own: Modal,
        A: ndarray,
        stiffness: ndarray,
        losses: Sequence[int],
        shares: Sequence[float] = (),
    ) -> Start:
        linear = _in_chain(Realisation.of(own), A / model.grid.step, anchor)
        return diagonal_start(
            name, problem, linear, stiffness, couplings=links, losses=losses, shares=shares, anchor=anchor
        )

    def with_poles(new: ndarray, shapes: ndarray) -> Modal:
        grid = model.grid.reading(model.readouts) if model.wiring.folds.any() else model.grid
        own = Modal.of(
            grid, new.astype(complex), shapes, model.wiring._replace(folds=0 * model.wiring.folds)
        ).driven()
        return Modal(grid, own.paired, own.values._replace(bends=model.values.bends), model.wiring)

    chain = _lossless_chain(poles)
    yield start(
        "a position, its rate and a spring" if n > 1 else "one store", model, chain, np.ones(n), [n - 1]
    )
    real = np.where(poles.imag != 0, -abs(poles) * (1 + 0.3 * np.sign(poles.imag)), poles.real)
    parts = np.where(poles.imag < 0, shapes.imag, shapes.real) + 1e-9
    slowest = int(abs(real).argmin())
    # A position can be free only if its slowest motion outlasts the others, or the log.
    if n in (2, 3) and abs(poles[slowest]) < max(0.5 * problem.pace, 10 / model.grid.longest):
        others = np.arange(n) != slowest
        rest = np.where(poles.imag != 0, real, poles) if poles[slowest].imag else poles
        rest = np.where(abs(rest) < problem.pace, -problem.pace * (1 + np.arange(n)), rest)[others]
        A = np.zeros((n, n))
        A[0, 1], A[1:, 1:] = problem.pace, _lossless_chain(rest)
        free = with_poles(
            np.r_[0.0, rest],
            np.c_[parts[:, slowest], np.where(rest.imag != 0, shapes[:, others], parts[:, others])],
        )
        yield start("a free position and its rate", free, A, np.r_[0.0, np.ones(n - 1)], [n - 1])
    if n > 1:
        yield start("a rate that drives further stores", model, chain[::-1, ::-1].T, np.ones(n), [0])
    if n > 1 and (-poles.real > _OVERDAMPED * abs(poles)).all():
        lags = with_poles(real, parts)
        for order in (np.sort(lags.modes()[0].real), np.sort(lags.modes()[0].real)[::-1]):
            A, shares = (
                np.diag(order) + np.diag(-order[:-1], 1),
                _STAGE ** (np.arange(n) * min(1, 2 / (n - 1))),
            )
            sizes = _in_chain(Realisation.of(lags), A / model.grid.step, anchor).x.var(0) + 1e-300
            yield start("stages in a row", lags, A, shares / sizes, range(n), shares.tolist())


def _lossless_chain(poles: ndarray) -> ndarray:
    """Return the tridiagonal matrix with one loss, in its last state, that has these poles (Routh)."""
    n, whole = len(poles), np.poly(poles).real
    A, (higher, lower) = np.zeros((n, n)), (whole[::2], whole[1::2] / whole[1])
    A[-1, -1] = -whole[1]
    for k in range(n - 1, 0, -1):
        rest = (higher - np.pad(lower, (0, len(higher) - len(lower))))[1:]
        square = rest[0] if poles.real.max() > 0 else max(rest[0], 1e-12 * abs(poles).min() ** 2)
        A[k - 1, k], A[k, k - 1] = abs(square) ** 0.5, -square / abs(square) ** 0.5
        higher, lower = lower, rest / square
    return A


def _in_chain(model: Realisation, A: ndarray, anchor: int) -> Realisation:
    """Return the model in states of which the anchor reads the first, and whose matrix is A."""
    rows = [model.C[anchor]]
    for k in range(len(A) - 1):
        rows.append((rows[k] @ model.A - A[k, : k + 1] @ np.array(rows)) / A[k, k + 1])
    offset = model.offset[anchor] + model.D[anchor] @ model.u.mean(0)
    return model.moved(np.array(rows), offset * np.eye(len(A))[0])
