import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from torchph.data.arrays import as_columns
from torchph.simulation.holds import held
from torchph.simulation.inputs import Commands


def interpolate(t, u, hold):
    t, u = torch.tensor(t, dtype=torch.float64)[None], as_columns(u, "u")
    commands = Commands.of(t, held(t, u.reshape(-1, *u.shape[-2:]), hold))
    return lambda times: commands.at(torch.tensor(times, dtype=torch.float64)[None] - t[0, 0])


@pytest.mark.parametrize("origin", [0.0, -7.0, 1.7e9])
@pytest.mark.parametrize("length", [2, 3, 4, 5, 200])
def test_holds_match_scipy_on_uneven_steps(length, origin):
    rng = np.random.default_rng(length)
    t, u = origin + np.cumsum(10 ** rng.uniform(-2, 0, length)), rng.normal(size=(3, length, 2))
    times = np.r_[t, rng.uniform(t[0], t[-1], 50)]
    cubic = CubicSpline(t - origin, u, axis=1)(times - origin)
    np.testing.assert_allclose(interpolate(t, u, "cubic")(times), cubic, atol=1e-8)
    tracked = interpolate(t, torch.tensor(u, requires_grad=True), "cubic")(times)
    np.testing.assert_allclose(tracked.detach(), cubic, atol=1e-8)
    np.testing.assert_allclose(interpolate(t, u, "linear")(times)[1, :, 0], np.interp(times, t, u[1, :, 0]))
    held = u[:, np.searchsorted(t, times, side="right") - 1]
    np.testing.assert_array_equal(interpolate(t, u, "zero")(times), held)


@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
def test_input_is_constant_beyond_its_end_and_differentiable(hold):
    t = [0.0, 0.5, 0.7, 2.0, 2.1]
    u = torch.tensor([1.0, -2, 0.5, 4, 3], dtype=torch.float64, requires_grad=True)
    assert interpolate(t, u, hold)([0.0, 9.0]).tolist() == [[[1.0], [3.0]]]
    assert torch.autograd.gradcheck(lambda u: interpolate(t, u, hold)([0.1, 0.6, 1.5, 2.05]), u)
