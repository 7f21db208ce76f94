"""A race of starts: all get a quick look, some a longer one, and a few the rest of the effort."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torchph.identification.logs.contender import Contender
from torchph.identification.logs.problem import Criterion, Problem
from torchph.identification.logs.starts import Starts
from torchph.identification.selection.evidence import Fit
from torchph.identification.terms.candidates import BENDS, KERNELS, Scope

# The shares of the budget after which no more starts are opened, and that the next round may take.
_OPENING, _HEATS = 0.35, 0.2
# How many starts are opened at a time, how many go on, and how many reach the final.
_WAVE, _SEMIFINALISTS, _FINALISTS = 4, 5, 2
# A residual with this share of independent rows is noise, and no other start can do much better.
_WHITE = 0.85
# Unless it is asked for, an input map has to prove itself on held-out rows, which takes this many in all.
_MAP_ROWS = 200


@dataclass
class Race:
    """Terms are chosen by the first of the `criteria`, and the finalists go on through the others."""

    problem: Problem
    criteria: Sequence[Criterion]
    budget: float
    entrants: list[Contender] = field(default_factory=list)

    def __post_init__(self) -> None:
        problem = self.problem
        mapped = problem.rows >= _MAP_ROWS if problem.input_map is None else problem.input_map
        loads = mapped or (problem.input_map is None and problem.n_sensors > 0)
        self._all = Scope(KERNELS, mapped, problem.knowledge.with_y, loads=loads)
        self._bends = replace(self._all, rung=BENDS)
        self._laws = replace(self._bends, laws_only=True)

    @property
    def spent(self) -> float:
        return sum(contender.effort.spent for contender in self.entrants)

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
                self.problem.workers.map(opened, wave)

    def finalists(self) -> list[Contender]:
        """Give the best starts, and the best of each order, more terms of any simple kind."""
        ranked = _ranked(self.entrants)
        if len(ranked) <= 1:
            return ranked
        leaders = {contender.fit.assembly.library.n: contender for contender in reversed(ranked)}.values()
        semifinalists = list(dict.fromkeys([*ranked[:2], *(c for c in ranked if c in leaders), *ranked]))[
            :_SEMIFINALISTS
        ]

        def heat(contender: Contender) -> None:
            each = _HEATS * self.budget / _SEMIFINALISTS
            contender.effort.allow(each, each / 2)
            contender.select(self._laws, 1)
            contender.effort.allow(each / 2, each / 2)
            contender.select(self._bends, 2)

        self.problem.workers.map(heat, semifinalists)
        return _ranked(semifinalists)[:_FINALISTS]

    def finish(self, finalists: Sequence[Contender]) -> None:
        """Choose terms of every kind, by each criterion in turn."""
        each = max(self.budget - self.spent, 0.3 * self.budget) / max(len(finalists), 1)

        def final(contender: Contender) -> None:
            end = contender.effort.spent + each
            contender.effort.allow((0.6 if len(self.criteria) > 1 else 1.0) * each, 0.1 * each)
            contender.rewire()
            self._select(contender)
            if len(self.criteria) > 1:
                contender.go_on(self.criteria[1:])
                contender.effort.allow(max(end - contender.effort.spent, 0.1 * each), 0.1 * each)
                self._select(contender)

        self.problem.workers.map(final, finalists)

    def _select(self, contender: Contender) -> None:
        """A kernel can imitate much else on one log, so the simpler shapes have their turn first."""
        contender.select(self._bends, 20)
        contender.free_directions()
        if contender.fit.noise.effective < _WHITE or contender.fit.noise.counts.sum() > 1000:
            contender.select(self._all, 8)

    def _settled(self) -> bool:
        ranked = _ranked(self.entrants)
        return bool(ranked) and ranked[0].fit.noise.effective > _WHITE


def _ranked(contenders: Sequence[Contender]) -> list[Contender]:
    """Return those that could be run, most probable first, with their rows all counted alike."""
    alive = [contender for contender in contenders if contender.steps]
    effective = min(alive, key=lambda contender: contender.fit.error).fit.noise.effective if alive else 1.0

    def score(fit: Fit) -> float:
        alike = fit.rejudged(noise=fit.noise._replace(effective=effective)).reweighted()
        return round(alike.score + fit.residual.first_state_cost, 2)

    return sorted(alive, key=lambda contender: score(contender.fit))
