"""The simulated plants and the protocol behind the accuracy figures.

Arrays are batched over their first axis. The dynamics are dx = -F(x) e(x) + G(x) u and the
output is y = G(x)^T e(x), where e is the gradient of the energy and F = R - J.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray
Map = Callable[[Array], Array]
Field = Callable[[Array, Array], Array]
STEP = 0.1


class Plant(NamedTuple):
    n_states: int
    n_inputs: int
    amplitude: float
    effort: Map
    F: Map
    G: Map

    def field(self, x: Array, u: Array) -> Array:
        return (-self.F(x) @ self.effort(x)[..., None] + self.G(x) @ u[..., None])[..., 0]

    def output(self, x: Array) -> Array:
        return np.einsum("iam,ia->im", self.G(x), self.effort(x))


class Case(NamedTuple):
    x: Array
    dx: Array
    u: Array
    y: Array
    test_u: Array
    test_x: Array


def matrix(rows, x: Array) -> Array:
    """One matrix per sample, from entries that are numbers or per-sample arrays."""
    return np.stack([np.stack([v + np.zeros(len(x)) for v in row], -1) for row in rows], -2)


def chain_effort(x: Array, force: Map) -> Array:
    """Unit masses in a row, the first tied to a wall; x holds positions, then momenta."""
    k = x.shape[1] // 2
    tension = force(np.diff(x[:, :k], axis=1, prepend=0))
    return np.c_[-np.diff(tension, axis=1, append=0), x[:, k:]]


def mechanical(k: int, damping: Callable) -> Map:
    def F(x: Array) -> Array:
        out = np.tile(np.kron([[0, -1.0], [1, 0]], np.eye(k)), (len(x), 1, 1))
        out[:, range(k, 2 * k), range(k, 2 * k)] = damping(x)
        return out

    return F


def push_last(n: int) -> Map:
    return lambda x: matrix([[0]] * (n - 1) + [[1]], x)


def spinning(x: Array) -> Array:
    a, b, c = x.T
    return matrix([[0.3, c, -b], [-c, 0.4, a], [b, -a, 0.5]], x)


PLANTS = {
    "pendulum": Plant(
        2,
        1,
        1.0,
        lambda x: np.c_[2 * np.sin(x[:, 0]), x[:, 1]],
        mechanical(1, lambda x: 0.3 + 0.1 * x[:, 1:] ** 2),
        push_last(2),
    ),
    "duffing": Plant(
        2,
        1,
        1.0,
        lambda x: np.c_[x[:, 0] + x[:, 0] ** 3, x[:, 1]],
        mechanical(1, lambda x: 0.2 + 0.3 * x[:, :1] ** 2),
        push_last(2),
    ),
    "rigid_body": Plant(3, 3, 1.0, lambda x: x / [1, 2, 3], spinning, lambda x: matrix(np.eye(3), x)),
    "chain": Plant(
        4,
        1,
        1.0,
        lambda x: chain_effort(x, lambda d: d + 0.5 * d**3),
        mechanical(2, lambda x: 0.3),
        push_last(4),
    ),
}

CIRCUIT = Plant(
    2,
    1,
    0.1,
    lambda x: np.c_[x[:, 0], np.arctanh(x[:, 1])],
    mechanical(1, lambda x: 0.1 + np.arctanh(x[:, 1:]) ** 2),
    push_last(2),
)


def rollout(field: Field, n_states: int, u: Array) -> Array:
    """RK4 from rest; u is (steps, runs, inputs) and is held over each step."""
    x, states = np.zeros((u.shape[1], n_states)), []
    for v in u:
        states.append(x)
        a = field(x, v)
        b = field(x + STEP / 2 * a, v)
        c = field(x + STEP / 2 * b, v)
        d = field(x + STEP * c, v)
        x = x + STEP / 6 * (a + 2 * b + 2 * c + d)
    return np.array(states)


def case(plant: Plant, size: int, noise: float, seed: int) -> Case:
    """Samples drawn from 30 s runs, with relative noise on dx and y, and four fresh test runs."""
    rng = np.random.default_rng(seed)

    def inputs(runs: int) -> Array:
        levels = rng.uniform(-plant.amplitude, plant.amplitude, (30, runs, plant.n_inputs))
        return np.repeat(levels, round(1 / STEP), 0)

    def noisy(a: Array) -> Array:
        return a + noise * a.std(0) * rng.normal(size=a.shape)

    u = inputs(max(8, size // 200))
    x = rollout(plant.field, plant.n_states, u).reshape(-1, plant.n_states)
    keep = rng.choice(len(x), size, replace=False)
    x, u = x[keep], u.reshape(-1, plant.n_inputs)[keep]
    dx, y = noisy(plant.field(x, u)), noisy(plant.output(x))
    test_u = inputs(4)
    return Case(x, dx, u, y, test_u, rollout(plant.field, plant.n_states, test_u))


def free_run_error(field: Field, data: Case) -> float:
    """Relative RMS error over the test runs; a run that blows up scores infinity."""
    with np.errstate(all="ignore"):
        run = rollout(field, data.test_x.shape[2], data.test_u)
        error = np.sqrt(((run - data.test_x) ** 2).mean() / (data.test_x**2).mean())
    return float(error) if np.isfinite(error) else np.inf


def gaussian_process(data: Case) -> Field:
    """The unstructured baseline: one Gaussian process per state, tuned by marginal likelihood."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    z = np.c_[data.x, data.u]
    mean, scale = z.mean(0), z.std(0)
    smooth = kernels.RBF(np.full(z.shape[1], 3.0), (0.1, 1e4))
    kernel = kernels.ConstantKernel(1, (1e-3, 1e6)) * smooth + kernels.WhiteKernel(1e-3, (1e-10, 1))
    fits = [GaussianProcessRegressor(kernel, normalize_y=True).fit((z - mean) / scale, d) for d in data.dx.T]
    return lambda x, u: np.stack([fit.predict((np.c_[x, u] - mean) / scale) for fit in fits], 1)
