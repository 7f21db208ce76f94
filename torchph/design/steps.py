"""Random steps between 0 and 1, of which both the designs and the uses of a model are made."""

import numpy as np
from numpy import ndarray


def uses(rng: np.random.Generator, count: int, rows: int, inputs: int) -> ndarray:
    """Return commands (count, rows, inputs) that visit all levels alike, from quick steps to slow ones."""
    holds = np.geomspace(2, _longest(rows), count)
    return np.stack([np.stack([_steps(rng, rows, hold, 1.0) for _ in range(inputs)], 1) for hold in holds])


def candidate(rng: np.random.Generator, rows: int, inputs: int) -> ndarray:
    """Return commands (rows, inputs). Each has its own pace, and its own leaning to its limits."""
    holds, evenness = _longest(rows) ** rng.random(inputs), 0.03 ** rng.random(inputs)
    return np.stack([_steps(rng, rows, *own) for own in zip(holds, evenness, strict=True)], 1)


def mutated(rng: np.random.Generator, commands: ndarray, other: ndarray) -> ndarray:
    """Return the commands with one stretch changed: to new steps, a part of `other`, or one level."""
    (rows, inputs), result = commands.shape, commands.copy()
    length = max(1, int(rows * 0.5 * 0.05 ** rng.random()))
    start, source = rng.integers(rows - length + 1, size=2)
    donors = candidate(rng, rows, inputs), other, 1 - other, np.tile(rng.beta(0.2, 0.2, inputs), (rows, 1))
    ports = np.unique(rng.integers(inputs, size=inputs))
    result[start : start + length, ports] = donors[rng.integers(len(donors))][source : source + length, ports]
    return result


def _longest(rows: int) -> float:
    return max(rows / 6, 2)


def _steps(rng: np.random.Generator, rows: int, hold: float, evenness: float) -> ndarray:
    """Levels follow a beta distribution, which is uniform at an `evenness` of 1 and binary near 0."""
    lengths = np.ceil(hold * rng.uniform(0.3, 1.7, int(rows / (0.3 * hold)) + 1)).astype(int)
    return rng.beta(evenness, evenness, len(lengths)).repeat(lengths)[:rows]
