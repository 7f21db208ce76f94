"""A sparse Chebyshev series that stands in for a function which cannot be written in symbols."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import combinations_with_replacement
from operator import mul

import numpy as np
from numpy import ndarray
from numpy.polynomial import chebyshev

from torchph.compiled.bases import saturate
from torchph.compiled.graph import Symbols

# The error aimed at, as a share of each entry's largest value. A kink may keep the series from reaching it.
_TOLERANCE = 1e-4
_SAMPLES, _MOST_TERMS, _HIGHEST_DEGREE, _ROUNDS = 2000, 400, 64, 32
# How far the box reaches beyond the points, as a share of their half range.
_MARGIN = 0.2


def surrogate(function: Callable[[ndarray], ndarray], role: str, points: ndarray, x: Symbols) -> Symbols:
    """Return a part, fitted over a box around the points (N, n). For H, `function` gives the gradient."""
    low, high = points.min(0), points.max(0)
    centre, reach = (high + low) / 2, np.where(high > low, (high - low) / 2, 1.0)
    z = np.cos(np.random.default_rng(0).uniform(0, np.pi, (_SAMPLES, len(x))))
    try:
        values, reach = function(centre + z * reach * (1 + _MARGIN)), reach * (1 + _MARGIN)
    except (ValueError, RuntimeError):
        # A table may refuse to extrapolate.
        values = function(centre + z * (high - low) / 2)
    finite = np.isfinite(values).all(tuple(range(1, values.ndim)))
    if finite.sum() < 2 * _MOST_TERMS:
        raise ValueError(f"{role} is NaN or infinite at most states within the range of the data.")
    z, values, scaled = z[finite], values[finite], (x - centre) / reach
    if role == "H":
        return _energy(z, values * reach, scaled)
    depends = _dependence(function, points[:: len(points) // _SAMPLES + 1])
    matrix, error = _series(z, values, depends, scaled)
    if role == "R":
        # The square of a root is semidefinite, but the root has a kink wherever R loses rank.
        unit = np.sqrt(np.abs(values).max(0).diagonal())
        unit = np.where(unit > 0, unit, 1.0)
        sizes, axes = np.linalg.eigh(values / np.outer(unit, unit))
        roots = axes * np.sqrt(np.where(sizes > 1e-14, sizes, 0))[:, None] @ axes.swapaxes(1, 2)
        # An entry of the root depends on all of its block of R.
        linked = np.linalg.matrix_power(values.any(0), len(x))
        depends = linked[..., None] & (linked @ depends.any(1))[:, None]
        root, root_error = _series(z, roots * linked * unit[:, None], depends, scaled)
        if root_error <= max(2 * error, _TOLERANCE):
            return root @ root.T
    return matrix


def _energy(z: ndarray, gradients: ndarray, scaled: Symbols) -> Symbols:
    """Beyond the box the series levels off, and leaves a convex quadratic."""
    affine = np.linalg.lstsq(np.column_stack([z, np.ones(len(z))]), gradients, rcond=None)[0]
    sizes, axes = np.linalg.eigh(affine[:-1] + affine[:-1].T)
    Q = axes * sizes.clip(0) / 2 @ axes.T
    size = np.abs(gradients).max(0) + 1e-9 * np.abs(gradients).max() + 1e-300

    def design(degrees: ndarray) -> ndarray:
        return np.concatenate([_terms(z, degrees, i) / size[i] for i in range(z.shape[1])])

    rest = ((gradients - z @ Q - affine[-1]) / size).T.reshape(-1, 1)
    degrees, weights, _ = _grow(design, rest, z.shape[1])
    return (scaled @ Q * 0.5 + affine[-1]) @ scaled + _symbols(scaled, degrees) @ weights[:, 0]


def _dependence(function: Callable[[ndarray], ndarray], points: ndarray) -> ndarray:
    """Return whether each entry of a matrix changes with each state. Shape: (rows, columns, n)."""
    before, changes = function(points), []
    for chosen in np.eye(points.shape[1], dtype=bool):
        after = function(np.where(chosen, np.roll(points, len(points) // 2, 0), points))
        changes.append((np.abs(after - before) > 1e-12 * np.abs(before)).any(0))
    return np.stack(changes, -1)


def _series(z: ndarray, values: ndarray, depends: ndarray, scaled: Symbols) -> tuple[Symbols, float]:
    """Entries are fitted in their own states alone, which leaves far more terms for a kink."""
    matrix, worst = scaled.graph.symbols(values[0]), 0.0
    for states in np.unique(depends[depends.any(-1)], axis=0):
        entries, own = (depends == states).all(-1), z[:, states]
        size = np.abs(values[:, entries]).max(0)
        degrees, weights, error = _grow(
            partial(_terms, own), values[:, entries] / (size + 1e-300), own.shape[1]
        )
        matrix[entries], worst = _symbols(scaled[states], degrees) @ (weights * size), max(worst, error)
    return matrix, worst


def _grow(design: Callable[[ndarray], ndarray], target: ndarray, n: int) -> tuple[ndarray, ndarray, float]:
    """Return the degrees (K, n), the weights and the largest error. Terms that matter bring in the next."""
    unit = np.eye(n, dtype=int)
    # An odd or an even function skips a degree.
    steps = np.array([0 * unit[0], *unit, *map(sum, combinations_with_replacement(unit, 2))])
    degrees, candidates = steps[:1], steps[1:]
    for _ in range(_ROUNDS):
        degrees = np.concatenate([degrees, candidates])
        matrix = design(degrees)
        weights = np.linalg.lstsq(matrix.T @ matrix, matrix.T @ target, rcond=1e-13)[0]
        shares = np.abs(weights) * np.abs(matrix).max(0)[:, None]
        weights[shares < _TOLERANCE / 300] = 0
        error = float(np.abs(matrix @ weights - target).max(initial=0))
        order = np.argsort(-shares.max(1, initial=0), kind="stable")
        order = order[: max(1, weights.any(1).sum())]
        degrees, weights = degrees[order], weights[order]
        if error < _TOLERANCE / 2 or len(degrees) >= _MOST_TERMS:
            break
        known = set(map(tuple, degrees.tolist()))
        near = dict.fromkeys(map(tuple, (degrees[:, None] + steps).reshape(-1, n).tolist()))
        fresh = [own for own in near if own not in known and max(own) <= _HIGHEST_DEGREE]
        if not fresh:
            break
        candidates = np.array(fresh[: 2 * _MOST_TERMS - len(degrees)], int).reshape(-1, n)
    return degrees, weights, error


def _terms(z: ndarray, degrees: ndarray, derivative: int | None = None) -> ndarray:
    """Return each product of polynomials, or its derivative in one variable. Shape: (N, K)."""
    terms = np.ones((len(z), len(degrees)))
    for i, column in enumerate(degrees.T):
        table = chebyshev.chebvander(z[:, i], column.max() + 1)
        if i == derivative:
            table = table[:, :-1] @ chebyshev.chebder(np.eye(table.shape[1]))
        terms *= table[:, column]
    return terms


def _symbols(scaled: Symbols, degrees: ndarray) -> Symbols:
    # A polynomial of a high degree explodes just beyond [−1, 1], so its argument stops short of that.
    room, edge = 1 / max(4, degrees.max()) ** 2, np.ones(len(scaled))
    z = saturate(scaled / room, -edge / room, edge / room) * room
    table = [z.graph.symbols(edge), z]
    while len(table) <= degrees.max():
        table.append(z * 2.0 * table[-1] - table[-2])
    return reduce(mul, z.graph.stack(table)[degrees, np.arange(len(z))].T)
