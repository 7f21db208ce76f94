"""Cross-validation by free runs, made as a user would make them: from a short warm-up, over unseen rows."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record
from torchph.estimation.first_state import Prior, most_probable
from torchph.fitting.correlation import effective_share
from torchph.fitting.stages import affordable, unfiltered
from torchph.fitting.validation import FOLDS, LOST, over_folds
from torchph.identification.candidate import Candidate, scores
from torchph.identification.fresh_runs import fresh_runs
from torchph.identification.problem import Problem
from torchph.identification.selection.evidence import Fit
from torchph.identification.selection.runs import Runs
from torchph.solvers.levenberg import minimise

_SHORT_BLOCKS, _ITERATIONS = 4, 3
# The rows of a warm-up, unless the model or the log asks for others.
_WARM_UP = 25
# The evidence holds only if one of the candidates is right, so it counts for at most this many nats.
# Among those that leave only noise it counts for this share of the held-out error, and against others fully.
_TRUST, _WHITE_TRUST = 3.0, 0.2
# A finalist stays if its held-out error is within this factor of the best one's.
_CONTENDS = 2.0
# The fewest and the most independent values that held-out runs count as. Two models differ by slow errors.
_VALUES = 12, 60
# A model runs away if commands stretched by this factor take it this many times as far as they take most.
_STRETCH, _RUNAWAY = 1.25, 3.0


class HeldOut(NamedTuple):
    """Each channel's RMS error in free runs, over its size, and the `misses` (rows, c) of each fold."""

    errors: ndarray
    misses: Sequence[ndarray]

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    @property
    def values(self) -> float:
        """The number of independent values among the misses. A slow error holds only a few."""
        count = float(np.isfinite(misses := np.concatenate(self.misses)).sum())
        return count * effective_share(np.nan_to_num(misses), count, least=1.0) if count else 1.0


class Finalist(NamedTuple):
    """`loss` is minus the log of its probability, after the evidence and the held-out runs."""

    candidate: Candidate
    held_out: HeldOut
    loss: float

    @property
    def fit(self) -> Fit:
        return self.candidate.fit


def validated(
    problem: Problem, groups: Sequence[Sequence[Candidate]], refuted: Sequence[Candidate]
) -> list[Finalist]:
    """Return the candidates, best first and the `refuted` last. The evidence compares within a group.

    Each independent value of the held-out runs gains a nat where the error falls by a factor of e. So a log
    with a few slow errors must show a large gain to overrule the evidence, and a long one only a small gain.
    """
    field = [own for group in groups for own in group]
    order = max(own.fit.order for own in field)
    # A log may pass through an integrator's range once. A long block would hide part of a sensor's curve.
    rounds = _SHORT_BLOCKS if any(own.start.library.integrator is not None for own in field) else 1
    held_out = problem.workers.map(lambda own: cross_validate(own.fit, order, rounds), field)
    values = np.clip(min(held_out, key=lambda own: own.error).values, *_VALUES)
    handicaps = np.concatenate([_handicaps(group, values) for group in groups])
    if problem.is_whole(field[0].length):
        handicaps[_run_away([own.fit for own in field])] = np.inf
    losses = (values * np.log([max(own.error, 1e-12) for own in held_out]) + handicaps).round(2)
    for own, tried, loss in zip(field, held_out, losses, strict=True):
        logging.getLogger("torchph").debug("%s, held out %.3g, loss %s", own, tried.error, loss)
    finalists = map(Finalist, field, held_out, losses)
    return sorted(finalists, key=lambda own: (own.loss == np.inf, own.candidate in refuted, own.loss))


def _handicaps(group: Sequence[Candidate], values: float) -> ndarray:
    """Return the nats by which the evidence speaks against each candidate, as far as it can be trusted."""
    deficits, white = np.array(scores([own.fit for own in group])), [own.fit.noise.white for own in group]
    trust = (
        np.where(white, max(_TRUST, _WHITE_TRUST * values), np.inf) if white[deficits.argmin()] else _TRUST
    )
    return np.minimum(deficits - deficits.min(), trust)


def _run_away(fits: Sequence[Fit]) -> ndarray:
    """Mark the fits with a law that turns steep just where the log ends, which no held-out row shows."""
    error = fits[0].residual
    swings = abs(fresh_runs(fits, _STRETCH)[1] - np.nanmean(error.windows.measured, 0)) / error.size
    reach = np.nan_to_num(swings, nan=np.inf, posinf=np.inf).max((1, 2, 3))
    return reach > _RUNAWAY * np.median(reach)


def contenders(finalists: Sequence[Finalist]) -> list[Finalist]:
    """Return the best finalist, and the others that predict about as well but not quite alike."""
    kept = list(finalists[:1])
    for own in finalists[1:]:
        error, errors = own.held_out.error, [other.held_out.error for other in kept]
        alike = np.isclose(error, errors, rtol=1e-3, atol=0).any()
        if error < _CONTENDS * errors[0] and own.loss < np.inf and not alike:
            kept.append(own)
    return kept


def cross_validate(fit: Fit, order: int, rounds: int) -> HeldOut:
    """Hold out each fold of `rounds` blocks in turn, refit the weights to the others, and run over those.

    A slow drift, or a state that no warm-up shows, tells only in longer runs. So under inputs, each fold's
    first run also goes on to the end of its window, and the larger error counts. The warm-up suits a model
    of this `order`, so that all the fits that are compared get the same.
    """
    error: Runs = fit.residual
    windows, x = error.windows, error.states
    rows = len(x)
    wanted = max(_WARM_UP // windows.records[0].factor, 3 * order)
    warm_up = max(min(wanted, rows // (3 * FOLDS), windows.length // 4), 1)
    blocks = _blocks(windows.records, warm_up, rounds)
    whole = windows.spans
    noise = unfiltered(fit).errors.clip(fit.noise.floor)
    held, onward, driven = [], [], fit.assembly.library.m > 0
    # Where runs are short, the rows that would set their first states stay in the fit.
    first_rows = np.concatenate([np.arange(start, min(start + warm_up, stop)) for start, stop, *_ in whole])
    for fold in range(FOLDS):
        unseen = blocks == fold
        masked = unseen.copy()
        masked[first_rows] = False
        seen = error.on(windows.without(masked), x).after(fit.assembly, fit.vector, None)
        rest = replace(fit, residual=seen)
        if rest.cost < np.inf:
            rest = minimise(
                rest,
                iterations=affordable(fit, FOLDS * _ITERATIONS) // FOLDS or 1,
                tolerance=0.0,
                absolute=0.1,
                damping=1e-8,
            ).point
        runs = []
        for low, high in np.flatnonzero(np.diff(unseen, prepend=False, append=False)).reshape(-1, 2):
            own = np.c_[whole[:, 0].clip(low - warm_up), whole[:, 1].clip(max=high), whole[:, 2:]]
            runs += list(own[(own[:, 1] - own[:, 0] > warm_up) & (own[:, 1] > low)])
        longer = [np.r_[run[0], whole[whole[:, 1] > run[0], 1].min(), run[2:]] for run in runs[:driven]]
        misses = _run_over(rest, np.array([*runs, *longer]), warm_up, error, noise)
        held.append(np.concatenate([windows.measured[:0], *misses[: len(runs)]]))
        onward += misses[len(runs) :]
    errors = np.maximum(typical(held), typical(onward or held))
    # The terms were chosen on all rows. That flatters a fit about half as much again as its weights do.
    optimism = np.sqrt(errors / noise).clip(1, 2)
    return HeldOut(errors * optimism, [misses * optimism for misses in held])


def _blocks(records: Sequence[Record], warm_up: int, rounds: int) -> ndarray:
    """Return each row's fold. Where the commands repeat, a fold holds one part of every repeat."""
    rows = sum(map(len, records))
    repeats = len(records) == 1 and 2 * FOLDS * warm_up <= records[0].period < 0.6 * rows
    period = records[0].period if repeats else rows / np.clip(rows // (3 * FOLDS * warm_up), 1, rounds)
    return (np.arange(rows) % period * FOLDS // period).astype(int)


def typical(folds: Sequence[ndarray]) -> ndarray:
    """Return each channel's RMS error, from the folds' misses (rows, c). It is 0 if there are none."""
    squares = np.array([np.nansum(misses**2, 0) for misses in folds])
    counts = np.array([np.isfinite(misses).sum(0) for misses in folds])
    return over_folds(squares / counts.clip(1), counts) * counts.any(0)


def _run_over(fit: Fit, runs: ndarray, warm_up: int, fitted: Runs, noise: ndarray) -> list[ndarray]:
    """Return each run's misses after its warm-up. `runs` (W, 4) are as in a `Schedule` over all the rows."""
    if not len(runs):
        return []
    windows, x, weights = fitted.windows, fitted.states, fit.assembly.numbers(fit.vector)

    def residual(own: ndarray, firsts: ndarray) -> tuple[ndarray, ndarray]:
        rows, schedule = windows.over(own)
        misses = fitted.predict(schedule, firsts, weights)[1] - windows.measured[rows]
        return rows, misses / fitted.size - windows.trend[rows]

    def early(states: ndarray) -> ndarray:
        rows, values = residual(np.repeat(starts, states.shape[1], 0), states.reshape(-1, states.shape[2]))
        return (np.where(windows.seen[rows], values, 0) / noise).reshape(*states.shape[:2], -1)

    starts, size = (
        np.c_[runs[:, 0], runs[:, 0] + warm_up, runs[:, 2:]],
        fit.assembly.library.scales.state.numpy(),
    )
    firsts = most_probable(early, x[runs[:, 0]], Prior.of(x, fitted.n_measured, size), 4).x
    rows, values = residual(runs, firsts)
    misses = np.where(windows.seen[rows], np.nan_to_num(values, nan=LOST).clip(-LOST, LOST), np.nan)
    return [own[warm_up:] for own in np.split(misses, np.cumsum(runs[:-1, 1] - runs[:-1, 0]))]
