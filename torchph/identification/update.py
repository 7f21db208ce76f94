"""`identify` from a start: its weights are fitted, and the terms that it lacks are added stepwise."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import usual_step
from torchph.data import Samples
from torchph.data.arrays import Array
from torchph.fitting.descent import Descent
from torchph.fitting.disturbance import by_prediction
from torchph.fitting.evidence import Fit, inverse_root
from torchph.fitting.given import fit_work, working_copy, workspace
from torchph.fitting.stages import affordable, criterion_of, fitted_on
from torchph.fitting.terms import Extensible, Term
from torchph.model import PortHamiltonian
from torchph.model.findings import listing, with_error

# The nats that a term must gain, beyond those that the best of so many would gain by chance.
_CLEARLY = 3.0
# So many terms are fitted in each round, if a linearised fit promises each this share of the best gain.
_TRIED, _CLOSE = 4, 0.3
_ROUNDS, _ITERATIONS = 10, 15
# The screening tries these precisions for the prior of a curve's weights.
_PRECISIONS = 10.0 ** np.arange(-1, 9)
_NOTHING = "No term was added to the start, since none explains the log clearly better."


def updated(
    start: PortHamiltonian,
    logs: Any,
    progress: Callable[[str, float], None] | None,
    unused: Mapping[str, Any],
    *,
    hold: str | None,
    delay: Array,
    input_map: bool | None,
) -> PortHamiltonian:
    """Return a new model. The arguments are those of `identify`, and the `unused` ones must be None."""
    if not isinstance(start, PortHamiltonian):
        raise TypeError(
            f"start must be a PortHamiltonian, not {type(start).__name__}. Read a file with ph.load or "
            "ph.from_equations."
        )
    if isinstance(logs, Samples):
        raise ValueError("start= needs logs. To fit a model's weights to samples, call fit(model, samples).")
    if given := [name for name, value in unused.items() if value is not None]:
        raise ValueError(f"The start fixes the states and the parts, so leave out {given[0]}=.")
    free = delay is None or (isinstance(delay, str) and delay == "auto")
    tell = progress or (lambda text, done: None)
    with workspace():
        model = working_copy(start)
        model.hold, model.delay = hold or model.hold, model.delay if free else delay
        growth = _Growth(tell, input_map=input_map is not False, delays=free)
        found, bars = fit_work(model, logs, "auto", tell, grow=growth, hold=not hold, delay=free)
        added = list(growth.sentences(found.fit, bars.root))
        assert model.summary is not None
        kept = [line for line in model.summary.structure if line != _NOTHING]
        model.summary = replace(model.summary, structure=[*kept, *(added or [_NOTHING])])
    like = start.output_offset
    return model if (like.dtype, like.device) == (model.delay.dtype, model.delay.device) else model.to(like)


class _Growth:
    """Forward selection by the evidence. After each step, terms that no longer pay are taken out again."""

    def __init__(self, tell: Callable[[str, float], None], *, input_map: bool, delays: bool) -> None:
        self._tell, self._input_map, self._delays = tell, input_map, delays
        self._terms: list[Term] = []
        self._rivals: dict[str, list[str]] = {}

    def __call__(self, fit: Fit, descent: Descent) -> Fit:
        with fit.weights.trying(fit.vector) as model:
            self._extensible = Extensible(model, fit.residual.rows)
        self._delay, self._step = model.delay.clone(), usual_step(descent.records)
        offered = self._extensible.laws(input_map=self._input_map)
        ports = np.flatnonzero(self._delay.numpy() == 0).tolist() if self._delays else []
        late = [Term(f"a dead time of {model.names.inputs[port]}", "delay", port) for port in ports]
        self._price = _CLEARLY + math.log(len(offered) + len(late) + 1)
        for done in range(_ROUNDS):
            self._tell("Looking for missing terms", 0.3 + 0.4 * (1 - 0.7**done))
            best = self._best(fit, fit, offered, late)
            if not (best or done or fit.noise.white) and (other := _undisturbed(fit, descent)):
                best = self._best(fit, other, offered, [])
            if not best:
                break
            (fit, new), *rivals = best
            self._terms.append(new)
            self._rivals[new.name] = [term.name for _, term in rivals]
            fit = self._pruned(fit)
            # A model has only one input map.
            offered = [own for own in offered if own is not new and not own.place == new.place == "input_map"]
            late = [own for own in late if own is not new]
        self._give(self._terms)
        return fit

    def sentences(self, fit: Fit, root: ndarray) -> Iterator[str]:
        """Say what was added, with the size of each term that has only one."""
        numbers, added = fit.weights.numbers(fit.vector), {term.name for term in self._terms}
        for term in self._terms:
            size = ""
            if term.unit:
                (k,) = fit.weights.free[term.strength.weight][1]
                value = term.unit * (numbers[k] if term.signed else abs(numbers[k]))
                size = f", of {with_error(value, term.unit * float(np.linalg.norm(root[k])))}"
            rivals = listing([name for name in self._rivals[term.name] if name not in added], "or")
            yield f"Added to the start: {term.name}{size}." + (
                rivals and f" In its place, {rivals} fits as well."
            )

    def _best(
        self, fit: Fit, start: Fit, offered: Sequence[Term], late: Sequence[Term]
    ) -> list[tuple[Fit, Term]]:
        """Return the terms that clearly improve the fit and that none clearly beats, the simplest first.

        Each comes with its refit from the weights of `start`.
        """
        promising, trials = self._promising(start, offered), []
        for term in [*(own for own in offered if any(own is other for other in promising)), *late]:
            if (trial := self._refit(start, [*self._terms, term])) is not None:
                trials.append((_gain(fit, trial), trial, term))
        least = max([self._price + fit.noise.penalty, *(gain - _CLEARLY for gain, *_ in trials)])
        return [(trial, term) for gain, trial, term in trials if gain > least]

    def _pruned(self, fit: Fit) -> Fit:
        for term in self._terms[:-1]:
            rest = [own for own in self._terms if own is not term]
            fewer = self._refit(fit, rest)
            if fewer is not None and -_gain(fit, fewer) < self._price + fit.noise.penalty:
                fit, self._terms = fewer, rest
        return fit

    def _promising(self, fit: Fit, offered: Sequence[Term]) -> list[Term]:
        """Return the terms that would gain most if the residual were linear in all the weights."""
        maps = [[term] for term in offered if term.place == "input_map"]
        gains: list[tuple[float, Term]] = []
        for terms in ([term for term in offered if term.place != "input_map"], *maps):
            wide = self._with(fit, [*self._terms, *terms])
            runs = fit.residual.after(wide.weights, wide.vector, None)
            if runs.shots is not None:
                gains += _linear_gains(replace(wide, residual=runs), terms)
        # Rounding must not choose among terms that do the same.
        gains.sort(key=lambda own: -float(f"{own[0]:.4g}"))
        least = max(_CLOSE * gains[0][0], self._price / 2) if gains else 0.0
        return list(islice((term for gain, term in gains if gain > least), _TRIED))

    def _refit(self, fit: Fit, terms: Sequence[Term]) -> Fit | None:
        trial = fitted_on(self._with(fit, terms), fit.residual, _ITERATIONS)
        # A descent stops within the error bars that it began with, which may since have shrunk.
        if trial is not None and trial.noise.effective > 2 * fit.noise.effective:
            return fitted_on(trial, trial.residual, _ITERATIONS)
        return trial

    def _with(self, fit: Fit, terms: Sequence[Term]) -> Fit:
        """Return the fit's weights in a model with these terms, not yet run."""
        self._give(terms)
        new = [term.strength for term in terms if term.place != "delay"]
        weights, here, there = fit.weights.again(new)
        vector, precision = weights.start.copy(), weights.first_precision
        vector[here], precision[weights.owner[here]] = fit.vector[there], fit.prior[there]
        # The next trial changes the model, so this one is lowered now.
        weights.simulator.prepare()
        return replace(fit, weights=weights, vector=vector, precision=precision)

    def _give(self, terms: Sequence[Term]) -> None:
        self._extensible.give(terms)
        delay = self._delay.clone()
        delay[[term.part for term in terms if term.place == "delay"]] = self._step
        self._extensible.model.delay = delay


def _undisturbed(fit: Fit, descent: Descent) -> Fit | None:
    """Return the runs of the weights that the prediction error finds, if that is affordable.

    Free runs can bend the constants so far to imitate a missing term, that the term no longer seems to help.
    """
    predicted = by_prediction(fit, jitter=False) if affordable(fit, 30) == 30 else None
    runs = predicted and descent.held(predicted, criterion_of(fit).length)
    return runs and replace(runs, noise=fit.noise)


def _gain(fit: Fit, other: Fit | None) -> float:
    """Return the nats by which the other is more probable, if the rows count as they do in the first."""
    if other is None:
        return -math.inf
    other = other.rejudged(noise=other.noise._replace(effective=fit.noise.effective)).reweighted()
    return float(np.nan_to_num(fit.score - other.reweighted().score, nan=-math.inf))


def _linear_gains(fit: Fit, terms: Sequence[Term]) -> Iterator[tuple[float, Term]]:
    """Yield the evidence for each of the terms, which are all at zero, while the other weights may follow."""
    free, (matrix, gradient) = fit.weights.free, fit.normal()
    rest = np.ones(len(fit.vector), bool)
    for parameter in (own for term in terms for own in term.part.parameters() if own in free):
        rest[free[parameter][1]] = False
    root = inverse_root(matrix[rest][:, rest])
    for term in terms:
        own = free[term.strength.weight][1]
        shared = fit.information[own][:, rest] @ root
        information = fit.information[own][:, own] - shared @ shared.T
        pull = shared @ (gradient[rest] @ root) - gradient[own]
        if np.isfinite(information).all() and (term.signed or pull[0] > 0):
            values, vectors = np.linalg.eigh(information)
            precisions = _PRECISIONS[: None if len(own) > 1 else 1, None]
            total = values.clip(0) + precisions
            yield float(((pull @ vectors) ** 2 / total - np.log(total / precisions)).sum(1).max() / 2), term
