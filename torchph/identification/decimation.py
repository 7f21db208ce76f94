"""Averaging the rows of a log that is far finer than its motion."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy import ndarray
from numpy.polynomial import Legendre, Polynomial

from torchph.cleaning.records import Command, Record, mean_and_spread, pace, stacked

# Averaging leaves at least about twenty-five rows in a period of the fastest signal.
_PACE = 0.25
_LEAST_ROWS = 1000
# Each command that is kept takes a step of the integrator, and a row has room for this many.
_MOST_COMMANDS = 8
# What averaging blurs of a signal may be this share of it, or this share of its noise.
_BLURRED, _BLURRED_NOISE = 3e-3, 0.3
# Where every state is read, none has to be inferred from the quick detail of another.
_BLURRED_STATE = 2e-2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
NODES, WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# Row j holds the coefficients in θ of the orthonormal polynomial of degree j on [0, 1].
ORTHONORMAL = np.array(
    [
        np.pad(Legendre.basis(j, [0, 1]).convert(kind=Polynomial).coef, (0, 3 - j)) * (2 * j + 1) ** 0.5
        for j in range(4)
    ]
)


def decimated(records: Sequence[Record], *, only_states: bool = False, curved: bool = False) -> list[Record]:
    """Average blocks of rows, as far as that loses nothing but noise.

    The mean of a command says little of its `curved` effect, so such commands keep all their rows.
    """
    rows, longest = sum(map(len, records)), max(map(len, records))
    factor = min(int(_PACE / pace(records)), rows // _LEAST_ROWS, longest // 20)
    if factor >= 2:
        factor = min(factor, int(1 / (3 * _bandwidth(records, _BLURRED_STATE if only_states else _BLURRED))))
    if factor < 2:
        return list(records)
    factor = min(factor, _MOST_COMMANDS) if curved else factor
    pairs = [(record, _averaged(record, factor)) for record in records if len(record) >= 3 * factor]
    return [replace(own, command=record.command) if curved else own for record, own in pairs]


def projected(command: Command, edges: ndarray) -> ndarray:
    """Return the cubic nearest to the command between each two edges, shaped (len(edges) − 1, 4, m)."""
    inside = command.knots[slice(*np.searchsorted(command.knots, edges[[0, -1]]))]
    grid = np.union1d(edges, inside)
    owner = np.searchsorted(edges, grid[:-1], "right") - 1
    width, span = np.diff(grid)[:, None], np.diff(edges)[owner, None]
    times = grid[:-1, None] + width * NODES
    powers = ((times - edges[owner, None]) / span)[:, None] ** np.arange(4)[:, None]
    moments = powers * (WEIGHTS * width / span)[:, None] @ command(times)
    return ORTHONORMAL.T @ ORTHONORMAL @ np.add.reduceat(moments, np.searchsorted(grid, edges[:-1]))


def _bandwidth(records: Sequence[Record], blurred: float) -> float:
    """Return the cycles per row above which the readings hold next to nothing but noise.

    A reading that jumps with a rough command looks like noise, but is coherent with that command.
    """
    length = min(2 ** int(np.log2(sum(map(len, records)) / 8)), 8192, max(map(len, records)))
    spread = mean_and_spread(stacked(records))[1]
    signals = (np.c_[record.joined() / spread, record.u / mean_and_spread(record.u)[1]] for record in records)
    segments = np.concatenate(
        [s[: len(s) // length * length].reshape(-1, length, s.shape[1]) for s in signals]
    )
    window = np.hanning(length + 2)[1:-1, None] ** 2
    spectra = np.fft.rfft((segments - segments.mean(1, keepdims=True)) * window, axis=1).transpose(1, 0, 2)
    z, u = np.split(spectra * (2 / length / (window**2).sum()) ** 0.5, [len(spread)], 2)
    rest = z - u @ (np.linalg.pinv(u) @ z) if 0 < u.shape[2] < len(segments) / 2 else z
    noise = (abs(rest[length // 4 :]) ** 2).sum(1).mean(0) / (len(segments) - u.shape[2] * (rest is not z))
    above = ((abs(z) ** 2).mean(1) - noise)[::-1].cumsum(0)[::-1]
    allowed = blurred**2 + _BLURRED_NOISE**2 * noise * len(z)
    return (1 + np.flatnonzero((above > allowed).any(1)).max(initial=0)) / length


def _averaged(record: Record, factor: int) -> Record:
    def blocks(signal: ndarray) -> ndarray:
        return signal[: len(signal) // factor * factor].reshape(
            len(signal) // factor, factor, *signal.shape[1:]
        )

    t, mean = blocks(record.t).mean(1), blocks(record.joined()).mean(1)
    # A block's mean exceeds the value at its middle by half the curvature times the variance of its times.
    curvature = 2 * np.diff(np.diff(mean, axis=0) / np.diff(t)[:, None], axis=0) / (t[2:] - t[:-2])[:, None]
    measured = mean - np.pad(curvature, ((1, 1), (0, 0)), "edge") * blocks(record.t).var(1)[:, None] / 2
    measured[np.isnan(blocks(record.measured)).all(1)] = np.nan

    @cache
    def command(hold: str) -> Command:
        """Many rows of the log fall between two here, and the cubic nearest to them has the same effect."""
        edges = np.r_[record.t[0], t, record.t[-1]]
        pieces = projected(record.command(hold), edges)
        return Command(edges, np.concatenate([pieces, np.eye(4)[None, :, :1] * record.u[-1]]))

    u, rows = blocks(record.u).mean(1), np.full(len(t), -1)
    return replace(record, t=t, measured=measured, u=u, command=command, rows=rows, factor=factor)
