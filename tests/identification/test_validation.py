"""The choice among finalists, and their average."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import signal

import torchph as ph
from torchph.fitting.workers import Workers
from torchph.identification import final_fit, validation
from torchph.identification.consensus import consensus
from torchph.identification.validation import Finalist, HeldOut, contenders

T, U = 0.25 * np.arange(300), np.random.default_rng(0).uniform(-1, 1, 100).repeat(3)


def lag(u):
    return signal.lfilter([0, 0.2], [1, -0.8], u)


@pytest.fixture(scope="module")
def outcome():
    seen = []
    z = lag(U + 0.5 * U**2) + 0.002 * np.random.default_rng(1).normal(size=300)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(final_fit, "consensus", seen.append)
        patch.setattr(Workers, "__exit__", lambda *_: None)
        ph.identify(ph.Trajectory(t=T, u=U, z=z), hidden=1)
    with torch.no_grad():
        yield seen[0][0]


def test_slow_misses_hold_few_values():
    white = np.random.default_rng(0).normal(size=(4000, 1))
    white[::10] = np.nan
    assert HeldOut(np.ones(1), [white]).values == pytest.approx(3600, rel=0.02)
    # A first-order lag with the pole a leaves (1 - a) / (1 + a) of them.
    slow = signal.lfilter([1], [1, -0.8], np.nan_to_num(white), axis=0)
    assert HeldOut(np.ones(1), [slow]).values == pytest.approx(4000 / 9, rel=0.25)


def test_alternatives_predict_about_as_well_and_are_no_copies():
    errors, losses = (1.0, 1.0001, 1.9, 2.1, 1.5), (0, 1, 2, 3, np.inf)
    field = [Finalist(None, HeldOut(np.array([e]), []), loss) for e, loss in zip(errors, losses, strict=True)]
    assert [own.held_out.error for own in contenders(field)] == [1.0, 1.9]


def with_gain(finalist, gain):
    """The same model, whose port is so many times as strong."""
    fit = finalist.fit
    vector = fit.vector * np.where([fit.terms[k].place == "G" for k in fit.assembly.owner], gain, 1)
    return fit.moved(vector - fit.vector)


def test_a_model_that_goes_far_beyond_the_others_runs_away(outcome):
    fits = [with_gain(outcome, gain) for gain in (1.0, 0.9, 1.5, 10.0)]
    assert validation._run_away(fits).tolist() == [False, False, False, True]


@pytest.mark.parametrize(("gains", "wins"), [((1.2, 1.0, 0.9), True), ((1.0, 1.2, 0.9), False)])
def test_the_average_is_the_median_model_where_that_wins(outcome, gains, wins):
    fits = [with_gain(outcome, gain) for gain in gains]
    held_out = [HeldOut(fit.errors, [fit.residual.values]) for fit in fits]
    average = consensus(
        [Finalist(SimpleNamespace(fit=f), h, 0.0) for f, h in zip(fits, held_out, strict=True)]
    )
    assert (average is not None) == wins
    if wins:
        assert average.error < 1.5 * outcome.fit.error < 0.2 * fits[0].error
