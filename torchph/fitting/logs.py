"""The fit of a given model to logs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import excerpt, usual_step
from torchph.errors import FitError
from torchph.fitting.descent import CANNOT_RUN, Descent
from torchph.fitting.disturbance import by_prediction
from torchph.fitting.evidence import Fit
from torchph.fitting.experiment import Experiment, first_look
from torchph.fitting.first_guess import read_states
from torchph.fitting.kernel_start import start_kernels
from torchph.fitting.parameters import Parameters
from torchph.fitting.stages import (
    LONGEST_WINDOW,
    affordable,
    carried,
    converged,
    criterion_of,
    fitted_on,
    refit,
)
from torchph.fitting.validation import cross_validated
from torchph.fitting.windows import Windows
from torchph.fitting.workers import Workers
from torchph.model import PortHamiltonian
from torchph.simulation.inputs import HOLDS
from torchph.solvers.problem import Start, restarted

# The last fit keeps at most about this many states in memory, and Jacobians of this many numbers in all.
_MOST_STATES, _MOST_NUMBERS = 4_000_000, 30_000_000
# Another hold must gain this many nats, and another delay lie this many standard deviations off.
_CLEARLY, _DEVIATIONS = 5.0, 3.0
# A disturbance model may make the free run over the log itself worse by this factor.
_FREE_RUN = 1.5
# A refit counts as worse if its error is larger by this factor.
_ROUNDING = 1.01


class LogFit(NamedTuple):
    """A model's fit to an experiment.

    Attributes:
        fit: The least-squares problem at its minimum, by simulation or by prediction error.
        plain: The same weights, with the error of their free runs.
        held_out: Each channel's RMS error on rows that were left out, over its size.
        whole: Whether those runs are whole records. An unstable model's are short.
        first: The error that the weights began with, in runs of the same length, or infinity.
    """

    fit: Fit
    plain: Fit
    held_out: ndarray
    held_out_rows: int
    whole: bool
    converged: bool
    first: float


def fit_logs(
    model: PortHamiltonian,
    experiment: Experiment,
    workers: Workers,
    first: Start,
    tell: Callable[[str, float], None],
    *,
    grow: Callable[[Fit, Descent], Fit] | None = None,
    hold: bool = True,
    delay: bool = True,
) -> LogFit:
    """Fit a float64 model on the CPU, in place. Its `hold` and its `delay` may change too.

    `grow` may add terms to the model once it is fitted, and returns the fit with them.
    """
    seen = replace(experiment, records=first_look(experiment.records, experiment.pace))
    descent, channels = Descent(seen.records, seen.size, seen.pace, workers), seen.channels
    fresh, states, hold = restarted(model, first), None, hold and model.summary is None

    def linear(other: PortHamiltonian, states: ndarray) -> Fit | None:
        start = descent.begin(Parameters(other, channels), states)
        return start and descent.staged(start, 10)

    unfitted = [*fresh, *restarted(model, "auto")]
    if fresh:
        tell("Fitting a linear model", 0.05)
        states = start_kernels(model, fresh, seen, linear)
    tell("Fitting ever longer runs", 0.2)
    weights = Parameters(model, channels, step=delay * usual_step(seen.records), unfitted=unfitted)
    if (start := descent.begin(weights, states)) is None or (fit := descent.best(start)) is None:
        raise FitError(CANNOT_RUN)
    before = None if fresh else descent.held(start, criterion_of(fit).length)
    length, whole = criterion_of(fit).length, descent.is_whole(fit)
    if before and before.error < fit.error:
        fit = fitted_on(before, before.residual, 30) or before
    # Under feedback the next command holds the next reading's noise, which another hold would give away.
    fit, done = converged(_with_best_hold(fit) if hold and whole else fit)
    if grow is not None and (grown := grow(fit, descent)) is not fit:
        fit, done = converged(_with_best_hold(grown) if hold and whole else grown)
    tell("Looking for disturbances", 0.7)
    # The filter takes several times as long as the runs, which is too much for hundreds of weights.
    plainly = whole and (fit.noise.white or affordable(fit, 30) < 30)
    predicted = None if plainly else by_prediction(fit, jitter=not whole)
    runs = predicted and descent.held(predicted, length)
    if runs and runs.error < fit.error:
        # The prediction error has fewer false minima.
        fit, done = converged(fitted_on(runs, runs.residual, 15) or fit)
    held_out, plain = cross_validated(fit), fit
    limit = min(_FREE_RUN * fit.error, _ROUNDING * before.error if before else np.inf) if whole else np.inf
    if predicted and runs and runs.error < limit:
        fit, plain = predicted, runs
    if (given := _with_given_delays(fit)) is not fit:
        fit, plain = given, given if fit is plain else descent.held(given, length) or plain
    if seen.rows < experiment.rows:
        tell("Fitting the whole log", 0.8)
        fit, plain = _on_whole_log(fit, plain, experiment, descent)
        # What suits a few stretches of the log may suit the whole of it less than the start did.
        if before and (kept := _on_whole_log(before, before, experiment, descent, 0)[0]) is not before:
            before = kept
            if kept.error < plain.error / _ROUNDING and grow is None:
                fit = plain = fitted_on(kept, kept.residual, 6) or kept
    fit.weights.set(fit.vector)
    model.hold = fit.residual.windows.hold
    return LogFit(fit, plain, held_out, seen.rows, whole, done, before.error if before else np.inf)


def _with_best_hold(fit: Fit) -> Fit:
    """The default hold says nothing of the rig, and a wrong one shifts the input by half a row."""
    u, best = np.concatenate([record.u for record in fit.residual.windows.records]), fit
    if fit.residual.windows.hold == "zero" and (np.diff(u, axis=0) != 0).mean(0).max(initial=0) > 0.5:
        for hold in (own for own in HOLDS if own != "zero"):
            if (trial := refit(fit, hold=hold, iterations=5)) is not None:
                trial = trial.rejudged(noise=trial.noise._replace(effective=fit.noise.effective)).reweighted()
                best = trial if trial.score < best.score - _CLEARLY else best
    return best


def _with_given_delays(fit: Fit) -> Fit:
    """Return the fit with the delays as they were given, unless the log clearly asks for others."""
    own = [number for number, _ in fit.weights.delays.values()]
    if not own or (fit.vector[own] ** 2 > _DEVIATIONS**2 * fit.covariance.diagonal()[own]).any():
        return fit
    weights, _, kept = fit.weights.again(delays=False)
    given = replace(fit, weights=weights, vector=fit.vector[kept], precision=fit.precision[: -len(own)])
    if (refitted := fitted_on(given, fit.residual, 10)) is None:
        return fit
    # The error bar of a delay's logarithm says nothing where the delay tends to zero.
    given = converged(refitted)[0]
    return given if given.rejudged(noise=fit.noise).cost < fit.cost + 2 * _DEVIATIONS**2 else fit


def _on_whole_log(
    fit: Fit, plain: Fit, experiment: Experiment, descent: Descent, iterations: int = 6
) -> tuple[Fit, Fit]:
    """Return both fits on as many of the rows as memory and time allow, or as they are if that fails."""
    most = min(_MOST_STATES, _MOST_NUMBERS // len(fit.vector)) // fit.order
    records = excerpt(experiment.records, max(most, sum(map(len, descent.records))))
    numbers, length = fit.weights.numbers(fit.vector), criterion_of(plain).length
    states = read_states(fit.weights, numbers, records, experiment.size, plain.residual.states.mean(0))
    lengths = [own for own in descent.lengths(fit.weights) if own < length]
    # Runs that are not sensitive need only a fair guess at their first states.
    lengths = [*lengths[:1], LONGEST_WINDOW] if descent.is_whole(plain) else [*lengths, length]
    runs = carried(plain, records, states, lengths, iterations if fit is plain else 0)
    if runs is None or fit is plain:
        return runs or fit, runs or plain
    windows = Windows.of(records, runs.residual.windows.hold, LONGEST_WINDOW)
    longer = fitted_on(fit, fit.residual.on(windows, runs.residual.states), iterations)
    runs = longer and fitted_on(replace(runs, vector=longer.vector), runs.residual, 0)
    return (longer, runs) if longer and runs else (fit, plain)
