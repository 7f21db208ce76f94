"""A race of starts: all get a quick look, some a longer one, and a few the rest of the effort."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

from torchph.fitting.stages import Criterion, criterion_of
from torchph.identification.logs.budget import Budget
from torchph.identification.logs.contender import GAIN, ROUNDS, Contender, score, take_through
from torchph.identification.logs.problem import Problem
from torchph.identification.logs.starts import Starts
from torchph.identification.logs.validation import DISPROVEN, cross_validate
from torchph.identification.progress import Progress
from torchph.identification.selection.evidence import Fit
from torchph.identification.terms.candidates import Scope

# The shares of the budget after which no more starts are opened, and that the next round may take.
_OPENING, _HEATS = 0.35, 0.2
# While under this share of the budget is spent, or any of an ample one is left, those who missed the final
# get their turn too.
_SPARE = 0.75
# How many starts are opened at a time, how many go on, and how many reach the final.
_WAVE, _SEMIFINALISTS, _FINALISTS = 4, 5, 2
# A finalist is clearly beaten by an error smaller by this factor, or by `GAIN` once a residual is white.
_BEHIND = 1.15
# A start that is behind by this factor gets no further.
_OUTCLASSED = 4.0
# A new state that leaves under this share of the error earns the effort to use it, and to look for one more.
_LEAP = 0.85


@dataclass
class Race:
    """Terms are chosen by the first of the `criteria`, and the finalists go on through the others."""

    problem: Problem
    criteria: Sequence[Criterion]
    budget: Budget
    entrants: list[Contender] = field(default_factory=list)

    @property
    def spent(self) -> float:
        return sum(contender.effort.spent for contender in self.entrants)

    def run(self, starts: Starts, rival: Contender, progress: Progress) -> list[Contender]:
        """Return the finalists."""
        if rival.large:
            # Its actuators and sensors may still be nonlinear.
            contender = Contender(self.problem, rival.start, [rival.fit])
            contender.effort.allow(self.budget.race / 8, self.budget.race / 8)
            contender.select(replace(self.problem.laws, places=("map", "curve")), 3)
            return [contender] if len(contender.steps) > 1 else []
        progress.begin("Trying starts", 0.45)
        self.open(starts)
        progress.begin("Choosing terms", 0.85)
        waiting, done = self.semifinal(), list[Contender]()
        while waiting and (not done or self._can_go_on(done, 1.0 if self.budget.ample else _SPARE)):
            wave = waiting[:_FINALISTS] if done else self._with_hopefuls(waiting, _FINALISTS)
            waiting, done = [own for own in waiting if own not in wave], done + self.finish(wave)
        return done

    def linear_fits(self, most: int) -> list[Contender]:
        """Return the best linear start of each order up to this one, taken through all the criteria."""
        firsts = [Contender(self.problem, own.start, own.steps[:1]) for own in self.entrants if own.steps]
        ranked = _ranked([own for own in firsts if not own.fit.nonlinear])
        leaders = {own.fit.order: own for own in reversed(ranked)}
        return [own for n, own in leaders.items() if n <= most and all(map(own.go_on, self.criteria[1:]))]

    def open(self, starts: Starts) -> None:
        """Fit each start, and give it its best law of one signal."""
        for own, scope, share in (
            (starts.plain, self.problem.laws, _OPENING),
            (starts.staged, replace(self.problem.laws, places=("stage",)), _HEATS),
        ):
            limit, each = self.spent + share * self.budget.race, self.budget.race / 25

            def opened(contender: Contender, scope: Scope = scope, each: float = each) -> None:
                contender.effort.allow(each / 2, each / 2)
                contender.begin(self.criteria[0], prune=not scope.places)
                if contender.steps:
                    contender.effort.allow(each / 2, each / 2)
                    contender.select(scope, 1)

            for first in itertools.count(0, _WAVE):
                if self.spent > limit or (self._settled() and (first >= 2 * _WAVE or scope.places)):
                    break
                if not (wave := [Contender(self.problem, start) for start in itertools.islice(own, _WAVE)]):
                    break
                self.entrants += wave
                take_through(opened, wave, self.problem.workers)

    def semifinal(self) -> list[Contender]:
        """Give the best starts, and the best of each order, more simple terms. Return them, best first."""
        ranked = _ranked(self.entrants)
        ranked = _not_outclassed([own for own in ranked if own.may_keep(own.fit)] or ranked)
        if len(ranked) <= 1:
            return ranked
        leaders = {own.fit.order: own for own in reversed(ranked) if _has_hope(own, ranked[0])}.values()
        order = list(dict.fromkeys([*ranked[:2], *(c for c in ranked if c in leaders), *ranked]))
        semifinalists = self._with_hopefuls(order, _SEMIFINALISTS)

        def heat(contender: Contender) -> None:
            each = _HEATS * self.budget.race / _SEMIFINALISTS
            contender.effort.allow(each, each / 2)
            contender.select(self.problem.laws, 1)
            contender.effort.allow(each / 2, each / 2)
            contender.select(self.problem.bends, 2)

        take_through(heat, semifinalists, self.problem.workers)
        while (wave := [own for own in order if own not in semifinalists][:_WAVE]) and self._can_go_on(
            semifinalists, _OPENING
        ):
            take_through(heat, wave, self.problem.workers)
            semifinalists += wave
        # A log that repeats one motion makes a dense model probable, which held-out runs then find out.
        ranked = _ranked(semifinalists)
        errors = dict(zip(ranked, self._held_out(ranked), strict=True))
        proven = sorted(ranked, key=errors.__getitem__)
        likeliest = next(own for own in ranked if errors[own] <= DISPROVEN * errors[proven[0]])
        return list(dict.fromkeys([likeliest, *proven]))

    def _can_go_on(self, contenders: Sequence[Contender], share: float) -> bool:
        """Whether they have left more than noise, and under this share of the budget is spent."""
        fits = [fit for own in contenders for fit in own.steps]
        return not _only_noise_left(fits) and self.spent < share * self.budget.race

    def _with_hopefuls(self, ranked: list[Contender], count: int) -> list[Contender]:
        """Stages and sealed stores show their worth only once they have grown, so they go on regardless."""
        staged = [c for c in ranked if len(set(c.start.library.shares)) > 1 and c.start.library.abstract]
        sealed = [c for c in ranked if c.start.library.sealed is not None]
        hopeful = [c for c in (*staged[: self.budget.ample], *sealed) if _has_hope(c, ranked[0])]
        return list(dict.fromkeys([*ranked[:count], *hopeful]))

    def finish(self, finalists: Sequence[Contender]) -> list[Contender]:
        """Choose terms of every kind, by each criterion in turn. Return those who lasted."""
        each, count = (
            max(self.budget.race - self.spent, 0.3 * self.budget.race) / max(len(finalists), 1),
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

        def reward(contender: Contender, k: int, earned: bool) -> None:
            if earned:
                ends[contender] = max(ends[contender], contender.effort.spent + each / 2)
                allow(contender, k)

        def grow(contender: Contender, k: int) -> None:
            # After the first criterion only a mode can still turn up, which a prefilter's notch has hidden.
            while grows and not (before := contender.fit).noise.white and contender.grow(modes_only=k > 0):
                leap = contender.fit.error < _LEAP * before.error
                reward(contender, k, leap)
                contender.select(self.problem.bends, ROUNDS, GAIN)
                reward(contender, k, leap)

        def shape(contender: Contender) -> None:
            allow(contender, 0)
            contender.rewire()
            # Short windows hardly show what a term does to the energy, so there it has to be a plain law.
            if self.criteria[0].length < self.criteria[-1].length:
                contender.select(self.problem.laws, ROUNDS, GAIN)
            else:
                contender.select_simple_terms()
            grow(contender, 0)

        def polish(contender: Contender) -> None:
            for k, criterion in enumerate(self.criteria):
                if k:
                    # Once a tilt has left only noise, what seems to remain without it is that noise. But what
                    # rings is seldom noise.
                    last = self.criteria[k - 1].prefilter
                    white = last and not last.notched and contender.fit.noise.white
                    if not contender.go_on(criterion) or white:
                        break
                    allow(contender, k)
                    grow(contender, k)
                    contender.select_simple_terms()
                if k == count - 1 or criterion.prefilter:
                    contender.select_fine_terms()

        take_through(shape, finalists, self.problem.workers)
        finalists = self._within_reach(finalists)
        take_through(polish, finalists, self.problem.workers)
        return finalists

    def _within_reach(self, finalists: Sequence[Contender]) -> list[Contender]:
        """Leave out any that another beats clearly, both on the fitted rows and on held-out ones."""
        errors = [contender.fit.error for contender in finalists]
        behind = 1 + GAIN if any(own.fit.noise.white for own in finalists) else _BEHIND
        if max(errors, default=0) <= behind * min(errors, default=0):
            return list(finalists)
        held_out = dict(zip(finalists, self._held_out(finalists), strict=True))

        def beats(other: Contender, own: Contender) -> bool:
            if not other.may_keep(other.fit):
                return False
            # Further states may only stand in for a finer law, which is yet to be tried.
            lead = DISPROVEN if self.budget.ample and other.fit.order > own.fit.order else 1.0
            return own.fit.error > behind * other.fit.error and held_out[own] > lead * held_out[other]

        return [
            own
            for own in finalists
            if own.start.library.sealed is not None or not any(beats(other, own) for other in finalists)
        ]

    def _held_out(self, contenders: Sequence[Contender]) -> list[float]:
        fits = [contender.fit for contender in contenders]
        return self.problem.workers.map(lambda fit: cross_validate(fit, fits).error, fits)

    def _settled(self) -> bool:
        ranked = _ranked(self.entrants)
        return bool(ranked) and ranked[0].fit.noise.white


def _only_noise_left(fits: Sequence[Fit]) -> bool:
    """A misfit can look white, above all through a prefilter. It was one if another fit has removed some."""
    least: dict[Criterion, float] = {}
    for fit in sorted(fits, key=attrgetter("error")):
        if fit.error <= (1 + GAIN) * least.setdefault(criterion_of(fit), fit.error) and fit.noise.white:
            return True
    return False


def _not_outclassed(ranked: list[Contender]) -> list[Contender]:
    """Leave out those that fit their rows far worse than the leader predicts held-out ones."""
    if not ranked or max(own.fit.error for own in ranked) <= _OUTCLASSED * (leader := ranked[0].fit).error:
        return ranked
    bar = _OUTCLASSED * max(leader.error, cross_validate(leader, [leader]).error)
    return [own for own in ranked if own.fit.error <= bar]


def _has_hope(contender: Contender, leader: Contender) -> bool:
    """Whether it is near enough to be given a place that its rank has not earned."""
    return contender.fit.error < DISPROVEN * leader.fit.error


def _ranked(contenders: Sequence[Contender]) -> list[Contender]:
    """Return those that could be run, most probable first, with their rows all counted alike."""
    alive = [contender for contender in contenders if contender.steps]
    effective = min(alive, key=lambda contender: contender.fit.error).fit.noise.effective if alive else 1.0
    return sorted(alive, key=lambda contender: score(contender.fit, effective))
