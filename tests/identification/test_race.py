"""Who gets a turn in the race of starts, and when the race ends."""

from types import SimpleNamespace

import pytest

from torchph.identification.logs import race
from torchph.identification.terms.candidates import BENDS, Scope


def fit(error, white, length=100):
    windows = SimpleNamespace(length=length, prefilter=None)
    return SimpleNamespace(
        error=error, noise=SimpleNamespace(white=white), residual=SimpleNamespace(windows=windows)
    )


@pytest.mark.parametrize(
    ("fits", "done"),
    [
        ([], False),
        ([fit(1.0, True), fit(2.0, False)], True),
        ([fit(1.0, True), fit(0.99, False)], True),
        ([fit(1.0, True), fit(0.8, False)], False),
        ([fit(1.0, True), fit(0.5, False, length=10)], True),
    ],
    ids=["no fit", "the best", "a tie", "a better fit", "shorter runs"],
)
def test_a_white_residual_ends_the_race_unless_a_fit_of_the_same_runs_disproves_it(fits, done):
    assert race._only_noise_left(fits) == done


class Entrant:
    def __init__(self, order, error):
        self.fit, self.steps = (
            SimpleNamespace(order=order, error=error, noise=SimpleNamespace(white=False)),
            [],
        )
        self.start = SimpleNamespace(library=SimpleNamespace(shares=[], sealed=None))

    def may_keep(self, fit):
        return True


@pytest.mark.parametrize(("error", "seated"), [(1.9, True), (2.1, False)])
def test_the_best_start_of_another_order_gets_a_place_only_if_it_is_near(monkeypatch, error, seated):
    def seat(stage, contenders, workers):
        raise InterruptedError(other in contenders)

    monkeypatch.setattr(race, "_ranked", list)
    monkeypatch.setattr(race, "take_through", seat)
    other, own = Entrant(1, error), race.Race.__new__(race.Race)
    own.entrants = [*(Entrant(2, 1 + k / 100) for k in range(race._SEMIFINALISTS)), other]
    own.problem, own.budget = SimpleNamespace(workers=None), SimpleNamespace(ample=False)
    with pytest.raises(InterruptedError, match=str(seated)):
        own.semifinal()


def test_starts_beyond_the_budget_are_never_made(monkeypatch):
    def entrant(problem, start):
        return SimpleNamespace(effort=SimpleNamespace(spent=1.0), steps=[])

    monkeypatch.setattr(race, "Contender", entrant)
    monkeypatch.setattr(race, "take_through", lambda *_: None)
    problem = SimpleNamespace(laws=Scope(BENDS), workers=None)
    own, starts = race.Race(problem, [], SimpleNamespace(race=1.0)), iter(range(100))
    own.open(SimpleNamespace(plain=starts, staged=iter([])))
    assert len(own.entrants) == next(starts) == race._WAVE


@pytest.mark.parametrize(("held_out", "kept"), [(0.5, 2), (1.2, 3), (30.0, 4)])
def test_a_start_is_outclassed_only_by_a_leader_that_also_predicts(monkeypatch, held_out, kept):
    monkeypatch.setattr(race, "cross_validate", lambda *_: SimpleNamespace(error=held_out))
    ranked = [Entrant(2, error) for error in (1.0, 3.9, 4.1, 100.0)]
    assert race._not_outclassed(ranked) == ranked[:kept]


@pytest.mark.parametrize(
    ("ample", "order", "held_out", "lasts"),
    [(True, 2, 1.9, True), (True, 2, 2.1, False), (True, 3, 1.9, False), (False, 2, 1.9, False)],
)
def test_with_effort_to_spare_more_states_must_disprove_a_smaller_finalist(ample, order, held_out, lasts):
    leader, other = Entrant(3, 1.0), Entrant(order, 1.5)
    own = race.Race(None, [], SimpleNamespace(ample=ample))
    own._held_out = lambda _: [1.0, held_out]
    assert own._within_reach([leader, other]) == [leader, other][: 1 + lasts]


def test_a_finalist_with_an_idle_state_puts_no_other_out():
    leader, other = Entrant(3, 1.0), Entrant(2, 5.0)
    leader.may_keep = lambda _: False
    own = race.Race(None, [], SimpleNamespace(ample=False))
    own._held_out = lambda _: [1.0, 5.0]
    assert own._within_reach([leader, other]) == [leader, other]


@pytest.mark.parametrize(
    ("ample", "spent", "count"), [(False, 0.7, 4), (False, 0.8, 2), (True, 0.8, 4), (True, 1, 2)]
)
def test_those_who_missed_the_final_get_a_turn_while_effort_is_left(ample, spent, count):
    own = race.Race(None, [], SimpleNamespace(ample=ample, race=1.0))
    own.entrants = [SimpleNamespace(effort=SimpleNamespace(spent=spent))]
    own.open, own.finish = lambda _: None, list
    own.semifinal = lambda: [Entrant(2, 1 + k) for k in range(4)]
    progress = SimpleNamespace(begin=lambda *_: None)
    assert len(own.run(None, SimpleNamespace(large=False), progress)) == count
