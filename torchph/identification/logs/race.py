"""A race of starts: all get a quick look, some a longer one, and a few the rest of the effort."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np
import torch

from torchph.identification.logs.contender import Contender, score
from torchph.identification.logs.problem import Criterion, Problem, criterion_of
from torchph.identification.logs.starts import Starts
from torchph.identification.logs.validation import DISPROVEN, SHORT_LOG, Entry, cross_validate, judged
from torchph.identification.progress import Progress
from torchph.identification.terms.candidates import BENDS, KERNELS, Scope

# The shares of the budget after which no more starts are opened, and that the next round may take.
_OPENING, _HEATS = 0.35, 0.2
# While under this share of the budget is spent, those who missed the final get their turn too.
_SPARE = 0.75
# The winner's share at the end: out of a small budget, and beyond an ample one, which affords a second too.
_ENCORE = 0.1, 0.2
# That second is a runner-up, if its held-out error is within this factor.
_CLOSE = 1.25
# How many starts are opened at a time, how many go on, and how many reach the final.
_WAVE, _SEMIFINALISTS, _FINALISTS = 4, 5, 2
# A residual with this share of independent rows is noise, and no other start can do much better.
_WHITE = 0.85
# A finalist is clearly beaten by one whose error is smaller by this factor, or is only noise.
_BEHIND = 1.15
# A new state that leaves under this share of the error earns the effort to use it, and to look for one more.
_LEAP = 0.85
# A budget from which a further finalist can be afforded.
_AMPLE = 4e7
# A selection ends once a step removes less than this share of the error, or at the very end this share.
_GAIN, _FINE_GAIN, _ROUNDS = 0.02, 0.005, 20
# A residual that looks white hides a smooth law only among this many readings.
_KERNEL_READINGS = 5000


@dataclass
class Race:
    """Terms are chosen by the first of the `criteria`, and the finalists go on through the others."""

    problem: Problem
    criteria: Sequence[Criterion]
    budget: float
    entrants: list[Contender] = field(default_factory=list)

    def __post_init__(self) -> None:
        problem = self.problem
        # Unless it is asked for, an input map has to prove itself on held-out rows.
        mapped = problem.rows >= SHORT_LOG if problem.input_map is None else problem.input_map
        loads = mapped or (problem.input_map is None and problem.n_sensors > 0)
        self._all = Scope(KERNELS, mapped, problem.knowledge.with_y, loads=loads)
        self._bends = replace(self._all, rung=BENDS)
        self._laws = replace(self._bends, laws_only=True)
        self._ample = self.budget > _AMPLE
        self._encore = _ENCORE[self._ample] * self.budget * (problem.order is None)
        self.budget -= 0 if self._ample else self._encore

    @property
    def spent(self) -> float:
        return sum(contender.effort.spent for contender in self.entrants)

    def run(self, starts: Starts, rival: Contender, progress: Progress) -> list[Contender]:
        """Return the finalists."""
        if rival.large:
            # Its actuators and sensors may still be nonlinear.
            contender = Contender(self.problem, rival.start, [rival.fit])
            contender.effort.allow(self.budget / 8, self.budget / 8)
            contender.select(replace(self._laws, places=("map", "curve")), 3)
            return [contender] if len(contender.steps) > 1 else []
        progress.begin("Trying starts", 0.45)
        self.open(starts)
        progress.begin("Choosing terms", 0.85)
        waiting, done = self.semifinal(), list[Contender]()
        while waiting and (not done or self._can_go_on(done, _SPARE)):
            wave = waiting[:_FINALISTS] if done else self._with_hopefuls(waiting, _FINALISTS)
            waiting, done = [own for own in waiting if own not in wave], done + self.finish(wave)
        return done

    def linear_fits(self, most: int) -> list[Contender]:
        """Return the best linear start of each order up to this one, taken through all the criteria."""
        firsts = [Contender(self.problem, own.start, own.steps[:1]) for own in self.entrants if own.steps]
        ranked = _ranked([own for own in firsts if not own.fit.nonlinear])
        leaders = {own.fit.assembly.library.n: own for own in reversed(ranked)}
        return [own for n, own in leaders.items() if n <= most and all(map(own.go_on, self.criteria[1:]))]

    def open(self, starts: Starts) -> None:
        """Fit each start, and give it its best law of one signal. The likelier starts come first."""
        plain = [*starts.modal[:1], *starts.physical, *starts.modal[1:]]
        for own, scope, share in (
            (plain, self._laws, _OPENING),
            (starts.staged, replace(self._laws, places=("stage",)), _HEATS),
        ):
            limit, each = self.spent + share * self.budget, self.budget / 25

            def opened(contender: Contender, scope: Scope = scope, each: float = each) -> None:
                contender.effort.allow(each / 2, each / 2)
                contender.begin(self.criteria[0], prune=not scope.places)
                if contender.steps:
                    contender.effort.allow(each / 2, each / 2)
                    contender.select(scope, 1)

            for first in range(0, len(own), _WAVE):
                if self.spent > limit or (self._settled() and (first >= 2 * _WAVE or scope.places)):
                    break
                self.entrants += (
                    wave := [Contender(self.problem, start) for start in own[first : first + _WAVE]]
                )
                self._each(opened, wave)

    def semifinal(self) -> list[Contender]:
        """Give the best starts, and the best of each order, more simple terms. Return them, best first."""
        ranked = _ranked(self.entrants)
        ranked = [own for own in ranked if own.may_keep(own.fit)] or ranked
        if len(ranked) <= 1:
            return ranked
        leaders = {contender.fit.assembly.library.n: contender for contender in reversed(ranked)}.values()
        order = list(dict.fromkeys([*ranked[:2], *(c for c in ranked if c in leaders), *ranked]))
        semifinalists = self._with_hopefuls(order, _SEMIFINALISTS)

        def heat(contender: Contender) -> None:
            each = _HEATS * self.budget / _SEMIFINALISTS
            contender.effort.allow(each, each / 2)
            contender.select(self._laws, 1)
            contender.effort.allow(each / 2, each / 2)
            contender.select(self._bends, 2)

        self._each(heat, semifinalists)
        while (wave := [own for own in order if own not in semifinalists][:_WAVE]) and self._can_go_on(
            semifinalists, _OPENING
        ):
            self._each(heat, wave)
            semifinalists += wave
        # A log that repeats one motion makes a dense model probable, which held-out runs then find out.
        ranked = _ranked(semifinalists)
        errors = dict(zip(ranked, self._held_out(ranked), strict=True))
        proven = sorted(ranked, key=errors.__getitem__)
        likeliest = next(own for own in ranked if errors[own] <= DISPROVEN * errors[proven[0]])
        return list(dict.fromkeys([likeliest, *proven]))

    def _each(self, stage: Callable[[Contender], None], contenders: Sequence[Contender]) -> None:
        """Take all through a stage. One whose numbers break down keeps the fits that it had."""

        def guarded(contender: Contender) -> None:
            with suppress(ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError):
                stage(contender)

        self.problem.workers.map(guarded, contenders)

    def _can_go_on(self, contenders: Sequence[Contender], share: float) -> bool:
        """Whether they have left more than noise, and under this share of the budget is spent."""
        white = any(fit.noise.effective > _WHITE for own in contenders for fit in own.steps)
        return not white and self.spent < share * self.budget

    def _with_hopefuls(self, ranked: list[Contender], count: int) -> list[Contender]:
        """Stages and sealed stores show their worth only once they have grown, so they go on regardless."""
        staged = [c for c in ranked if len(set(c.start.library.shares)) > 1 and c.start.library.abstract]
        sealed = [c for c in ranked if c.start.library.sealed is not None]
        hopeful = [c for c in (*staged[: self._ample], *sealed) if c.fit.error < 2 * ranked[0].fit.error]
        return list(dict.fromkeys([*ranked[:count], *hopeful]))

    def finish(self, finalists: Sequence[Contender]) -> list[Contender]:
        """Choose terms of every kind, by each criterion in turn. Return those who lasted."""
        each, count = (
            max(self.budget - self.spent, 0.3 * self.budget) / max(len(finalists), 1),
            len(self.criteria),
        )
        grows = self.problem.order is None
        ends = {contender: contender.effort.spent + each for contender in finalists}

        def allow(contender: Contender, k: int) -> None:
            # Terms are chosen mainly by a prefilter if there is one, and else by all lengths alike.
            share = 0.75 if self.criteria[k].prefilter else 1 / (count - k)
            contender.effort.allow(
                max(share * (ends[contender] - contender.effort.spent), 0.05 * each), 0.1 * each
            )

        def reward(contender: Contender, earned: bool) -> None:
            if earned:
                ends[contender] = max(ends[contender], contender.effort.spent + each / 2)
                allow(contender, 0)

        def shape(contender: Contender) -> None:
            allow(contender, 0)
            contender.rewire()
            # Short windows hardly show what a term does to the energy, so there it has to be a plain law.
            if self.criteria[0].length < self.criteria[-1].length:
                contender.select(self._laws, _ROUNDS, _GAIN)
            else:
                self._simple_terms(contender)
            while grows and (before := contender.fit).noise.effective < _WHITE and contender.grow():
                leap = contender.fit.error < _LEAP * before.error
                reward(contender, leap)
                contender.select(self._bends, _ROUNDS, _GAIN)
                reward(contender, leap)

        def polish(contender: Contender) -> None:
            for k, criterion in enumerate(self.criteria):
                if k:
                    # Once a prefilter has left only noise, what seems to remain without it is that noise.
                    white = self.criteria[k - 1].prefilter and contender.fit.noise.effective > _WHITE
                    if not contender.go_on(criterion) or white:
                        break
                    allow(contender, k)
                    self._simple_terms(contender)
                if k == count - 1 or criterion.prefilter:
                    self._fine_terms(contender)

        self._each(shape, finalists)
        finalists = self._within_reach(finalists)
        self._each(polish, finalists)
        return finalists

    def refined(self, best: Entry, entries: Sequence[Entry]) -> list[Entry]:
        """Search on from the winner and from a second place, more patiently than all could be afforded."""
        if not self._encore or best.contender not in self.entrants or best.fit.noise.effective > _WHITE:
            return []
        others = [e for e in entries if e.contender in self.entrants and e.contender is not best.contender]
        seconds = [
            (e.contender, e.fit)
            for e in sorted(others, key=attrgetter("cost"))
            if e.cost < _CLOSE * best.cost
        ]
        # The winner's later terms may only patch an early one. The search can then do better from halfway.
        seconds += [
            (best.contender, fit)
            for fit in reversed(best.contender.up_to(best.fit))
            if 0 < fit.nonlinear <= best.fit.nonlinear / 2
            and fit.assembly.library.n == best.fit.assembly.library.n
        ]

        def refine(contender: Contender) -> None:
            contender.effort.allow(self._encore, self._encore / 4)
            criterion = criterion_of(best.fit)
            if criterion_of(contender.fit) == criterion or contender.go_on(criterion):
                contender.converge()
                self._fine_terms(contender)
                contender.converge()

        resumed = [
            contender.resumed(fit) for contender, fit in [(best.contender, best.fit), *seconds[: self._ample]]
        ]
        self._each(refine, resumed)
        better = [
            (own, own.fit)
            for own in resumed
            if criterion_of(own.fit) == criterion_of(best.fit)
            and own.fit.error < (1 - _FINE_GAIN) * best.fit.error
            and own.may_keep(own.fit)
        ]
        return judged(better, [entry.fit for entry in entries], self.problem.workers)

    def _within_reach(self, finalists: Sequence[Contender]) -> list[Contender]:
        """Leave out any that another beats clearly, both on the fitted rows and on held-out ones."""
        errors = [contender.fit.error for contender in finalists]
        behind = 1 + _GAIN if any(own.fit.noise.effective > _WHITE for own in finalists) else _BEHIND
        if max(errors, default=0) <= behind * min(errors, default=0):
            return list(finalists)
        pairs = list(zip(errors, self._held_out(finalists), strict=True))
        return [
            contender
            for contender, (seen, unseen) in zip(finalists, pairs, strict=True)
            if contender.start.library.sealed is not None
            or not any(seen > behind * fitted and unseen > held for fitted, held in pairs)
        ]

    def _held_out(self, contenders: Sequence[Contender]) -> list[float]:
        fits = [contender.fit for contender in contenders]
        return self.problem.workers.map(lambda fit: cross_validate(fit, fits).error, fits)

    def _simple_terms(self, contender: Contender) -> None:
        contender.select(self._bends, _ROUNDS, _GAIN)
        contender.free_directions()

    def _fine_terms(self, contender: Contender) -> None:
        """A kernel can imitate much else on one log, so the simpler shapes have their turn first."""
        contender.select(self._bends, _ROUNDS, _FINE_GAIN)
        noise = contender.fit.noise
        if noise.effective < _WHITE or noise.counts.sum() > _KERNEL_READINGS:
            contender.select(self._all, _ROUNDS, _FINE_GAIN)

    def _settled(self) -> bool:
        ranked = _ranked(self.entrants)
        return bool(ranked) and ranked[0].fit.noise.effective > _WHITE


def _ranked(contenders: Sequence[Contender]) -> list[Contender]:
    """Return those that could be run, most probable first, with their rows all counted alike."""
    alive = [contender for contender in contenders if contender.steps]
    effective = min(alive, key=lambda contender: contender.fit.error).fit.noise.effective if alive else 1.0
    return sorted(alive, key=lambda contender: score(contender.fit, effective))
