from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import torchph as ph
from torchph.simulation.holds import held
from torchph.simulation.inputs import Commands, elapsed

A, SENSOR = np.array([[-0.2, 1], [-1, -0.5]]), np.array([[1.0, 2, 3, -4]])
HOLDS = ["zero", "linear", "cubic"]


def rig(delay):
    return ph.PortHamiltonian(
        2, 2, H=np.eye(2), J=(A - A.T) / 2, R=-(A + A.T) / 2, G=np.eye(2), sensor=SENSOR, delay=delay
    )


def late(t, u, hold, delay):
    """Return u(time − delay), by NumPy and SciPy."""

    def column(i, time):
        time = np.maximum(time - delay[i], t[0])
        if hold == "zero":
            return u[np.searchsorted(t, time, side="right") - 1, i]
        return np.interp(time, t, u[:, i]) if hold == "linear" else CubicSpline(t, u[:, i])(time)

    return lambda time: np.stack([column(i, time) for i in range(len(delay))], -1)


def reference(t, law, delay):
    """Return x and z from rest, by SciPy, restarted wherever the input may jump."""
    grid = np.unique(np.r_[t, np.add.outer(delay, t).ravel()].clip(max=t[-1]))
    x = [np.zeros(2)]
    for a, b in pairwise(grid):

        def field(time, x, a=a, b=b):
            return A @ x + law(np.clip(time, a + 1e-12, b - 1e-12))

        x.append(solve_ivp(field, (a, b), x[-1], "DOP853", rtol=1e-10, atol=1e-12).y[:, -1])
    x = np.array(x)[np.searchsorted(grid, t)]
    return x, np.c_[x, law(t)] @ SENSOR.T


@pytest.fixture
def log():
    rng = np.random.default_rng(0)
    return np.cumsum(rng.integers(2, 9, 9)) / 64, rng.normal(size=(9, 2))


def arrival(t, u, hold, delay):
    """Return the times with all arrivals, the laws between them, and where the rows stand."""
    commands = Commands.of(t[None], held(t, u.reshape(-1, *u.shape[-2:]), hold), delay)
    grid, rows = commands.grid(elapsed(t[None]))
    return grid[0], commands.laws(grid, torch.cat([grid[:, 1:], grid[:, -1:]], 1)).squeeze(0), rows[0]


@pytest.mark.parametrize("delay", [(0.0, 0.0), (0.0, 0.13), (0.021, 0.3), (0.1, 50.0)])
@pytest.mark.parametrize("hold", HOLDS)
def test_the_pieces_are_the_delayed_input(log, hold, delay):
    t, u = log
    lags = torch.tensor(delay, dtype=torch.float64)
    elapsed, pieces, rows = arrival(torch.tensor(t), torch.tensor(np.stack([u, 2 * u])), hold, lags)
    times = np.r_[t, np.random.default_rng(1).uniform(t[0], t[-1], 200)]
    expected = late(t, u, hold, delay)(times)
    np.testing.assert_allclose(
        Commands.of(elapsed[None], pieces).at(torch.tensor(times - t[0])[None]), [expected, 2 * expected]
    )
    np.testing.assert_array_equal(elapsed[rows], t - t[0])


@pytest.mark.parametrize("hold", HOLDS)
def test_every_method_matches_scipy(log, hold):
    (t, u), delay = log, (0.021, 0.17)
    x, z = reference(t, late(t, u, hold, delay), delay)
    # The discrete gradient reads the input only in the middle of a step, and this spline swings widely.
    coarse = 4e-2 if hold == "cubic" else 2e-3
    bounds = {None: 1e-6, "radau": 1e-6, "dopri8": 1e-6, "rk4": 1e-4, "discrete_gradient": coarse}
    for method, bound in bounds.items():
        run = ph.simulate(rig(delay), [0, 0], 1.7e9 + t, np.stack([u, -u]), hold=hold, method=method)
        np.testing.assert_allclose(run.x, [x, -x], atol=bound)
        np.testing.assert_allclose(run.z, [z, -z], atol=3 * bound)
        np.testing.assert_array_equal(run.u[0], u)
    torch.testing.assert_close(run.x.square().sum(-1) / 2, run.supplied - run.dissipated)


@pytest.mark.parametrize("delay", [(0.021, 0.17), (0.13, 0.13)])
@pytest.mark.parametrize("method", ["radau", "dopri5"])
def test_a_function_is_delayed_too(log, method, delay):
    t, _ = log

    def u(time):
        return np.stack([np.sin(9 * np.asarray(time)), 1.0 * (np.asarray(time) >= t[2])], -1)

    def law(time):
        return np.stack([u(np.maximum(time - lag, t[0]))[..., i] for i, lag in enumerate(delay)], -1)

    run = ph.simulate(rig(delay), [0, 0], t, lambda time: u(float(time)), method=method)
    np.testing.assert_allclose(np.c_[run.x, run.z], np.hstack(reference(t, law, delay)), atol=2e-6)
    np.testing.assert_allclose(run.u, u(t))


@pytest.mark.parametrize(
    ("origin", "dtype"), [(0, torch.float64), (1.7e9, torch.float64), (3, torch.float32)]
)
@pytest.mark.parametrize("hold", HOLDS)
def test_whole_rows_are_exact_on_a_rounded_clock(hold, origin, dtype):
    t, u = origin + 0.1 * torch.arange(300, dtype=dtype), np.random.default_rng(0).normal(size=(300, 2))
    elapsed, pieces, _ = arrival(t, torch.tensor(u), hold, torch.tensor([0.3, 0.1], dtype=torch.float32))
    shifted = np.c_[np.r_[[u[0, 0]] * 3, u[:-3, 0]], np.r_[u[0, 1], u[:-1, 1]]]
    assert len(elapsed) == 300
    np.testing.assert_array_equal(pieces[:, 0], shifted)
    assert len(arrival(t, torch.tensor(u), hold, torch.tensor([0.03, 0.13], dtype=torch.float64))[0]) == 599


@pytest.mark.parametrize("options", [{"method": "radau"}, {"method": "rk4"}, {"adjoint": True}])
def test_gradients_match_finite_differences(log, options):
    t, u = log[0][:4], torch.tensor(log[1][:4], requires_grad=True)
    gain = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)

    def readings(gain, u):
        model = ph.PortHamiltonian(
            2, 2, H=lambda x: gain * x.square().sum(-1), J=[[0, 1], [-1, 0]], R=np.eye(2), G=np.eye(2)
        )
        model.sensor, model.delay = SENSOR, (0.021, 0.1)
        return ph.simulate(model, [1, 0], t, u, hold="cubic", rtol=1e-7, **options).z

    assert torch.autograd.gradcheck(readings, (gain, u), eps=1e-4, atol=1e-5, fast_mode=True)


def test_one_row_and_no_input_are_read():
    assert ph.simulate(rig(1.0), [1, 1], [0.0], [[1, 0]]).z.tolist() == [[6]]
    run = ph.simulate(rig(1.0), [1, 1], [0.0, 2.0])
    np.testing.assert_allclose(run.z, run.x.numpy() @ SENSOR[:, :2].T)
