"""The disturbance model that makes a log most likely."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.optimize import minimize

from torchph.cleaning.records import mean_and_spread, usual_step
from torchph.compiled.sensitivities import FirstStates
from torchph.fitting import innovations
from torchph.fitting.evidence import F, Fit, inverse_root
from torchph.fitting.predictor import Disturbance, Predictor
from torchph.fitting.stages import LONGEST_WINDOW, converged, fitted_on
from torchph.fitting.windows import Windows

# The nats that a further process must gain, and the most processes.
_WORTHWHILE, _MOST = 5.0, 4
# A process starts with a memory of this many rows.
_FIRST_MEMORY = 20
# With more weights than this, they are held while the disturbance is searched for.
_MOST_WEIGHTS = 60
# The most rounds in which the disturbance model and the weights are fitted in turn.
_ROUNDS = 6
# The iterations for each place that a process is tried at, and for the best of those.
_TRIAL, _FULL = 5, 30
_SOME_ROWS = 1500


def by_prediction(fit: F, *, jitter: bool) -> F | None:
    """Return the fit by prediction error, with the likeliest disturbance model.

    Return None if that is empty, unless the states may `jitter`, as an unstable model's must.
    """
    error = fit.residual
    windows = Windows.of(error.windows.records, error.windows.hold, LONGEST_WINDOW)
    first = _first_guess(fit, jitter=jitter)
    predictor = Predictor.like(error, windows, first, error.states)
    predictor = predictor.started(fit.weights, fit.vector, fit.noise.emphasis)
    trial: F | None = replace(fit, noise=fit.noise._replace(effective=1.0, shared=False), residual=predictor)
    moved = np.inf
    for done in range(_ROUNDS):
        if trial is None or trial.residual.shots is None:
            return None
        likelihood, last = Likelihood(trial), trial.vector
        # The places are chosen once more if the weights were off by over two standard deviations each.
        if done < 2 and moved > 4 * len(last):
            found = likelihood.likeliest(first, fit.errors.clip(fit.noise.floor), jitter=jitter)
        else:
            found = likelihood.tuned(trial.residual.disturbance, jitter=jitter).disturbance
        if not (jitter or len(found.places)):
            return None
        trial = fitted_on(trial, replace(trial.residual, disturbance=found, filters=None), 10)
        if trial is None or (moved := (trial.vector - last) @ trial.information @ (trial.vector - last)) < 1:
            break
    return trial and converged(trial)[0]


def likely_disturbance(fit: Fit, *, jitter: bool) -> Disturbance | None:
    """Return the disturbance of some of the fit's rows, with its weights held. That is far quicker."""
    error, records = fit.residual, fit.residual.windows.records
    longest = int(np.argmax([len(record) for record in records]))
    head, first_row = records[longest][:_SOME_ROWS], sum(map(len, records[:longest]))
    windows = Windows.of([head], error.windows.hold, LONGEST_WINDOW)
    first = _first_guess(fit, jitter=jitter)
    predictor = Predictor.like(error, windows, first, error.states[first_row:][: len(head)])
    predictor = predictor.started(fit.weights, fit.vector, fit.noise.emphasis)
    if predictor.shots is None:
        return None
    likelihood = Likelihood(replace(fit, residual=predictor), held=True)
    return likelihood.likeliest(first, fit.errors.clip(fit.noise.floor), jitter=jitter)


def through_predictor(fit: F, disturbance: Disturbance) -> F | None:
    """Return the fit by prediction error, under this disturbance."""
    error = fit.residual
    windows = Windows.of(error.windows.records, error.windows.hold, LONGEST_WINDOW)
    start = replace(fit, noise=fit.noise._replace(effective=1.0, shared=False))
    return fitted_on(start, Predictor.like(error, windows, disturbance, error.states), 10)


def _first_guess(fit: Fit, *, jitter: bool) -> Disturbance:
    error = fit.residual
    steps = [np.diff(own[seen]) for own, seen in zip(error.values.T, error.windows.seen.T, strict=True)]
    white = np.array([np.sqrt(np.mean(own**2) / 2) for own in steps]).clip(fit.noise.floor)
    return Disturbance(white, jitter=float(white.mean())) if jitter else Disturbance(white)


class _Found(NamedTuple):
    cost: float
    disturbance: Disturbance


class Likelihood:
    """Minus the log of the restricted likelihood of any disturbance, on the linearised runs of a fit.

    The weights and the first states are integrated out. A slow disturbance and a wrong gain can explain the
    same error, so neither could be judged with the other held.
    """

    def __init__(self, fit: Fit, *, held: bool = False) -> None:
        error: Predictor = fit.residual
        self.fit, self.error, records = fit, error, error.windows.records
        self.step, self.rows = usual_step(records), [error.linear_rows(k) for k in range(len(error.firsts))]
        self.commands = mean_and_spread(np.concatenate([record.u for record in records]))[1]
        self.free = len(fit.vector) if len(fit.vector) <= _MOST_WEIGHTS and not held else 0
        kept = np.r_[: fit.order + self.free, -1]
        self.columns = [
            [np.ascontiguousarray(own[..., kept]) for own in error.columns(k, rows, fit.vector, filter.F)]
            for k, (rows, filter) in enumerate(zip(self.rows, error.filters or (), strict=True))
        ]

    def __call__(self, disturbance: Disturbance) -> float:
        n, total = self.fit.order, 0.0
        prior, vector = self.fit.prior[: self.free], self.fit.vector[: self.free]
        gram = np.diag(np.append(prior, 0))
        gram[-1, :-1] = prior * vector
        for k, batch in enumerate(self.error.windows.batches):
            F, C, K, S = self.error.gains(k, self.rows[k], disturbance)
            forcing, columns = (own.copy() for own in self.columns[k])
            innovations.innovate(F, C, K, forcing, columns)
            columns /= np.sqrt(S)[..., None]
            first_states = FirstStates(columns[..., :n], batch.window, np.ones(S.shape[1]))
            first_states.eliminate(columns)
            flat = columns.reshape(-1, columns.shape[2])[:, n:]
            gram += flat.T @ flat
            total += np.log(S).sum() / 2 + first_states.information
        root = inverse_root(gram[:-1, :-1])
        total += (gram[-1, -1] - ((gram[-1, :-1] @ root) ** 2).sum()) / 2 - np.log(root.diagonal()).sum()
        return float(total) if np.isfinite(total) else 1e100

    def tuned(self, disturbance: Disturbance, iterations: int = _FULL, *, jitter: bool) -> _Found:
        """Return the likeliest sizes and times for the same places. The states' `jitter` may be free too."""
        c, q, floor = len(disturbance.white), len(disturbance.places), self.fit.noise.floor
        rows = len(self.error.windows.measured)

        def unpacked(logs: ndarray) -> Disturbance:
            white, std, time, rest = np.split(np.exp(logs), [c, c + q, c + 2 * q])
            return Disturbance(white, disturbance.places, std, time, *rest)

        start = np.log(
            np.r_[disturbance.white, disturbance.std, disturbance.time, [disturbance.jitter] * jitter]
        )
        bounds = [(np.log(floor / 10), 1.0)] * c + [(own - 8, own + 8) for own in start[c : c + q]]
        bounds += [(np.log(self.step / 4), np.log(self.step * rows))] * q + [(np.log(1e-7), 0.0)] * jitter
        options = {"eps": 1e-4, "ftol": 0.0, "gtol": 0.3 / rows, "maxiter": iterations, "maxls": 8}
        best = minimize(
            lambda logs: self(unpacked(logs)) / rows, start, method="L-BFGS-B", bounds=bounds, options=options
        )
        return _Found(best.fun * rows, unpacked(best.x))

    def likeliest(self, first: Disturbance, plain: ndarray, *, jitter: bool) -> Disturbance:
        """Add processes at the ports and readings while they pay. `plain` holds the free runs' errors."""
        best = self.tuned(first, jitter=jitter)
        sizes = np.r_[self.commands * float(plain.mean()), plain]
        while len(best.disturbance.places) < _MOST:
            _, places, std, time, _ = known = best.disturbance
            memory = np.append(time, _FIRST_MEMORY * self.step)
            trials = (
                known._replace(places=np.append(places, place), std=np.append(std, size / 2), time=memory)
                for place, size in enumerate(sizes)
            )
            more = min((self.tuned(own, _TRIAL, jitter=jitter) for own in trials), key=lambda own: own.cost)
            more = self.tuned(more.disturbance, jitter=jitter)
            if more.cost > best.cost - _WORTHWHILE:
                break
            best = more
        return best.disturbance
