"""Which errors are worth a warning."""

import numpy as np
import pytest

from torchph.identification.diagnostics.misfit import misfit
from torchph.identification.diagnostics.residuals import Residuals
from torchph.identification.terms.term import PriorKnowledge


@pytest.mark.parametrize(
    ("fitted", "held_out", "poor"),
    [(0.02, 0.1, False), (0.02, 0.18, True), (0.17, 0.18, False), (0.2, 0.27, True)],
)
def test_a_large_held_out_error_is_named_unless_it_is_the_noise(fitted, held_out, poor, rng):
    noise, x, u = rng.normal(size=(3, 500, 2))
    errors = np.array([0.01, fitted])
    residuals = Residuals(
        names=["flow", "level"],
        misses=noise * errors,
        x=x,
        u=u,
        errors=errors,
        correlation=np.zeros(2),
        held_out=np.array([0.01, held_out]),
    )
    found = [(own.cause, "level" in str(own)) for own in misfit(residuals, None, PriorKnowledge())]
    assert found == [("poor_prediction", True)] * poor
