import math

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from torchdiffeq import odeint

import torchph as ph
from benchmarks.blocks import oscillator, pendulum, spring, stiff_pendulum
from torchph.model.region import Region
from torchph.simulation import implicit

CONTROLLED = [None, "radau", "radau in torch", "dopri5"]


def reference(x0, t, law, friction=0.3):
    """SciPy, restarted at each sample. `law(k, time)` is the input in interval k."""
    rows = [np.asarray(x0, dtype=float)]
    for k in range(len(t) - 1):

        def field(time, x, k=k):
            return [x[1], -2 * np.sin(x[0]) - friction * x[1] + law(k, time)]

        rows.append(solve_ivp(field, t[k : k + 2], rows[-1], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1])
    return np.array(rows)


def unforced(x0, t, friction=0.3):
    return reference(x0, t, lambda k, time: 0.0, friction)


@pytest.mark.parametrize("method", [*CONTROLLED, "dopri8"], indirect=True)
@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
def test_every_hold_matches_scipy_on_uneven_steps_of_a_unix_clock(method, hold):
    rng = np.random.default_rng(0)
    t, u = np.cumsum(rng.integers(1, 60, 12)) / 64, rng.uniform(-1, 1, 12)
    spline = CubicSpline(t, u)
    law = {
        "zero": lambda k, s: u[k],
        "linear": lambda k, s: np.interp(s, t, u),
        "cubic": lambda k, s: spline(s),
    }
    model = pendulum()
    model.hold = hold
    run = ph.simulate(model, [0, 0], 1.7e9 + t, u, method=method)
    np.testing.assert_allclose(run.x, reference([0, 0], t, law[hold]), atol=2e-6)
    assert run.t.tolist() == (1.7e9 + t).tolist() and run.u[:, 0].tolist() == u.tolist()
    assert torch.equal(run.y[:, 0], run.x[:, 1]) and run.names == model.names and run.outside is None


@pytest.mark.parametrize("rows", [2, 5, 40, 3000])
def test_default_is_accurate_whatever_the_sample_step(rows):
    exact = solve_ivp(
        lambda t, x: [x[1], -2 * np.sin(x[0]) - 0.05 * x[1]],
        (0, 30),
        [2.5, 0],
        "DOP853",
        rtol=1e-12,
        atol=1e-14,
        dense_output=True,
    )
    t = np.linspace(0, 30, rows)
    np.testing.assert_allclose(ph.simulate(pendulum(0.05), [2.5, 0], t).x, exact.sol(t).T, atol=1e-5)


def test_long_forced_run_matches_the_exact_sampled_system():
    u = np.random.default_rng(1).normal(size=6000)
    step = scipy.linalg.expm(0.7 * np.array([[0, 1, 0], [-1, -0.02, 1], [0, 0, 0]]))
    rows = [np.zeros(2)]
    for value in u[:-1]:
        rows.append(step[:2] @ np.r_[rows[-1], value])
    run = ph.simulate(oscillator(1.0, 0.02), [0, 0], 0.7 * np.arange(len(u)), u)
    np.testing.assert_allclose(run.x, rows, atol=1e-6)


@pytest.mark.parametrize("method", [*CONTROLLED, "rk4"], indirect=True)
@pytest.mark.parametrize("as_function", [False, True])
def test_a_pulse_one_sample_long_is_not_missed(method, as_function):
    t, u = np.arange(61) / 4, np.zeros(61)
    u[40] = 4.0
    drive = (lambda time: 4.0 if 10 <= time < 10.25 else 0.0) if as_function else u
    run = ph.simulate(spring(), [0], t, drive, method=method)
    np.testing.assert_allclose(run.x[:, 0], t > 10.1, atol=1e-12)


def test_jump_t_stops_working_once_a_step_ends_on_a_jump():
    """This is why each stretch between jumps gets its own call of odeint."""
    t = torch.arange(9, dtype=torch.float64)

    def pulse(time, x):
        return x * 0 + float(6 <= time < 6.01)

    options = {"jump_t": torch.cat([t[1:], t[6:7] + 0.01])}
    assert odeint(pulse, t[:1], t, options=options)[-1].item() == pytest.approx(0.01)
    assert odeint(pulse, t[:1], t, options=options | {"first_step": 1.0})[-1].item() == 0


@pytest.mark.parametrize("method", CONTROLLED, indirect=True)
@pytest.mark.parametrize("units", [(1e-12, 1e-9), (1e6, 1e-6)])
def test_units_do_not_matter(method, units):
    t, u = np.linspace(0, 6, 7), np.array([0, 1, -1, 0.5, 0.5, 0, 0])
    run = ph.simulate(pendulum(units=units), [0, 0], t, u, method=method)
    np.testing.assert_allclose(run.x.numpy() / units, reference([0, 0], t, lambda k, _: u[k]), atol=2e-6)


@pytest.mark.parametrize("method", CONTROLLED, indirect=True)
def test_the_worst_run_of_a_batch_sets_the_step(method):
    x0, t = np.zeros((2, 20, 2)), np.linspace(0, 8, 5)
    x0[0, 3], x0[1, 7] = [2.8, 0], [1e-9, 0]
    run = ph.simulate(pendulum(), x0, t, method=method)
    assert run.x.shape == (2, 20, 5, 2) and not run.x[0, 0].any()
    np.testing.assert_allclose(run.x[0, 3], unforced([2.8, 0], t), atol=5e-6)
    np.testing.assert_allclose(run.x[1, 7] * 1e9, unforced([1e-4, 0], t) * 1e4, atol=5e-6)


def test_first_states_and_inputs_broadcast():
    rng = np.random.default_rng(0)
    x0, u, t = rng.normal(size=(3, 1, 2)), rng.normal(size=(2, 4, 1)), np.arange(4) / 2
    run = ph.simulate(pendulum(), x0, t, u)
    assert run.u.shape == run.y.shape == (3, 2, 4, 1)
    np.testing.assert_allclose(run.x[2, 1], reference(x0[2, 0], t, lambda k, _: u[1, k, 0]), atol=1e-6)
    assert ph.simulate(pendulum(), x0, [3.0]).x.tolist() == x0[:, :, None].tolist()


@pytest.mark.parametrize("method", CONTROLLED, indirect=True)
@pytest.mark.parametrize("sine", [torch.sin, math.sin, lambda t: [t.sin()], lambda t: np.sin([float(t)])])
def test_input_as_a_function_with_state_feedback(method, sine):
    t = np.linspace(1, 4, 4)
    run = ph.simulate(pendulum(0.1), [1, 0], t, sine, controller=lambda x: -0.4 * x[:, 1], method=method)
    np.testing.assert_allclose(run.x, reference([1, 0], t, lambda k, time: np.sin(time), 0.5), atol=1e-6)
    np.testing.assert_allclose(run.u[:, 0], np.sin(t) - 0.4 * run.x[:, 1].numpy(), atol=1e-15)


@pytest.mark.parametrize("method", CONTROLLED, indirect=True)
def test_any_field_will_do(method):
    t = np.linspace(0, 2, 5)
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, -1.0)
    assert ph.simulate(layer, [1.0], t, method=method).x.dtype == torch.float32
    for field, u in [(layer, None), (lambda x, u: -x, None), (lambda x, u: u * x, -np.ones(5))]:
        run = ph.simulate(field, [1.0], t, u, method=method)
        np.testing.assert_allclose(run.x.detach()[:, 0], np.exp(-t), atol=2e-5)
        assert run.y is None


@pytest.mark.parametrize("method", [*CONTROLLED, "discrete_gradient"], indirect=True)
def test_float32_keeps_a_late_clock_under_inference_mode(method):
    t = np.arange(60) / 64
    with torch.inference_mode():
        run = ph.simulate(pendulum().float(), [1, 0], 1.7e9 + t, np.cos(t), method=method)
    assert run.x.dtype == torch.float32
    np.testing.assert_allclose(run.x, reference([1, 0], t, lambda k, _: np.cos(t[k])), atol=1e-4)


@pytest.mark.parametrize("method", [*CONTROLLED, "discrete_gradient"], indirect=True)
def test_a_state_that_is_only_rounding_noise_does_not_stall_the_run(method):
    def shifted(x):
        return torch.stack([x[:, 1], (x[:, 0] + math.pi).sin() - 0.1 * x[:, 1]], -1)

    t = np.linspace(0, 50, 51)
    run = ph.simulate(pendulum(), [2 * math.pi, 0], t, method=method)
    np.testing.assert_allclose(run.x - run.x[0], 0, atol=1e-6)
    if method != "discrete_gradient":
        np.testing.assert_allclose(ph.simulate(shifted, [0, 0], t, method=method).x, 0, atol=1e-11)


@pytest.mark.parametrize("rows", [4, 100])
def test_default_gets_through_a_stiff_model(rows):
    t = np.linspace(0, 6, rows)
    run = ph.simulate(stiff_pendulum(1e8), [2, 0, 1e-8], t)
    np.testing.assert_allclose(run.x[:, :2], unforced([2, 0], t, friction=1.0), atol=1e-6)


@pytest.mark.parametrize("method", CONTROLLED, indirect=True)
def test_a_long_chain_starts_from_rest(method):
    """The last of these states grows as t¹², so it has next to no size of its own to be measured by."""
    t = np.linspace(0, 3, 7)
    run = ph.simulate(
        lambda x, u: torch.cat([u, x[:, :-1]], 1) - x, np.zeros(12), t, np.ones(7), method=method
    )
    np.testing.assert_allclose(
        run.x, scipy.special.gammainc(np.arange(1, 13), t[:, None]), rtol=1e-3, atol=1e-7
    )


def test_a_kink_and_chaos_are_followed():
    t = np.linspace(0, 4, 41)
    tank = ph.simulate(lambda x: -x.clamp_min(0).sqrt(), [1.0], t)
    np.testing.assert_allclose(tank.x[:, 0], np.maximum(1 - t / 2, 0) ** 2, atol=1e-6)

    def lorenz(a, b, c):
        return [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]

    exact = solve_ivp(lambda t, x: lorenz(*x), (0, 4), [-5, -3, 25], "DOP853", t, rtol=1e-12, atol=1e-12).y.T
    run = ph.simulate(lambda x: torch.stack(lorenz(*x.T), -1), [-5, -3, 25], t)
    np.testing.assert_allclose(run.x, exact, atol=1e-4)


def test_tolerances_are_obeyed():
    t = np.linspace(0, 10, 50)
    exact = unforced([2.5, 0], t)

    def error(**options):
        return np.abs(ph.simulate(pendulum(), [2.5, 0], t, **options).x.numpy() - exact).max()

    assert error(rtol=1e-11) < 1e-10 < 1e-6 < error(rtol=1e-3) < 1e-2
    assert 1e-6 < error(atol=[1e-3, 1e-3]) < 1e-2


@pytest.mark.parametrize("method", [None, "dopri5", "rk4"])
def test_divergence_raises_and_says_when(method):
    with pytest.raises(ph.SimulationError, match=r"t = (6|5\.9|6\.\d)"):
        ph.simulate(lambda x: x**2, [1.0], np.linspace(5, 7, 41), method=method, rtol=1e-4)


@pytest.mark.parametrize("adjust", [torch.sign, lambda x: torch.from_numpy(np.sign(x.detach().numpy()))])
def test_sticking_on_a_jump_raises_instead_of_hanging(monkeypatch, adjust):
    monkeypatch.setattr(implicit, "_REVIEW", 30)
    with pytest.raises(ph.SimulationError, match="jumps"):
        ph.simulate(lambda x: 0.3 - adjust(x), [1.0], np.linspace(0, 20, 50))


def test_overflow_and_nan_raise():
    with pytest.raises(ph.SimulationError, match="cannot go on"):
        ph.simulate(lambda x: x, [1e300], np.linspace(0, 19.02, 40))
    with pytest.raises(ph.SimulationError, match="at x0"):
        ph.simulate(lambda x: x.sqrt(), [-1.0], [0, 1])


def test_leaving_the_region_is_flagged_and_the_sensor_offset_is_read():
    model, one = spring(), torch.ones(1, dtype=torch.float64)
    model.region = Region(0 * one, one, one < 0, torch.zeros(1, 1, dtype=torch.float64), 2.0)
    model.output_offset += 7
    with pytest.warns(ph.DataWarning, match="leaves the region of the data at t = 3,"):
        run = ph.simulate(model, [0], np.arange(5), np.full(5, 0.4))
    assert run.outside.tolist() == [False, False, False, True, True]
    np.testing.assert_allclose(run.y[:, 0], 7 + 0.4 * np.arange(5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [1, 2, 3]}, "x0 has shape .* 2 states"),
        ({"x0": [np.nan, 0]}, "x0 holds NaN"),
        ({"t": [0, 2, 1]}, "t must increase"),
        ({"u": [1, 2]}, "u has 2 rows but t has 3"),
        ({"u": [0, np.nan, 0]}, "u is NaN in row 1"),
        ({"u": np.zeros((3, 2))}, "the model has 1 inputs"),
        ({"u": lambda t: [t, t]}, r"u\(t\) has 2 values"),
        ({"u": lambda t: 1 / (t - 1)}, "infinite at t = 1"),
        ({"u": lambda t, x: 0}, "controller="),
        ({"x0": np.zeros((4, 2)), "u": np.zeros((5, 3, 1))}, "x0 holds runs"),
        ({"controller": lambda x: x}, "controller must map"),
        ({"method": "rk45"}, "method must be one of"),
        ({"hold": "zoh"}, "hold must be"),
        ({"rtol": 0}, "rtol must"),
        ({"atol": [1, 2, 3]}, "atol must"),
        ({"method": "radau", "adjoint": True}, "Leave adjoint out"),
        ({"model": lambda x: -x, "method": "discrete_gradient"}, "needs a PortHamiltonian"),
        ({"model": lambda x: x[:, :1]}, "dx/dt of that shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        ph.simulate(**{"model": pendulum(), "x0": [1, 0], "t": [0, 1, 2]} | change)
