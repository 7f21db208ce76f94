"""The most probable first state of a run, given some readings and the model's typical states."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import expit
from torch import Tensor

from torchph.cleaning.faults import fault_warnings
from torchph.cleaning.logs import log_faults, reading_names, readings, restored, without
from torchph.cleaning.missing import filled, with_inputs_filled
from torchph.cleaning.records import stretches
from torchph.cleaning.series import numbers
from torchph.data import Trajectory
from torchph.data.angles import unwrapped, wrapped
from torchph.data.matching import matched
from torchph.data.names import is_numbered
from torchph.errors import DataWarning, SimulationError
from torchph.estimation.memory import discounted, whitened
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.model.typical import Typical, typical
from torchph.simulation import simulate
from torchph.solvers.levenberg import minimise

# A run may well start outside the states that were seen, so their spread is widened by this factor.
_WIDER = 1.5
# The share of each state's size by which it is moved, for a column of the Jacobian.
_NUDGE = 1e-4
# A reading whose noise the model does not know is trusted to this share of its size.
_TRUSTED = 1e-3
# Several first states may explain a sensor that folds or saturates, so this many are refined, of the best
# among ten times as many typical ones. They are compared on this many rows.
_GUESSES, _FIRST_STAGE = 4, 50
# A state at rest moves at about this share of its usual speed. A warm-up of more rows than this shows it.
_STILL, _SHORT = 0.03, 1000

# From B trial states for each of W runs (W, B, n) to their residuals over the noise (W, B, values).
Misses = Callable[[ndarray], ndarray]


class Prior(NamedTuple):
    """A state x costs ‖weights (x − mean)‖². `mean` is (n,) or (W, 1, n). `size` is the states'."""

    mean: ndarray
    weights: ndarray
    size: ndarray

    @classmethod
    def of(cls, states: ndarray, n_measured: int, size: ndarray) -> "Prior":
        """Expect the hidden states to be as in `states` (N, n), given the measured ones, which are free."""
        spread, n = states.std(0) + 1e-9 * abs(states).max(0) + 1e-300, states.shape[1]
        z = (states - states.mean(0)) / spread
        whitening = np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z) + 1e-3 * np.eye(n)))
        weights = np.where(np.arange(n) < n_measured, 1e-6, 1 / _WIDER)[:, None] * whitening / spread
        return cls(states.mean(0), weights, size)


@dataclass(frozen=True)
class Starts:
    """The first states x (W, n) of independent runs, and their residuals (W, values), the prior's last.

    As a point of `minimise` it costs the sum of the logarithms, so that a poor run does not drown the others.
    """

    misses: Misses
    prior: Prior
    x: ndarray
    values: ndarray

    @property
    def costs(self) -> ndarray:
        return (self.values**2).sum(-1) + 1e-9

    @property
    def cost(self) -> float:
        return float(np.log(self.costs).sum())

    def residuals(self, states: ndarray) -> ndarray:
        whole = np.concatenate([self.misses(states), (states - self.prior.mean) @ self.prior.weights.T], -1)
        return np.nan_to_num(whole, nan=1e100).clip(-1e100, 1e100)

    def slopes(self) -> ndarray:
        """Return the transposed Jacobians (W, n, values), in units of the states' sizes."""
        nudged = self.x[:, None] + _NUDGE * np.diag(self.prior.size)
        return (self.residuals(nudged) - self.values[:, None]) / _NUDGE

    def normal(self) -> tuple[ndarray, ndarray]:
        slopes, costs = self.slopes(), self.costs[:, None]
        return slopes @ slopes.mT / costs[..., None], (slopes @ self.values[..., None])[..., 0] / costs

    def moved(self, step: ndarray) -> "Starts":
        """The runs share one damping, so those that a step makes worse try shorter ones, or else stay."""
        x, values, pending = self.x.copy(), self.values.copy(), abs(step).max(1) > _NUDGE**2
        for share in (1.0, 0.3, 0.05) if len(x) > 1 else (1.0,):
            if pending.any():
                trial = np.where(pending[:, None], self.x + share * step * self.prior.size, x)
                own = self.residuals(trial[:, None])[:, 0]
                costs = (own**2).sum(-1) + 1e-9
                better = pending & (costs < self.costs)
                x[better], values[better] = trial[better], own[better]
                pending &= costs > 1.001 * self.costs
        return replace(self, x=x, values=values)

    def surprise(self) -> ndarray:
        """Return each run's −2 log ∫ exp(−cost / 2) dx, up to a constant, by Laplace's method."""
        return self.costs + 2 * np.log(np.linalg.svd(self.slopes(), compute_uv=False).clip(1e-9)).sum(-1)


def most_probable(misses: Misses, x: ndarray, prior: Prior, iterations: int) -> Starts:
    """Return the first states near the guesses x (W, n) that minimise ‖misses‖² plus their prior cost.

    `misses` may run the model in any way. It gives NaN for a run that fails.
    """
    starts = Starts(misses, prior, x, x[:, :0])
    starts = replace(starts, values=starts.residuals(x[:, None])[:, 0])
    return minimise(starts, iterations=iterations, tolerance=0.0, absolute=1e-3, damping=1e-13).point


@torch.no_grad()
def initial_state(model: PortHamiltonian, log: Trajectory) -> Tensor:
    """Return the state (n,) at `log.t[0]` whose run best explains the log.

    The log holds the inputs and any of the measured states, the outputs and the sensors, by name and unit.
    Readings may be missing. Give it a warm-up such as `log[:50]`. What it does not show of the hidden states
    is taken to be typical of the data, or of a rig at rest as far as the rows suggest that. It is repaired as
    in `identify`, with a `DataWarning`. Readings that answer an unknown command are left out.
    """
    model = getattr(model, "_orig_mod", model)
    like, usual = model.output_offset, typical(model)
    model = model if like.dtype == torch.float64 else copy.deepcopy(model).double()
    log, periods = _warm_up(model, log, np.flatnonzero(usual.periodic).tolist())
    best = _explained(model, log, readings(log), usual)
    # A law may depend on the value of a reading that wraps, and then only one of its turns fits.
    if periods.any() and np.isfinite(usual.x).all():
        middle = np.median(_channels(model, log[:1], usual.x)[:, 0], 0)
        turns = np.nan_to_num((middle - _first_readings(log, readings(log))) / periods.clip(1e-300))
        if (shift := turns.round() * periods).any():
            other = _explained(model, log, readings(log) + shift, usual)
            best = other if other[1] < best[1] / 2 else best
    return torch.from_numpy(best[0]).to(like)


def _warm_up(model: PortHamiltonian, log: Trajectory, angles: list[int]) -> tuple[Trajectory, ndarray]:
    """Return the sound part of the log in the model's terms, and each wrapping reading's range, or 0."""
    n, k = model.n_states, log.n_states
    if log.x.ndim != 2 or k > n or (0 < k < n - model.n_hidden and is_numbered(log.names, "states")):
        raise ValueError(
            f"log.x has shape {tuple(log.x.shape)}, but must be one run of the model's "
            f"{n - model.n_hidden} measured states."
        )
    log = matched(log, model.names, what="The warm-up")
    if log.u is not None and not log.u.isfinite().any(0).all():
        raise ValueError("An input is missing in every row of the warm-up.")
    angles = [i for i in angles if i < log.n_states]
    found = restored([log], angles, (model.summary or Summary()).wraps)
    # A fit left the end of a range out of its states, but a start at that end is better than none.
    faults = [fault for fault in log_faults(found.logs, angles) if fault.kind != "clipped"]
    for repair in (*found.warnings, *fault_warnings(faults, several_logs=False)):
        warnings.warn(DataWarning(f"In the warm-up, {repair}", repair.cause), stacklevel=4)
    (log,) = without(found.logs, faults)
    log.x, counts = unwrapped(log.x, angles), np.isfinite(readings(log)).sum(1).cumsum()
    if not counts[-1]:
        raise ValueError("The warm-up holds no reading, so it cannot give a first state.")
    if log.u is not None:
        known = max((own.rows[-1] + 1 for own in stretches(log)[:1] if own.rows[0] == 0), default=1)
        # Where the known commands end too soon to show the state, a guess at them does better than no rows.
        needed = 1 if log.n_states == n and log.x[0].isfinite().all() else np.searchsorted(counts, 3 * n) + 1
        log = with_inputs_filled(log[: int(max(known, needed))], "zero")
    return log, np.array([found.wraps.get(name, 0.0) for name in reading_names(log)])


def _explained(
    model: PortHamiltonian, log: Trajectory, measured: ndarray, usual: Typical
) -> tuple[ndarray, float]:
    """Return the first state for the readings `measured` (T, c), and their squared misses over the noise."""
    n, k, t, u = model.n_states, log.n_states, numbers(log.t), numbers(log.x[:, :0], log.u)
    t, delay = t - t[0], float(model.delay.max()) if model.n_inputs else 0.0
    # The first readings answer commands from before the log.
    later = np.where((t < min(delay, t[-1] / 2))[:, None], np.nan, measured)
    measured = later if np.isfinite(later).sum() > 2 * n else measured
    read, sizes = _first_readings(log, measured)[:k], np.sqrt(np.nan_to_num(measured**2).mean(0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    x, prior = _expected(model, usual, read, sizes[:k])
    if len(x) > 1:
        sizes[:k] = prior.size[:k]
    found, names = model.summary or Summary(), reading_names(log)
    noise = np.array([found.noise.get(name, np.nan) for name in names])
    noise = np.where(noise > 0, noise, _TRUSTED * sizes)
    # A model's error often follows the commands, as where a resistance is a little off.
    drives = (u * np.nan_to_num((usual.u**2).mean(0) ** -0.5)).T

    def misses(states: ndarray) -> ndarray:
        errors, channels = (_channels(model, log[:rows], states) - measured[:rows]) / noise, []
        for c, seen in enumerate(np.isfinite(measured[:rows]).T):
            memory = t[:rows][seen], *found.memory.get(names[c], (0.0, 0.0))
            own, patterns = (whitened(v[..., seen], *memory) for v in (errors[..., c], drives[:, :rows]))
            channels.append(discounted(own, patterns))
        return np.concatenate(channels, -1)

    several = len(x) > 1 and np.isfinite(read).sum() < n
    guesses = np.r_[prior.mean[None], x[:: max(1, len(x) // (10 * _GUESSES))] if several else x[:0]]
    guesses[:, :k] = np.where(np.isnan(read), guesses[:, :k], read)
    # A long run from a wrong start is far from linear in it, so the warm-up grows by stages.
    rows = _FIRST_STAGE if several else 2 * n + 4
    if several:
        order = 1 + (misses(guesses[1:]) ** 2).sum(-1).argsort(kind="stable")
        guesses = guesses[[0, *order[: _GUESSES * (model.n_sensors > 0 and n <= 10)]]]
    while True:
        starts = most_probable(misses, guesses, prior, 12)
        if not starts.costs[best := starts.costs.argmin()] < 1e100:
            raise SimulationError("The model diverges on the warm-up, so no first state could be found.")
        guesses = starts.x[[best]]
        if rows >= len(log):
            break
        rows *= 4
    if len(x) > 1 and not k and model.n_inputs and np.isfinite(usual.u).all() and 1 < len(log) <= _SHORT:
        guesses = weighed_with_rest(model, misses, guesses, prior, (x, usual.u), float(np.median(np.diff(t))))
    return guesses[0], float((starts.values[best, :-n] ** 2).sum())


def _expected(model: PortHamiltonian, usual: Typical, read: ndarray, sizes: ndarray) -> tuple[ndarray, Prior]:
    """Return typical states (N, n) and their prior. `read` (k,) and `sizes` (k,) are the measured states'."""
    x, still, k, n = usual.x, np.isnan(usual.x[0]), len(read), model.n_states
    if model.posterior is not None and not still.all():
        x = np.where(still, model.posterior.x[0].cpu().numpy(), x)
    if not np.isfinite(x).all():
        size = np.r_[sizes, np.ones(n - k)]
        return np.zeros((1, n)), Prior(np.zeros(n), np.diag(_TRUSTED**2 / size), size)
    near = torch.from_numpy(np.r_[np.nan_to_num(read), x[0, k:]])
    x = wrapped(torch.from_numpy(x), near, np.flatnonzero(usual.periodic).tolist()).numpy()
    # A state that never moved keeps its value, unless it is read.
    size = np.where(still, np.r_[sizes, np.zeros(n - k)], x.std(0))
    prior = Prior.of(x, int(np.isfinite(read).cumprod().sum()), size)
    return x, prior._replace(weights=prior.weights * ~still)


def weighed_with_rest(
    model: PortHamiltonian,
    misses: Misses,
    guess: ndarray,
    prior: Prior,
    usual: tuple[ndarray, ndarray],
    step: float,
) -> ndarray:
    """Return the mean of the guess (1, n) and of the best state at rest, by how well each explains the rows.

    A short warm-up cannot tell a slow lag from the level of a store, and in a rig at rest no lag is typical.
    Both are equally likely beforehand. At rest, the commands were zero. `usual` holds typical states (N, n)
    and commands (N, m), and `step` is the time between rows.
    """
    flows = numbers(model(*(torch.from_numpy(own).to(model.output_offset) for own in usual)))
    allowed = _STILL * step * np.sqrt((flows**2).mean(0)) + 1e-300
    # The motion is judged from the third row to the fourth, as a quick mode may have felt a command already.
    idle = Trajectory(t=step * np.array([0.0, 2, 3]), x=np.zeros((3, len(flows.T))), u=0 * usual[1][:3])

    def motion(states: ndarray) -> ndarray:
        return np.diff(_channels(model, idle, states), axis=-2)[..., 1, :] / allowed

    rest = most_probable(lambda x: np.concatenate([misses(x), motion(x)], -1), guess, prior, 6)
    # A model that never rests, or fails on the way there, has no such start.
    if not (abs(motion(rest.x)) < 1 / _STILL / 3).all():
        return guess
    resting = rest.surprise() - most_probable(motion, rest.x, prior, 6).surprise()
    anywhere = most_probable(lambda x: x[..., :0], prior.mean[None], prior, 0)
    moving = most_probable(misses, guess, prior, 0).surprise() - anywhere.surprise()
    return guess + expit((moving - resting) / 2) * (rest.x - guess)


def _first_readings(log: Trajectory, measured: ndarray) -> ndarray:
    return filled(log.t.cpu().double(), torch.from_numpy(measured), "zero")[0].numpy()


def _channels(model: PortHamiltonian, log: Trajectory, states: ndarray) -> ndarray:
    """Return what the log reads in runs from the states (..., n), as (..., T, c), or NaN if one fails."""
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            run = simulate(model, states, log.t, log.u)
    except SimulationError:
        return np.full((*states.shape[:-1], *readings(log).shape), np.nan)
    signals = [run.x[..., : log.n_states], None if log.y is None else run.y, None if log.z is None else run.z]
    return torch.cat([signal for signal in signals if signal is not None], -1).cpu().numpy()
