"""Where the search goes on from, once the race is over."""

from types import SimpleNamespace

import pytest

from torchph.identification.logs.refinement import _places


@pytest.mark.parametrize(("held_out", "steps"), [(1.9, [3]), (2.1, [3, 1])])
def test_a_winner_that_overfits_is_also_resumed_from_before_its_last_state(held_out, steps):
    path = [SimpleNamespace(step=k, order=order, nonlinear=1) for k, order in enumerate([2, 2, 3, 3])]
    best = SimpleNamespace(
        contender=SimpleNamespace(up_to=lambda _: path),
        fit=path[-1],
        fitted_error=1.0,
        held_out=SimpleNamespace(error=held_out),
    )
    assert [fit.step for _, fit in _places(best, [])] == steps
