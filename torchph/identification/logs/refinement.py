"""The search goes on from the winner of the race, more patiently than all could be afforded."""

from collections.abc import Iterator, Sequence
from itertools import islice
from operator import attrgetter

from torchph.fitting.stages import criterion_of
from torchph.identification.logs.budget import Budget
from torchph.identification.logs.contender import FINE_GAIN, Contender, take_through
from torchph.identification.logs.validation import OVERFITTED, Entry, judged
from torchph.identification.selection.evidence import Fit

# A runner-up is searched on too if its held-out error is within this factor of the winner's.
_CLOSE = 1.25


def refined(best: Entry, entries: Sequence[Entry], raced: Sequence[Contender], budget: Budget) -> list[Entry]:
    """Return what fits its rows better than the `best` entry, or has fewer states.

    Only those who `raced` can go on.
    """
    if not budget.refinement or best.contender not in raced or best.fit.noise.white:
        return []
    criterion, workers = criterion_of(best.fit), best.contender.problem.workers

    def refine(contender: Contender) -> None:
        contender.effort.allow(budget.refinement, budget.refinement / 4)
        if criterion_of(contender.fit) == criterion or contender.go_on(criterion):
            contender.converge()
            contender.select_fine_terms()
            contender.converge()

    places = _places(best, [entry for entry in entries if entry.contender in raced])
    resumed = [contender.resumed(fit) for contender, fit in islice(places, None if budget.ample else 1)]
    take_through(refine, resumed, workers)
    better = [
        (own, own.fit)
        for own in resumed
        if criterion_of(own.fit) == criterion
        and (own.fit.error < (1 - FINE_GAIN) * best.fit.error or own.fit.order < best.fit.order)
        and own.may_keep(own.fit)
    ]
    return judged(better, [entry.fit for entry in entries], workers)


def _places(best: Entry, entries: Sequence[Entry]) -> Iterator[tuple[Contender, Fit]]:
    """Yield the fits to go on from, most promising first."""
    yield best.contender, best.fit
    for entry in sorted(entries, key=attrgetter("cost")):
        if entry.contender is not best.contender and entry.cost < _CLOSE * best.cost:
            yield entry.contender, entry.fit
            break
    # The winner's later terms may only patch an early one. The search can then do better from halfway.
    for fit in reversed(best.contender.up_to(best.fit)):
        if 0 < fit.nonlinear <= best.fit.nonlinear / 2 and fit.order == best.fit.order:
            yield best.contender, fit
            break
    # States are added before the finest laws are tried, and may only stand in for one.
    simpler = [fit for fit in best.contender.up_to(best.fit) if fit.order < best.fit.order]
    if simpler and best.held_out.error > OVERFITTED * best.fitted_error:
        yield best.contender, simpler[-1]
