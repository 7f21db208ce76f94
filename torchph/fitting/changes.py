"""Which of a model's constants or terms have moved in a new log, by likelihood ratios."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import chdtri

from torchph.cleaning.records import excerpt, usual_step
from torchph.data import Trajectory
from torchph.errors import FitError
from torchph.estimation.memory import memory_of
from torchph.fitting.descent import CANNOT_RUN, Descent
from torchph.fitting.evidence import Fit, inverse_root, with_own_noise
from torchph.fitting.experiment import Experiment
from torchph.fitting.monitoring import Check, Shift
from torchph.fitting.parameters import Parameters
from torchph.fitting.posterior import entries
from torchph.fitting.stages import criterion_of
from torchph.fitting.terms import Extensible, Term
from torchph.fitting.workers import Workers
from torchph.model import PortHamiltonian
from torchph.model.findings import Posterior, Summary
from torchph.model.learned import Bowl, Dissipation, InputMatrix, Interconnection
from torchph.model.network import placed
from torchph.model.resistors import Resistors
from torchph.solvers.levenberg import minimise
from torchph.solvers.unknowns import trainable

# The chance that noise alone makes any suspect seem to have moved.
_SIGNIFICANCE = 0.01
# A change must be this many times the RMS error that the model has of its own. One that nothing explains
# must be this many times as large again.
_BEYOND = 2.0
# A learned law may be wrong by this share of the noise, without a trace in the log that it was learned from.
_HIDDEN = 0.25
# A frozen or a missing term is named only if it explains this many times as much as any that was fitted.
_HANDICAP = 1.2
# So many suspects are refitted, if a linearised fit promises each this share of the best one's gain.
_REFITTED, _CLOSE = 5, 0.4
_NAMED = 5
# The Jacobian may have about this many numbers. Of a longer log, a few stretches are run.
_NUMBERS, _LEAST_ROWS = 4_000_000, 12_000


class _Suspect(NamedTuple):
    """The numbers of some weights that may have moved together."""

    name: str
    numbers: ndarray
    fitted: bool
    term: Term | None = None


@dataclass(frozen=True)
class _Hypothesis:
    """A fit whose vector has moved by `basis` (P, r) times `shift`, which has the precisions `prior`."""

    fit: Fit
    basis: ndarray
    prior: ndarray
    shift: ndarray

    @property
    def cost(self) -> float:
        return float(self.fit.residual.squares @ self.fit.noise.emphasis**2 + self.prior @ self.shift**2)

    def normal(self) -> tuple[ndarray, ndarray]:
        gradient = self.fit.noise.emphasis**2 @ self.fit.moments[1] @ self.basis
        matrix = self.basis.T @ self.fit.information @ self.basis
        return matrix + np.diag(self.prior), gradient + self.prior * self.shift

    def moved(self, step: ndarray) -> "_Hypothesis":
        step = step / np.max(abs(self.basis @ step) / self.fit.weights.stride, initial=1.0)
        return replace(self, fit=self.fit.moved(self.basis @ step), shift=self.shift + step)

    def freed(self, numbers: ndarray) -> "_Hypothesis":
        return _Hypothesis(
            self.fit,
            np.c_[self.basis, np.eye(len(self.basis))[:, numbers]],
            np.r_[self.prior, self.fit.prior[numbers]],
            np.r_[self.shift, np.zeros(len(numbers))],
        )

    def settled(self) -> "_Hypothesis":
        return minimise(self, iterations=8, tolerance=3e-4, absolute=0.3).point


def changes(model: PortHamiltonian, logs: Trajectory | Sequence[Trajectory], workers: Workers) -> Check:
    """Return what `check` does, for a float64 copy of the model on the CPU, which is used up."""
    summary, posterior = model.summary, model.posterior
    known = entries(model, posterior) if posterior else []
    fitted = {*(parameter for parameter, _ in known), *trainable(model).values()}
    # A kernel's length scale is no property of the rig.
    movable = set(trainable(model.requires_grad_(True)).values())
    for parameter in model.parameters():
        parameter.requires_grad_(parameter in movable)
    experiment = Experiment.of(model, logs)
    for doubt in experiment.doubts:
        warnings.warn(doubt, stacklevel=3)
    model.names, count = experiment.names, sum(own.numel() for own in movable) + 4 * model.n_states
    records = excerpt(experiment.records, max(_NUMBERS // (count * model.n_states), _LEAST_ROWS))
    descent, step = Descent(records, experiment.size, experiment.pace, workers), usual_step(records)

    # A refit of everything shows the noise, the states, and how long a run of this rig can be.
    start = descent.begin(Parameters(model, experiment.channels, step=step))
    if start is None or (free := descent.staged(start)) is None:
        raise FitError(CANNOT_RUN)
    free, extensible = with_own_noise(free), Extensible(model, free.residual.rows)
    extensible.give(terms := extensible.faults())
    weights = Parameters(model, experiment.channels, step=step)
    start = descent.begin(weights, free.residual.states)
    runs = start and descent.held(replace(start, noise=free.noise), criterion_of(free).length)
    if runs is None:
        raise FitError(CANNOT_RUN)
    runs = replace(runs, noise=free.noise)

    root = _posterior_root(weights, known, posterior, summary)
    best = _Hypothesis(runs, root, np.ones(root.shape[1]), np.zeros(root.shape[1])).settled()
    expected, own = _own_errors(summary, experiment, free)
    if not all(block.labels for block in free.weights.blocks):
        own = np.maximum(own, _HIDDEN * expected)
    allowed = _BEYOND**2 * float(((own / expected) ** 2).sum())

    def matters(without: _Hypothesis, moved: _Hypothesis) -> bool:
        return float(((without.fit.errors**2 - moved.fit.errors**2) / expected**2).sum()) > allowed

    moved, alone = _moved(runs, best, list(_suspects(weights, fitted, terms)), matters)
    # More noise is no change of the rig, so only what lasts from row to row counts.
    unexplained = summary is not None and (_lasting(runs) > _BEYOND**2 * expected).any()
    states = torch.from_numpy(runs.residual.states)

    def named(errors: ndarray) -> dict[str, float]:
        return dict(zip(experiment.labels, (errors * experiment.size).tolist(), strict=True))

    return Check(
        changed=bool(moved or unexplained),
        moved=tuple(suspect.name for suspect in moved),
        shifts=dict(_shifts(alone, moved)),
        errors=named(runs.errors),
        expected={name: own for name, own in named(expected).items() if summary and name in summary.noise},
        remaining=named(alone.fit.errors),
        outside=0.0 if model.region is None else float(model.region(states).double().mean()),
    )


def _moved(
    runs: Fit,
    best: _Hypothesis,
    suspects: list[_Suspect],
    matters: Callable[[_Hypothesis, _Hypothesis], bool],
) -> tuple[list[_Suspect], _Hypothesis]:
    """Return the suspects that moved, by stepwise selection, and the fit in which nothing else does."""
    moved: list[_Suspect] = []
    alone = still = _Hypothesis(runs, best.basis[:, :0], np.zeros(0), np.zeros(0))
    while len(moved) < _NAMED and (found := _likeliest(best, suspects)):
        suspect, best = found
        if not matters(alone, further := alone.freed(suspect.numbers).settled()):
            break
        moved.append(suspect)
        suspects, alone = [other for other in suspects if other is not suspect], further
    # An early choice may only have stood in for later ones.
    for suspect in moved[:-1]:
        rest = [other for other in moved if other is not suspect]
        if not matters(fewer := still.freed(np.concatenate([own.numbers for own in rest])).settled(), alone):
            moved, alone = rest, fewer
    return moved, alone


def _likeliest(null: _Hypothesis, suspects: Sequence[_Suspect]) -> tuple[_Suspect, _Hypothesis] | None:
    """Return the suspect whose move is most significant, with its refit, or None if none is."""

    count = null.fit.noise.effective * null.fit.noise.counts.sum()

    def merit(suspect: _Suspect, gain: float) -> float:
        ratio = -count * math.log(max(1 - gain / max(null.cost, 1e-300), 1e-9))
        beyond = ratio - chdtri(len(suspect.numbers), _SIGNIFICANCE / len(suspects))
        return beyond if suspect.fitted else beyond / _HANDICAP

    def promise(suspect: _Suspect) -> float:
        matrix, gradient = null.freed(suspect.numbers).normal()
        step = -(root := inverse_root(matrix)) @ (gradient @ root)
        signed = suspect.term is None or suspect.term.signed
        return merit(suspect, -float(step @ gradient)) if signed or step[len(null.shift)] > 0 else -math.inf

    promising = sorted(((promise(own), k) for k, own in enumerate(suspects)), reverse=True)[:_REFITTED]
    chosen = [suspects[k] for gain, k in promising if gain > max(_CLOSE * promising[0][0], 0)]
    trials = [(suspect, null.freed(suspect.numbers).settled()) for suspect in chosen]
    merits = [merit(suspect, null.cost - trial.cost) for suspect, trial in trials]
    return trials[int(np.argmax(merits))] if max(merits, default=0) > 0 else None


def _own_errors(summary: Summary | None, experiment: Experiment, free: Fit) -> tuple[ndarray, ndarray]:
    """Return each channel's expected error, and the part of it that is no white noise, over its size.

    Where the model has no record of them, those of its refit stand in.
    """
    expected, own = free.errors.copy(), _lasting(free)
    for k, (name, size) in enumerate(zip(experiment.labels, experiment.size, strict=True)):
        if summary is not None and name in summary.noise:
            noise, (share, _) = summary.noise[name], summary.memory.get(name, (1.0, 0.0))
            held_out = max(summary.validation.get("model", {}).get(name, 0.0), noise)
            expected[k], own[k] = held_out / size, math.sqrt(held_out**2 - (1 - share) * noise**2) / size
    return expected.clip(free.noise.floor), own.clip(free.noise.floor)


def _lasting(fit: Fit) -> ndarray:
    misses = np.where(fit.residual.windows.seen, fit.residual.values, np.nan)
    return fit.errors * np.sqrt([memory_of(own, 1.0, 1)[0] for own in misses.T])


def _posterior_root(
    weights: Parameters, known: Sequence[Any], posterior: Posterior | None, summary: Summary | None
) -> ndarray:
    """Return a root (P, r) of the covariance that the model's own fit left the vector with."""
    factor = np.zeros((0, 0)) if posterior is None else posterior.factor.numpy()
    root, done = np.zeros((len(weights), factor.shape[1] + len(weights.delays))), 0
    for parameter, places in known:
        if parameter in weights.free:
            free, numbers = weights.free[parameter]
            _, here, there = np.intersect1d(free, places, return_indices=True)
            root[numbers[here], : factor.shape[1]] = factor[done + there]
        done += len(places)
    for k, (port, (number, unit)) in enumerate(weights.delays.items()):
        std = summary.delay_std.get(weights.model.names.inputs[port], 0.0) if summary else 0.0
        root[number, factor.shape[1] + k] = std / unit
    return root / weights.slopes(weights.start)[:, None]


def _suspects(weights: Parameters, fitted: set[Any], terms: Sequence[Term]) -> Iterator[_Suspect]:
    model, groups = weights.model, defaultdict(list)
    added = {parameter for term in terms for parameter in term.part.parameters()}
    owners = {
        parameter: (module, [model.names.states[i] for i in states])
        for module, states in placed(model, range(model.n_states))
        for parameter in module.parameters(recurse=False)
    }
    for block in weights.blocks:
        if block.parameter not in added:
            names = block.labels or _entry_names(block.name, block.places, *owners[block.parameter])
            for name, number in zip(names, weights.free[block.parameter][1], strict=True):
                groups[name].append((number, block.parameter in fitted))
    for name, own in groups.items():
        numbers, flags = zip(*own, strict=True)
        yield _Suspect(name, np.array(numbers), any(flags))
    for port, (number, _) in weights.delays.items():
        yield _Suspect(f"the delay of {model.names.inputs[port]}", np.array([number]), True)
    for term in terms:
        numbers = [weights.free[own][1] for own in term.part.parameters() if own in weights.free]
        yield _Suspect(term.name, np.concatenate(numbers), False, term)


def _entry_names(path: str, places: ndarray, module: Any, states: Sequence[str]) -> Iterator[str]:
    """Name each weight by its part and the states of its entry, such as R[flux] or J[flux, charge]."""
    role = path.removeprefix("parts.").partition(".")[0]
    if role in ("sensor", "input_map"):
        yield from [f"the {role.replace('_', ' ')}"] * len(places)
        return
    for place in places:
        index = np.unravel_index(place, module.gain.shape) if hasattr(module, "gain") else ()
        own: Any = range(len(states))
        if isinstance(module, Resistors):
            own = np.flatnonzero(module.coefficients()[index[0], :-3].numpy(force=True))
        elif isinstance(module, Dissipation | InputMatrix | Interconnection):
            own = index[1 : 2 + isinstance(module, Interconnection)]
        elif isinstance(module, Bowl) and index[0] and module.basis.size == 1 + len(states):
            own = [index[0] - 1]
        yield f"{role}[{', '.join(states[i] for i in own)}]"


def _shifts(best: _Hypothesis, moved: Sequence[_Suspect]) -> Iterator[tuple[str, Shift]]:
    weights, vector = best.fit.weights, best.fit.vector
    std = np.linalg.norm(best.basis @ inverse_root(best.normal()[0]), axis=1)
    (before, _), (after, slopes) = weights.values(weights.start), weights.values(vector)
    delays = dict(weights.delays.values())
    for name, (k, *_), _, term in moved:
        if unit := term.unit if term else 1.0 if weights.constant[k] else delays.get(k):
            value = abs(after[k]) if term and not term.signed else after[k]
            yield name, Shift(*map(float, unit * np.array([before[k], value, abs(slopes[k]) * std[k]])))
