"""The choice among fits by their held-out runs."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from torchph.identification.logs import validation


def entry(error, values, laws=0):
    """A fit whose laws cost four nats each, with its held-out error and the independent values in that."""
    terms = [SimpleNamespace(nonlinear=True)] * laws
    library = SimpleNamespace(cost=lambda term: 4.0, sealed=None)
    fit = SimpleNamespace(terms=terms, nonlinear=laws, assembly=SimpleNamespace(library=library))
    own = validation.Entry(None, fit, validation.HeldOut(np.array([error]), values))
    own.__dict__["cost"] = error
    return own


# Two laws and the margin make ten nats: a factor of e^-0.5 = 0.607 over 20 values, and 0.98 over 500.
@pytest.mark.parametrize(
    ("error", "values", "kept"),
    [
        (0.6, 20, True),
        (0.62, 20, False),
        (0.97, 500, True),
        (0.99, 500, False),
        (0.49, 2, True),
        (0.51, 2, False),
    ],
)
def test_laws_must_gain_more_than_their_choice_would_by_chance(error, values, kept):
    linear, curved = entry(1.0, values), entry(error, values, laws=2)
    assert validation.choose([linear], [curved]) is (curved if kept else linear)


def test_laws_are_compared_with_the_best_linear_fit_of_any_start():
    rival, other, curved = entry(1.0, 20), entry(0.6, 20), entry(0.5, 20, laws=2)
    assert validation.choose([rival], [other, curved]) is other


def test_slow_misses_hold_few_values():
    white = np.random.default_rng(0).normal(size=(4000, 1))
    white[::10] = np.nan
    assert validation._values(white) == pytest.approx(3600, rel=0.02)
    # A first-order lag with the pole a leaves (1 - a) / (1 + a) of them.
    slow = signal.lfilter([1], [1, -0.8], np.nan_to_num(white), axis=0)
    assert validation._values(slow) == pytest.approx(4000 / 9, rel=0.25)
