"""Cross-validation by free runs, made as a user would make them: from a short warm-up, over unseen rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from statistics import harmonic_mean
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record
from torchph.estimation.first_state import Prior, most_probable
from torchph.fitting.correlation import effective_share
from torchph.fitting.lazy import cached_property
from torchph.fitting.stages import Criterion, affordable, criterion_of, refit, unfiltered
from torchph.fitting.workers import Workers
from torchph.identification.logs.cliffs import PRICE, reach
from torchph.identification.logs.contender import CLEARLY, Contender
from torchph.identification.logs.runs import Runs
from torchph.identification.logs.stores import store_in_step
from torchph.identification.selection.evidence import Fit
from torchph.solvers.levenberg import minimise

_FOLDS, _SHORT_BLOCKS = 4, 6
_ITERATIONS = 3
# Which of a contender's fits are judged, counted from its last.
_STEPS_BACK = (1, 2, 3, 5, 8)
# One of them is passed over if its error on its own rows is this many times the best on held-out rows.
_HOPE = 1.1
# Errors within this factor count as equal, and each unit of a model's size adds this share.
_TIE, _PER_WEIGHT = 1.02, 0.003
# However probable, a model is disproven if its held-out error is this many times another's.
DISPROVEN = 2.0
# If held-out rows multiply a model's error by this, one with fewer states may do better.
OVERFITTED = 2.0
# The rows of a warm-up, unless the model or the log asks for others.
_WARM_UP = 25
# A run that misses by this many spreads of a signal is lost. How far it then goes says nothing more.
_LOST = 10.0


class HeldOut(NamedTuple):
    """Each channel's RMS error in free runs, over its size, and how many independent values the runs hold."""

    errors: ndarray
    values: float

    @property
    def error(self) -> float:
        return float(self.errors.mean())


@dataclass(frozen=True, eq=False)
class Entry:
    """One of a contender's fits, and how it does on held-out rows."""

    contender: Contender
    fit: Fit
    held_out: HeldOut

    @cached_property
    def fitted_error(self) -> float:
        """The error on its own rows, without any prefilter."""
        return unfiltered(self.fit).error

    @cached_property
    def cost(self) -> float:
        """The held-out error, with a price on the model's size and on a cliff."""
        fit = self.fit
        # The data determines some weights. States and laws count too, though they may hardly show.
        size = float(fit.spent.sum()) + 2 * fit.order + fit.nonlinear
        cliff = fit.nonlinear and reach(fit) > 1
        return self.held_out.error * (1 + _PER_WEIGHT * size) * (PRICE if cliff else 1)

    def beats_chance(self, straight: "Entry") -> bool:
        """Whether its laws gain more over a linear fit than choosing them on the held-out rows would.

        The best of N useless laws gains about log N nats, which is what a law costs beforehand. And each
        independent value of the held-out runs gains a nat where the error falls by a factor of e.
        """
        own, other, library = self.held_out, straight.held_out, self.fit.assembly.library
        nats = CLEARLY + sum(library.cost(term) for term in self.fit.terms if term.nonlinear)
        luck = nats / harmonic_mean([own.values, other.values])
        return own.error * math.exp(min(luck, math.log(DISPROVEN))) <= other.error

    @property
    def sealed(self) -> bool:
        return self.fit.assembly.library.sealed is not None


def validated(
    rival: Contender, finalists: Sequence[Contender], workers: Workers
) -> tuple[list[Entry], list[Entry]]:
    """Return the linear rival's fits and the finalists' last ones, all judged on runs of one length."""
    length = max(criterion_of(contender.fit).length for contender in finalists or [rival])

    def picked(contender: Contender) -> list[tuple[Contender, Fit]]:
        own = [fit for fit in contender.steps if criterion_of(fit).length == length]
        if contender is not rival:
            own = [fit for fit in own if contender.may_keep(fit)]
        elif not own:
            own = [refit(rival.fit, criterion=Criterion(length)) or rival.fit]
        fits = list({(criterion_of(fit), fit.order, fit.nonlinear): fit for fit in own}.values())
        return [(contender, fit) for k, fit in enumerate(fits) if len(fits) - k in _STEPS_BACK]

    picks = [picked(contender) for contender in (rival, *finalists)]
    field = [fit for own in picks for _, fit in own]
    lasts = judged([own[-1] for own in picks if own], field, workers)
    # A fit is seldom better on rows that it has not seen than on those that it has.
    bar = min(last.held_out.error for last in lasts)
    hopeful = [
        pick for own in picks for pick in own[:-1] if float(unfiltered(pick[1]).errors.mean()) < _HOPE * bar
    ]
    entries = lasts + judged(hopeful, field, workers)
    entries += _despite_idle_states(finalists, entries, workers)
    return [e for e in entries if e.contender is rival], [e for e in entries if e.contender is not rival]


def _despite_idle_states(
    finalists: Sequence[Contender], entries: Sequence[Entry], workers: Workers
) -> list[Entry]:
    """Return the last fits that have an idle state, and yet disprove all the `entries`."""
    field = [entry.fit for entry in entries]
    bar = min(entry.held_out.error for entry in entries) / DISPROVEN
    length = max(criterion_of(fit).length for fit in field)
    idle = [
        (own, own.fit)
        for own in finalists
        if not own.may_keep(own.fit)
        and criterion_of(own.fit).length == length
        and float(unfiltered(own.fit).errors.mean()) < bar
    ]
    return [entry for entry in judged(idle, field, workers) if entry.held_out.error < bar]


def judged(picks: Sequence[tuple[Contender, Fit]], field: Sequence[Fit], workers: Workers) -> list[Entry]:
    return workers.map(lambda pick: Entry(*pick, cross_validate(pick[1], field)), picks)


def choose(linear: Sequence[Entry], others: Sequence[Entry]) -> Entry:
    """Return the entry that predicts best for its size.

    It is never one that a linear entry beats, nor one whose lead over the linear fits could be luck.
    """
    bar = _TIE * min(entry.held_out.error for entry in linear)
    plain = [*linear, *(entry for entry in others if not entry.fit.nonlinear)]
    straight = min(plain, key=lambda entry: entry.held_out.error)
    allowed = [
        entry
        for entry in (*linear, *others)
        if entry.held_out.error <= bar and (entry in plain or entry.beats_chance(straight))
    ]
    best, sealed = min(allowed, key=attrgetter("cost")), [entry for entry in allowed if entry.sealed]
    if best.sealed or not sealed or all(store_in_step(own.fit) is None for own in (best, *sealed)):
        return best
    # Held-out rows do not show the harm of a leak that is slower than the log, so it must fit better.
    seen, unseen = _HOPE * best.fitted_error, DISPROVEN * best.held_out.error
    equals = [own for own in sealed if own.fitted_error <= seen and own.held_out.error <= unseen]
    return min(equals, key=attrgetter("cost"), default=best)


def cross_validate(fit: Fit, field: Sequence[Fit]) -> HeldOut:
    """Hold out each block of rows in turn, refit the weights to the others, and run over that block.

    A slow drift, or a state that no warm-up shows, tells only in longer runs. So under inputs, each fold's
    first run also goes on to the end of its window, and the larger error counts. The `field` holds all the
    fits that are compared, which get the same blocks and warm-ups.
    """
    error: Runs = fit.residual
    windows, x = error.windows, error.states
    rows, libraries = len(x), [own.assembly.library for own in field]
    wanted = max(_WARM_UP // windows.records[0].factor, 3 * max(own.n for own in libraries))
    warm_up = max(min(wanted, rows // (3 * _FOLDS), windows.length // 4), 1)
    blocks = _blocks(windows.records, warm_up, sealed=any(own.sealed is not None for own in libraries))
    whole = windows.spans
    noise = unfiltered(fit).errors.clip(fit.noise.floor)
    held, onward, driven = [], [], fit.assembly.library.m > 0
    for fold in range(_FOLDS):
        unseen = blocks == fold
        # Where runs are short, the rows that would set their first states stay in the fit.
        first_rows = np.concatenate(
            [np.arange(start, min(start + warm_up, stop)) for start, stop, *_ in whole]
        )
        masked = unseen.copy()
        masked[first_rows] = False
        seen = error.on(windows.without(masked), x).after(fit.assembly, fit.vector, None)
        rest = replace(fit, residual=seen)
        if rest.cost < np.inf:
            rest = minimise(
                rest,
                iterations=affordable(fit, _FOLDS * _ITERATIONS) // _FOLDS or 1,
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
    errors = _typical(held)
    return HeldOut(np.maximum(errors, _typical(onward)) if onward else errors, _values(np.concatenate(held)))


def _blocks(records: Sequence[Record], warm_up: int, *, sealed: bool) -> ndarray:
    """Return each row's fold. Where the commands repeat, a fold holds one part of every repeat.

    A long block would hide a whole range of a sealed store, and its error would be that of a guess at the
    sensor's curve there. So each fold then gets several short ones.
    """
    rows = sum(map(len, records))
    if len(records) == 1 and 2 * _FOLDS * warm_up <= (period := records[0].period) < 0.6 * rows:
        return (np.arange(rows) % period * _FOLDS // period).astype(int)
    rounds = int(np.clip(rows // (3 * _FOLDS * warm_up), 1, _SHORT_BLOCKS)) if sealed else 1
    return np.arange(rows) * _FOLDS * rounds // rows % _FOLDS


def _typical(folds: Sequence[ndarray]) -> ndarray:
    """Return each channel's RMS error, as a geometric mean over the folds' misses (rows, c).

    A fold that alone holds some extreme tests a guess beyond the data, which the final model is spared.
    """
    squares = np.array([np.nansum(misses**2, 0) for misses in folds])
    counts = np.array([np.isfinite(misses).sum(0) for misses in folds])
    logs = np.log((squares / counts.clip(1)).clip(1e-300))
    return np.exp((counts * logs).sum(0) / counts.sum(0).clip(1) / 2) * counts.any(0)


def _values(misses: ndarray) -> float:
    """Return the number of independent values among the misses (rows, c). A slow error holds only a few."""
    count = float(np.isfinite(misses).sum())
    return count * effective_share(np.nan_to_num(misses), count, least=1.0) if count else 1.0


def _run_over(fit: Fit, runs: ndarray, warm_up: int, fitted: Runs, noise: ndarray) -> list[ndarray]:
    """Return each run's misses after its warm-up. `runs` (W, 4) are as in a `Schedule` over all the rows."""
    if not len(runs):
        return []
    windows, x, weights = fitted.windows, fitted.states, fit.assembly.numbers(fit.vector)

    def residual(own: ndarray, firsts: ndarray) -> tuple[ndarray, ndarray]:
        rows, schedule = windows.over(own)
        return rows, (fitted.predict(schedule, firsts, weights)[1] - windows.measured[rows]) / fitted.size

    def early(states: ndarray) -> ndarray:
        rows, values = residual(np.repeat(starts, states.shape[1], 0), states.reshape(-1, states.shape[2]))
        return (np.where(windows.seen[rows], values, 0) / noise).reshape(*states.shape[:2], -1)

    starts, size = (
        np.c_[runs[:, 0], runs[:, 0] + warm_up, runs[:, 2:]],
        fit.assembly.library.scales.state.numpy(),
    )
    firsts = most_probable(early, x[runs[:, 0]], Prior.of(x, fitted.n_measured, size), 4).x
    rows, values = residual(runs, firsts)
    misses = np.where(windows.seen[rows], np.nan_to_num(values, nan=_LOST).clip(-_LOST, _LOST), np.nan)
    return [own[warm_up:] for own in np.split(misses, np.cumsum(runs[:-1, 1] - runs[:-1, 0]))]
