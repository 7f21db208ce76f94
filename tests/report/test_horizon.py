import numpy as np

import torchph as ph
from torchph.report.horizon import forecast_errors, horizon_figure
from torchph.report.scores import compare


def random_walk(rows):
    """A store that only integrates, and leaks in a way that the model does not know."""
    model = ph.PortHamiltonian(1, 1, H=[[1.0]], J=[[0.0]], R=[[0.0]], G=[[1.0]])
    u, drift = np.random.default_rng(0).normal(size=(2, rows))
    return model, ph.Trajectory(t=np.arange(rows), u=u, x=np.r_[0, (u + 0.1 * drift).cumsum()[:-1]])


def test_the_error_of_a_random_walk_grows_as_a_root():
    errors = forecast_errors(*random_walk(6000))
    near = errors.horizons <= 5
    assert errors.signals == ["x1"]
    np.testing.assert_allclose(errors.forecast[near, 0], 0.1 * np.sqrt(errors.horizons[near]), rtol=0.2)
    np.testing.assert_allclose(errors.repeated[near, 0], np.sqrt(errors.horizons[near]), rtol=0.2)


def test_a_log_too_short_for_forecasts_gets_no_figure():
    for rows, drawn in ((8, False), (100, True)):
        model, log = random_walk(rows)
        figure = horizon_figure(model, compare(model, log, source="log.csv", role="test"), {})
        assert (figure is not None) == drawn
