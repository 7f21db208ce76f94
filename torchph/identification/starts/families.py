"""The list of starts. Many are never tried, so each is made when it is asked for."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np
import torch
from numpy import ndarray

from torchph.cleaning.records import Record
from torchph.identification.linear.grid import Grid
from torchph.identification.linear.modal import Modal, Wiring
from torchph.identification.linear.models import PATTERN_ORDER, LinearModels, linear_models
from torchph.identification.linear.unstable import unstable_model
from torchph.identification.problem import Problem, Start
from torchph.identification.starts.integrator import integrator_starts
from torchph.identification.starts.kernel import kernel_starts, with_ridges
from torchph.identification.starts.realisation import Realisation
from torchph.identification.starts.regressed import differenced_start, gauged_starts, state_channels
from torchph.identification.starts.structures import cascade_starts, chain_starts, modal_start, saddle_starts

# Only with sensors alone can a model keep to its modes. Any other has about n² weights in each part.
DENSE_ORDER = 10


@dataclass(frozen=True)
class Starts:
    """The starts of a free motion whose states are all measured. `delay` (m,) is in rows.

    An unstable rig has a `horizon`, the rows that a run can follow its log for.
    """

    problem: Problem
    delay: ndarray
    horizon: int | None = None
    drifting: ndarray | bool = False
    orders: Sequence[tuple[int, float, float]] = ()

    def linear(self) -> Iterator[Start]:
        """Yield the best linear model, in forms to try in turn."""
        yield self._differenced(linear=True)

    def others(self, *, general: bool = True) -> Iterator[Start]:
        """Yield starts by turns from each family, or only from the sparse ones."""
        yield self._differenced(linear=False)

    def _differenced(self, *, linear: bool) -> Start:
        wiring = Wiring.plain(self.problem.hold or "zero", self.delay, len(self.problem.size))
        return differenced_start(self.problem, self.problem.n_measured, wiring, linear=linear)


@dataclass(frozen=True, kw_only=True)
class _Unstable(Starts):
    model: Realisation

    def linear(self) -> Iterator[Start]:
        return self.others()

    def others(self, *, general: bool = True) -> Iterator[Start]:
        problem, model, n = self.problem, self.model, len(self.model.A)
        yield from _family("saddle", saddle_starts(problem, model))
        if len(state_channels(problem, n)) == n:
            yield differenced_start(problem, n, model.wiring, linear=False)
        elif not problem.chains:
            yield from _family("physical", gauged_starts(problem, model))


@dataclass(frozen=True, kw_only=True)
class _Stable(Starts):
    """`views` holds the linear models of the commands, and of any curves of them, the likeliest first."""

    plain: LinearModels
    views: Sequence[tuple[Problem, LinearModels]]

    def linear(self) -> Iterator[Start]:
        if self.problem.abstract:
            return _family("linear", [modal_start(self.problem, self.plain.best)])
        return _family("linear", _physical(self.problem, self.plain.best, linear_only=True))

    def others(self, *, general: bool = True) -> Iterator[Start]:
        problem, found = self.views[0]
        physical = _family("physical", _all_physical(problem, found))
        families = [_family("modal", _modal(problem, found)), physical, physical]
        for view in self.views[1:]:
            families.append(_family("second view", _by_turns([_modal(*view), _all_physical(*view)])))
        if general and found.best.order <= DENSE_ORDER:
            families += [
                _family("kernel", _kernel(problem, found.best)),
                _family("cascade", cascade_starts(problem, found.leading)),
                _family("integrator", integrator_starts(self.problem, self.plain.best)),
            ]
        return _by_turns(families)


def find_starts(problem: Problem, whole: Sequence[Record]) -> Starts:
    """Return the starts for a model of the given order, or of as many as the `whole` log shows."""
    k, channels = problem.n_measured, len(problem.size)
    delay = np.zeros(problem.n_inputs) if problem.delay is None else problem.delay / problem.step
    if problem.order == k and not problem.n_inputs:
        return Starts(problem, delay)
    grid = Grid(problem.records, delay.max(initial=0) * problem.step)
    if unstable := unstable_model(grid, delay, max(k, 1), problem.order):
        model = Realisation.of_discrete(unstable, grid, Wiring.plain("zero", delay, channels))
        return _Unstable(problem, delay, max(round(unstable.horizon), 4 * len(model.A)), model=model)
    plain = linear_models(problem, whole, None if problem.abstract else max(DENSE_ORDER, k + 2))
    views = [(problem, plain)]
    if plain.best.order <= DENSE_ORDER and (mapped := problem.after_curves()) is not None:
        views.append((mapped, linear_models(mapped, mapped.records, max(PATTERN_ORDER, k))))
    views.sort(key=lambda view: view[1].leading.error)
    leading = views[0][1].leading
    return _Stable(
        problem, leading.wiring.delay, None, leading.grid.drifting, plain.orders, plain=plain, views=views
    )


def _by_turns(families: Sequence[Iterator[Start]]) -> Iterator[Start]:
    return filter(None, chain.from_iterable(zip_longest(*families)))


def _family(name: str, starts: Iterable[Start]) -> Iterator[Start]:
    """A model with a mode that no reading shows has no form in which a reading is a state."""
    with suppress(np.linalg.LinAlgError, torch.linalg.LinAlgError):
        yield from (start._replace(family=name) for start in starts)


def _modal(problem: Problem, found: LinearModels) -> Iterator[Start]:
    models = dict.fromkeys([found.leading, *[own for own in found.others if own.order > 1][:2]])
    yield from (modal_start(problem, own) for own in models if problem.abstract)


def _all_physical(problem: Problem, found: LinearModels) -> Iterator[Start]:
    # Every linear search offers a model of one state, which is seldom the right one.
    models = sorted(found.others, key=lambda own: own.order == 1 < found.leading.order)
    return (start for own in models for start in _physical(problem, own))


def _physical(problem: Problem, model: Modal, *, linear_only: bool = False) -> Iterator[Start]:
    """Yield the model in states of which some are readings."""
    n, channels = model.order, state_channels(problem, model.order)
    if problem.chains and n <= PATTERN_ORDER:
        for anchor in state_channels(problem, 2)[: 1 if problem.n_measured else None]:
            yield from chain_starts(problem, model, anchor)
        if len(channels) < 2 or model.wiring.folds.any() or (n > len(channels) + 1 and not linear_only):
            return
    if len(channels) == n and not model.wiring.folds.any():
        yield differenced_start(problem, n, model.wiring, linear=linear_only)
    else:
        yield from gauged_starts(problem, Realisation.of(model))


def _kernel(problem: Problem, best: Modal) -> Iterator[Start]:
    """Yield random models by turns with the linear one, each with ridge functions in every part."""
    rng = np.random.default_rng(0)
    if problem.abstract:
        ridged = (with_ridges(problem, modal_start(problem, best), rng) for _ in range(1))
        yield from _by_turns([kernel_starts(problem, best), ridged])
    elif not problem.knowledge.fixes_structure:
        yield from (with_ridges(problem, own, rng) for own in _physical(problem, best, linear_only=True))
