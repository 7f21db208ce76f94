import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from torchph.simulation.inputs import interpolate
from torchph.simulation.scan import affine_scan


@pytest.mark.parametrize("length", [1, 2, 3, 8, 13, 37])
def test_scan_is_the_recurrence(length):
    rng = np.random.default_rng(length)
    A, b = rng.normal(size=(2, length, 3, 3)) / 2, rng.normal(size=(2, length, 3, 4))
    z = [np.zeros((2, 3, 4))]
    for k in range(length):
        z.append(A[:, k] @ z[-1] + b[:, k])
    np.testing.assert_allclose(affine_scan(torch.tensor(A), torch.tensor(b)), np.stack(z[1:], 1), atol=1e-12)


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
def test_input_is_constant_beyond_its_ends_and_differentiable(hold):
    t = [0.0, 0.5, 0.7, 2.0, 2.1]
    u = torch.tensor([1.0, -2, 0.5, 4, 3], dtype=torch.float64, requires_grad=True)
    assert interpolate(t, u, hold)([-5.0, 9.0]).tolist() == [[1.0], [3.0]]
    assert torch.autograd.gradcheck(lambda u: interpolate(t, u, hold)([0.1, 0.6, 1.5, 2.05]), u)


@pytest.mark.parametrize(
    ("u", "hold", "message"),
    [
        ([1, 2], "zero", "u has 2 rows but t has 3"),
        ([1, np.nan, 2], "cubic", "u is NaN in row 1"),
        ([1, 2, 3], "spline", "hold must be"),
    ],
)
def test_bad_input_is_named(u, hold, message):
    with pytest.raises(ValueError, match=message):
        interpolate([0, 1, 2], u, hold)
