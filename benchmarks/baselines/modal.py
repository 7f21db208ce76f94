"""A discrete linear model in block-diagonal form, and its fit by simulation error.

    x⁺ = A x + B (v, 1),    z = C x + D (v, 1),    v = u delayed by whole rows

A has blocks [[s, 1], [d, s]], whose poles s ± √d pass smoothly from real to complex, and one lone pole
if the order is odd.
"""

from typing import NamedTuple

import numba
import numpy as np

from benchmarks.simulated.family import Array


class Modal(NamedTuple):
    """`poles` holds s and d of each block in turn, then the lone pole. `first` is the first state."""

    poles: Array
    C: Array
    B: Array
    D: Array
    first: Array

    def run(self, v: Array) -> tuple[Array, Array]:
        """Return the states and readings under v (T, m + 1), whose last column is 1."""
        return _run(*self, v)

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: Array) -> "Modal":
        parts, begin = [], 0
        for part in self:
            parts.append(flat[begin : begin + part.size].reshape(part.shape))
            begin += part.size
        return Modal(*parts)


@numba.njit(cache=True)
def _run(poles: Array, C: Array, B: Array, D: Array, first: Array, v: Array) -> tuple[Array, Array]:
    n = len(poles)
    x, z = np.empty((len(v) + 1, n)), np.empty((len(v), len(C)))
    for i in range(n):
        x[0, i] = first[i]
    for row in range(len(v)):
        for i in range(len(C)):
            total = 0.0
            for j in range(n):
                total += C[i, j] * x[row, j]
            for j in range(v.shape[1]):
                total += D[i, j] * v[row, j]
            z[row, i] = total
        for i in range(n):
            if i % 2:
                total = poles[i] * x[row, i - 1] + poles[i - 1] * x[row, i]
            else:
                total = poles[i] * x[row, i] + (x[row, i + 1] if i + 1 < n else 0.0)
            for j in range(v.shape[1]):
                total += B[i, j] * v[row, j]
            # A state that dies away would end in subnormal numbers, which are very slow.
            x[row + 1, i] = total if abs(total) > 1e-100 else 0.0
    return x[:-1], z


def from_dynamics(A: Array, C: Array, v: Array, z: Array) -> Modal:
    """Return the model with these poles and mode shapes. All else is linear, and is solved for."""
    values, vectors = np.linalg.eig(A)
    shapes = C @ vectors
    poles, columns = [], []
    for i in np.flatnonzero(values.imag > 0):
        poles += [values[i].real, -(values[i].imag ** 2)]
        columns += [shapes[:, i].real, shapes[:, i].imag / values[i].imag]
    real = sorted(np.flatnonzero(values.imag == 0), key=lambda i: values[i].real)
    for i, j in zip(real[::2], real[1::2], strict=False):
        half = max((values[j] - values[i]).real / 2, 1e-6)
        poles += [values[i].real + half, half**2]
        columns += [(shapes[:, j] + shapes[:, i]).real / 2, (shapes[:, j] - shapes[:, i]).real / (2 * half)]
    if len(real) % 2:
        poles.append(values[real[-1]].real)
        columns.append(shapes[:, real[-1]].real)
    n, width = len(A), v.shape[1]
    empty = np.zeros((n, width)), np.zeros((len(C), width)), np.zeros(n)
    model = Modal(_stable(np.array(poles)), np.column_stack(columns), *empty)
    flat, fixed = model.flat(), n + C.size
    slopes = _jacobian(model, v, fixed, step=1.0)
    normal, size = _normalised(slopes)
    flat[fixed:] = np.linalg.solve(normal + 1e-10 * np.eye(len(size)), slopes @ z.ravel() / size) / size
    return model.like(flat)


def refined(model: Modal, v: Array, z: Array, *, skipped: int, iterations: int) -> Modal:
    """Run Levenberg–Marquardt on the simulation error after the first `skipped` rows, staying stable."""

    def errors(model: Modal) -> Array:
        return (z - model.run(v)[1])[skipped:].ravel()

    error, damping = errors(model), 1e-4
    for _ in range(iterations):
        slopes = _jacobian(model, v, 0, step=1e-8)[:, skipped * z.shape[1] :]
        normal, size = _normalised(slopes)
        pull, cost = slopes @ error / size, error @ error
        while damping < 1e4:
            change = np.linalg.solve(normal + damping * np.eye(len(size)), pull) / size
            trial = model.like(model.flat() + change)
            trial = trial._replace(poles=_stable(trial.poles))
            left = errors(trial)
            if left @ left < cost:
                model, error, damping = trial, left, max(damping / 8, 1e-11)
                break
            damping *= 5
        if error @ error > (1 - 1e-4) * cost:
            break
    return model


def _jacobian(model: Modal, v: Array, begin: int, *, step: float) -> Array:
    """Return the readings' slopes in the parameters from `begin` on, one row a parameter."""
    flat = model.flat()
    view, here = model.like(flat), model.run(v)[1].ravel()
    slopes = np.empty((len(flat) - begin, len(here)))
    for i in range(begin, len(flat)):
        kept = flat[i]
        flat[i] += step
        slopes[i - begin] = (view.run(v)[1].ravel() - here) / step
        flat[i] = kept
    return slopes


def _normalised(slopes: Array) -> tuple[Array, Array]:
    normal = slopes @ slopes.T
    size = np.sqrt(normal.diagonal()) + 1e-6
    return normal / np.outer(size, size), size


def _stable(poles: Array) -> Array:
    """Move each pole outside the unit circle onto it."""
    poles = poles.copy()
    for i in range(0, len(poles) - 1, 2):
        pair = poles[i] + np.array([1, -1]) * np.sqrt(complex(poles[i + 1]))
        if np.abs(pair).max() > 1:
            pair /= np.maximum(np.abs(pair), 1)
            poles[i : i + 2] = pair.mean().real, ((pair[0] - pair[1]) ** 2).real / 4
    if len(poles) % 2:
        poles[-1] = np.clip(poles[-1], -1, 1)
    return poles
