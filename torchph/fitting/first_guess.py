"""A guess at the states in every row of a log, and at their sizes, for a model that is not fitted yet."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record, mean_and_spread, stacked
from torchph.fitting.parameters import Parameters
from torchph.fitting.shooting import Shooting
from torchph.model.typical import typical

_ITERATIONS = 4
# A state that the readings hardly show is taken to be at most this many times as large as it was in a run.
_UNSEEN = 100.0


def started(weights: Parameters, error: Shooting) -> Shooting | None:
    """Return the runs of the weights' `start` over the same windows, and give the states their `scale`.

    Return None if no guess at the states gives runs that stay finite.
    """
    numbers, records, found = weights.numbers(weights.start), error.windows.records, []
    for base in _bases(weights, records):
        states = read_states(weights, numbers, records, error.size, base)
        # The sizes are not known yet, so the integrator's error is first judged beside the states themselves.
        weights.scale = 1e-9 * _sizes(states)
        if (run := error.on(error.windows, states).after(weights, weights.start, None)).shots is None:
            continue
        weights.scale = moved = _sizes(run.states)
        responses = np.concatenate([run.responses(k)[0] for k in range(len(run.firsts))])
        if np.isfinite(responses).all():
            weights.scale = moved / np.sqrt((responses**2).sum(1).mean(0)).clip(1 / _UNSEEN)
            run = run.started(weights, weights.start, np.full(len(error.size), 20.0))
            found.append((run.squares.sum(), weights.scale, run))
    _, weights.scale, best = min(found, key=lambda own: own[0], default=(0, weights.scale, None))
    return best


def rescale(weights: Parameters, states: ndarray) -> None:
    """Give the states the sizes that they have in runs which fit."""
    spread = states.std(0)
    weights.scale = np.where(spread > 1e-9 * abs(states).max(0), spread, weights.scale)


def read_states(
    weights: Parameters, numbers: ndarray, records: Sequence[Record], size: ndarray, base: ndarray
) -> ndarray:
    """Return for each row a state near `base` (n,) that gives its readings, shaped (R, n)."""
    mean = mean_and_spread(stacked(records))[0]
    measured = np.concatenate([record.joined(mean) for record in records])
    u, n, simulator = np.concatenate([record.u for record in records]), len(base), weights.simulator
    points = np.c_[np.tile(base, (len(u), 1)), u]
    states = [(column, place) for column, place in enumerate(weights.channels) if place < n]
    for column, place in states:
        points[:, place] = measured[:, column]
    misses = (simulator.read(points, numbers) - measured) / size
    for _ in range(_ITERATIONS if len(states) < min(n, len(size)) else 0):
        slopes = np.zeros((len(u), len(size), n + len(numbers)))
        simulator.read_slopes(points, numbers, slopes, np.tile(1 / size, (len(u), 1)))
        C = np.nan_to_num(slopes[..., :n], posinf=0, neginf=0)
        C = C / (unit := np.sqrt((C**2).sum(1).mean(0)).clip(1e-150))
        step = np.linalg.solve(C.mT @ C + 1e-6 * np.eye(n), C.mT @ np.nan_to_num(misses)[..., None])
        trial = points - np.c_[step[..., 0] / unit, 0 * u]
        theirs = (simulator.read(trial, numbers) - measured) / size
        nearer = (theirs**2).sum(1) < (misses**2).sum(1)
        points[nearer], misses[nearer] = trial[nearer], theirs[nearer]
    return points[:, :n]


def _bases(weights: Parameters, records: Sequence[Record]) -> Iterator[ndarray]:
    """Yield values for the states that no reading gives. A law may be undefined at zero, or flat there."""
    usual = typical(weights.model).x.mean(0)
    yield np.nan_to_num(usual)
    if np.isnan(usual).any() and not set(range(len(usual))) <= set(weights.channels):
        for value in dict.fromkeys([float(np.nanmean(stacked(records))), 1.0]):
            yield np.nan_to_num(usual, nan=value)


def _sizes(states: ndarray) -> ndarray:
    size = np.sqrt((states**2).mean(0))
    return np.where(size > 0, size, 1.0)
