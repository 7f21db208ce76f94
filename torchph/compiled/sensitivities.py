"""How the readings of recorded runs move with their first states, their weights and their dx/dt."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy import ndarray

from torchph.compiled.integration import Steps
from torchph.compiled.loops import sensitivities as loops
from torchph.compiled.lowered import Slopes

# Steps are taken in chunks whose forcing has about this many numbers, which stay in the processor's cache.
_NUMBERS = 100_000
_NO_NODES = np.empty((0, 3, 0, 0))


def add_responses(
    slopes: Slopes, weights: ndarray, steps: Steps, opens: ndarray, fresh: ndarray, C: ndarray, out: ndarray
) -> None:
    """Add C S to `out` (T, c, width), where S (n, width) is the sensitivity of the state at each row.

    The columns are those of the field's `slopes`: the first states, the weights, and then any spare ones.
    `opens` (T,) marks the rows that start a window, where S is `fresh`. C is (T, c, n).
    """
    tape, (n, width), counts = tuple(slopes.tape.bind(weights)), fresh.shape, steps.counts
    S = fresh.copy()
    for rows, own in _chunks(counts, fresh.size):
        A, forcing = np.empty((own.stop - own.start, n, n)), np.zeros((own.stop - own.start, n, width))
        loops.linearise_steps(
            tape, slopes.rows, slopes.columns, steps.points[own], steps.widths[own], A, forcing, _NO_NODES
        )
        loops.propagate(A, forcing, counts[rows] - own.start, opens[rows], fresh, S, C[rows], out[rows])


def _chunks(counts: ndarray, numbers: int) -> Iterator[tuple[slice, slice]]:
    """Yield some rows at a time and the steps that lead to them, if each step has so many numbers."""
    size = max(_NUMBERS // numbers, 256)
    edges = np.unique([0, *np.searchsorted(counts, np.arange(size, counts[-1], size)), len(counts)])
    for low, high in pairwise(edges):
        yield slice(low, high), slice(counts[low - 1] if low else 0, counts[high - 1])


class Transitions:
    """The state at each row moves by A (T, n, n) times the move at the row before, plus B times a change of
    dx/dt that is constant between them. Both are zero at a row that starts a window."""

    def __init__(self, slopes: Slopes, weights: ndarray, steps: Steps, n: int) -> None:
        tape, (points, widths, counts) = tuple(slopes.tape.bind(weights)), steps
        self.A, self.B = np.zeros((2, len(counts), n, n))
        for rows, own in _chunks(counts, n * n):
            A, B = np.empty((2, own.stop - own.start, n, n))
            loops.linearise_steps(
                tape, slopes.rows, slopes.columns, points[own], widths[own], A, B, _NO_NODES
            )
            rows = slice(max(rows.start - 1, 0), rows.stop)
            loops.compose(A, B, counts[rows] - own.start, self.A[rows], self.B[rows])

    def add_responses(self, forcing: ndarray, C: ndarray, out: ndarray) -> None:
        """Add C S to `out` (T, c, P), where S gains `forcing` (T, n, P) at each row. That is used up."""
        _recur(self.A, forcing, C, out)

    def adjoint(self, pull: ndarray) -> ndarray:
        """Return the gradient in each change of dx/dt, given that in the states. Shapes: (T, n) -> (T, n)."""
        rows, n = pull.shape
        back, out = np.roll(self.A, -1, 0)[::-1].mT.copy(), np.zeros((rows, n, 1))
        _recur(back, pull[::-1, :, None].copy(), self.B[::-1].mT.copy(), out)
        return out[::-1, :, 0].copy()


def _recur(A: ndarray, forcing: ndarray, C: ndarray, out: ndarray) -> None:
    nothing, rows = np.zeros(forcing.shape[1:]), len(A)
    loops.propagate(A, forcing, np.arange(1, rows + 1), np.zeros(rows, bool), nothing, nothing.copy(), C, out)


class FirstStates:
    """Takes from columns of a residual what a refit of each window's first state could imitate.

    `responses` (T, c, n) is the residual's change with the first states, `window` (T,) numbers each row's
    window from 0, and `weights` (c,) weighs the channels.
    """

    def __init__(self, responses: ndarray, window: ndarray, weights: ndarray) -> None:
        self._responses, self._window = responses.copy(), window
        self._weighted = (responses.mT * weights**2).copy()
        normal = self._sums(self._responses)
        # Damping holds a first state still in any direction that its window does not show.
        diagonal = np.einsum("wii->wi", normal)
        diagonal += 1 + 1e-10 * diagonal
        # Where a run's sensitivities overflowed, its first state stays as it is.
        normal[~np.isfinite(normal).all((1, 2))] = 1e300 * np.eye(normal.shape[1])
        self._inverse = np.linalg.inv(normal)
        # How much the windows say of their first states, in nats.
        self.information = float(np.linalg.slogdet(normal)[1].sum() / 2)

    def eliminate(self, columns: ndarray) -> ndarray:
        """Change the columns (T, c, P) in place, and return the refit of the first states (W, n, P)."""
        refit = -self._inverse @ self._sums(columns)
        loops.add_by_window(self._responses, refit, self._window, columns)
        return refit

    def _sums(self, columns: ndarray) -> ndarray:
        sums = np.zeros((self._window[-1] + 1, self._responses.shape[2], columns.shape[2]))
        loops.window_products(self._weighted, columns, self._window, sums)
        return sums
