"""The best linear model of a log, with offsets, its order and its delay chosen on held-out rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from benchmarks.baselines.modal import Modal, from_dynamics, refined
from benchmarks.baselines.realisation import arx, dynamics, subspace
from benchmarks.baselines.warm_up import Prior, first_state, training_prior
from benchmarks.simulated.family import Array

_FITTED_SHARE = 0.7
# One held-out stretch is a noisy judge, so each further state must gain at least this factor.
_CLEAR_GAIN = 1.01
# On few rows it pays more: this share of its price in the Bayesian information criterion. The held-out
# error already charges for the rest.
_BIC_SHARE = 0.25
_STARTS_REFINED = 3
# The usual rule of thumb, which caps the order on a short log.
_READINGS_A_PARAMETER = 10


class Scaling(NamedTuple):
    mean: Array
    spread: Array

    @classmethod
    def of(cls, signal: Array) -> "Scaling":
        return cls(signal.mean(0), np.where(np.ptp(signal, axis=0) > 0, signal.std(0), 1.0))

    def __call__(self, signal: Array) -> Array:
        return (signal - self.mean) / self.spread


class Linear(NamedTuple):
    """A fitted model. `delay` is in rows."""

    modal: Modal
    delay: int
    prior: Prior
    inputs: Scaling
    sensors: Scaling

    @property
    def order(self) -> int:
        return len(self.modal.poles)

    def predict(self, u: Array, warm_up: Array) -> Array:
        """Return the free run (T, k) under u (T, m), from the state that the first readings suggest."""
        v, z = _delayed(self.inputs(u), self.delay), self.sensors(warm_up)
        skipped = min(self.delay, len(z) - 1)

        def errors(state: Array) -> Array:
            return (self.modal._replace(first=state).run(v[: len(z)])[1] - z)[skipped:]

        run = self.modal._replace(first=first_state(errors, self.prior)).run(v)[1]
        return run * self.sensors.spread + self.sensors.mean


def fit_linear(
    u: Array, z: Array, *, orders: Iterable[int] = range(1, 9), delays: Iterable[int] = range(8)
) -> Linear:
    """Fit commands u (T, m) and readings z (T, k), evenly spaced and complete, by simulation error."""
    inputs, sensors, orders = Scaling.of(u), Scaling.of(z), sorted(orders)
    u, z, cut = inputs(u), sensors(z), round(_FITTED_SHARE * len(z))
    m, k = u.shape[1], z.shape[1]
    most = (z.size / _READINGS_A_PARAMETER - k * (m + 1)) / (m + k + 1)
    orders = [order for order in orders if order <= most] or orders[:1]
    # A subspace fit needs several times more rows than its windows have columns.
    horizon = max(2, min(max(20, 2 * orders[-1] // k), cut // (6 * (m + k))))
    shifted = {delay: _delayed(u, delay) for delay in delays}
    guesses = [
        (delay, method(v[:cut, :-1], z[:cut], horizon))
        for delay, v in shifted.items()
        for method in (subspace, arx)
    ]

    def error(model: Modal, delay: int, rows: slice) -> float:
        errors = (model.run(shifted[delay][: rows.stop])[1] - z[: rows.stop])[rows]
        return float(np.sqrt(np.mean(errors**2, 0)).mean())

    finalists: list[tuple[float, Modal, int]] = []
    for order in orders:
        starts = [
            (from_dynamics(*dynamics(guess, order, k), shifted[delay][:cut], z[:cut]), delay)
            for delay, guess in guesses
            if order <= min(len(guess) - k, guess.shape[1])
        ]
        starts.sort(key=lambda start: error(*start, slice(max(shifted), cut)))
        for start, delay in starts[:_STARTS_REFINED]:
            model = refined(start, shifted[delay][:cut], z[:cut], skipped=delay, iterations=30)
            finalists.append((error(model, delay, slice(cut, None)), model, delay))
    _, model, delay = min(finalists, key=lambda entry: entry[0])
    count = _effective_rows((model.run(shifted[delay])[1] - z)[delay:cut])
    price = max(np.log(_CLEAR_GAIN), _BIC_SHARE * (m + k + 1) * np.log(count) / (2 * k * count))
    _, model, delay = min(finalists, key=lambda entry: np.log(entry[0]) + price * len(entry[1].poles))
    model = refined(model, shifted[delay], z, skipped=delay, iterations=100)
    x, fitted = model.run(shifted[delay])
    return Linear(model, delay, training_prior(x, (fitted - z)[delay:]), inputs, sensors)


def _effective_rows(errors: Array) -> float:
    """Return how many independent rows these errors (T, k) are worth, from their correlation."""
    colour = np.clip(np.sum(errors[1:] * errors[:-1]) / np.sum(errors**2), 0, 1)
    return max(len(errors) * (1 - colour**2) / (1 + colour**2), np.e)


def _delayed(u: Array, delay: int) -> Array:
    """Return u `delay` rows late, with a column of ones for the offsets."""
    return np.column_stack([u[np.maximum(np.arange(len(u)) - delay, 0)], np.ones(len(u))])
