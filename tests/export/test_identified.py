import pytest

import torchph as ph
from benchmarks import spring


@pytest.fixture(scope="module")
def identified():
    return ph.identify(spring.measured(spring.true_run(0), 0))


def test_the_printed_law_has_the_plants_terms_and_no_others(identified):
    assert spring.printed_terms(identified) == pytest.approx(spring.TERMS, rel=0.03)


def test_the_posterior_sets_the_digits(identified, monkeypatch):
    short = len(str(ph.equations(identified)))
    monkeypatch.setattr(identified.posterior, "factor", identified.posterior.factor / 100)
    assert len(str(ph.equations(identified))) > short + 5


def test_the_observer_finds_the_speed_from_noisy_positions(identified):
    run = spring.true_run(99, 1.2)[40:]
    miss = ph.estimate(identified, spring.measured(run, 1, states=1)).x[:, 1] - run.x[:, 1]
    assert miss[10:].square().mean().sqrt() < 0.02 * run.x[:, 1].std()
