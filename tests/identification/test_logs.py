import numpy as np
import pytest
import torch
from scipy import signal

import torchph as ph
from benchmarks.isolated import model_error
from benchmarks.noisy_logs import noisy_logs
from benchmarks.plants import PLANTS, case
from torchph.cleaning.records import unbroken
from torchph.identification.decimation import decimated

pytestmark = pytest.mark.filterwarnings("error:No passive", "ignore:.*region")
OSCILLATOR = signal.StateSpace([[0, 1], [-2, -0.4]], [[0], [1]], np.eye(2), [[0], [0]])
LAG = signal.StateSpace([[-1.0]], [[1.0]], [[1.0]], [[0.0]])


def response(system, u, step, *, linear=False):
    """Return (t, x) by SciPy's matrix exponentials."""
    t = step * np.arange(len(u))
    return t, signal.lsim(system, u, t, interp=linear)[2].reshape(len(t), -1)


def noisy(x, rng, share=0.005):
    return x + share * x.std(0) * rng.normal(size=x.shape)


def poles(model):
    A = torch.func.jacrev(model)(torch.zeros(model.n_states, dtype=torch.float64))
    return np.sort_complex(np.linalg.eigvals(A.detach().numpy()))


def test_noisy_states_give_an_accurate_model():
    plant = PLANTS["duffing"]
    model = ph.identify(noisy_logs(plant, 11, runs=2))
    assert model_error(model, case(plant, 10, 0.0, 11)) < 0.015
    assert model.hold == "zero" and model.input_map is None
    assert "It is quadratic, plus x1^4." in str(model.summary)
    np.testing.assert_allclose(list(model.summary.noise.values()), 0.01, rtol=0.5)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_the_hold_is_found_from_the_log(rng, hold):
    u = rng.normal(size=150)
    t, x = response(LAG, u, 0.4, linear=hold == "linear")
    model = ph.identify(ph.Trajectory(t=t, x=noisy(x, rng), u=u))
    assert model.hold == hold
    np.testing.assert_allclose(poles(model), [-1], rtol=0.01)


def test_a_hidden_state_is_found_and_estimated_from_a_warm_up(rng):
    u, fresh = rng.normal(size=(2, 60)).repeat(3, 1)
    t, x = response(OSCILLATOR, u, 0.25)
    model = ph.identify(ph.Trajectory(t=t, x=noisy(x[:, 0], rng), u=u), hidden=1)
    np.testing.assert_allclose(poles(model), np.sort_complex(np.linalg.eigvals(OSCILLATOR.A)), rtol=0.01)
    assert (model.n_hidden, model.names.states) == (1, ("x1", "hidden1"))
    test = ph.Trajectory(t=t, x=response(OSCILLATOR, fresh, 0.25)[1][:, 0], u=fresh)[40:]
    run = ph.simulate(model, ph.initial_state(model, test[:20]), test.t, test.u)
    assert (run.x[:, :1] - test.x).std() < 0.01 * test.x.std()
    draws = [
        ph.simulate(d, ph.initial_state(d, test[:20]), test.t, test.u) for d in ph.posterior_draws(model, 3)
    ]
    assert max((draw.x - run.x)[:, 0].std() for draw in draws) < 0.01 * test.x.std()


def test_a_log_of_only_u_and_y_with_a_sensor_offset(rng):
    u = rng.normal(size=60).repeat(3)
    t, x = response(OSCILLATOR, u, 0.25)
    model = ph.identify(ph.Trajectory(t=t, u=u, y=noisy(x[:, 1], rng) + 0.3), hidden=2)
    np.testing.assert_allclose(poles(model), np.sort_complex(np.linalg.eigvals(OSCILLATOR.A)), rtol=0.02)
    assert model.output_offset.item() == pytest.approx(0.3, abs=0.02)


def test_known_parts_give_a_hidden_state_its_physical_units(rng):
    u = rng.normal(size=60).repeat(3)
    t, x = response(OSCILLATOR, u, 0.25)
    log = ph.Trajectory(t=t, x=noisy(x[:, 0], rng), u=u)
    model = ph.identify(log, hidden=1, J=[[0, 1], [-1, 0]], G=[0, 1], zeros={"R": [[1, 1], [1, 0]]})
    np.testing.assert_allclose(ph.initial_state(model, log[50:90]), x[50], atol=0.02)


def test_a_saturating_command_gets_an_input_map(rng):
    u = rng.uniform(-2, 2, 100).repeat(3)
    t, x = response(LAG, np.tanh(2 * u), 0.3)
    log = ph.Trajectory(t=t, x=noisy(x, rng), u=u)
    model = ph.identify(log)
    np.testing.assert_allclose(model(np.zeros((300, 1)), u).detach()[:, 0], np.tanh(2 * u), atol=0.03)
    assert "passive for the mapped input" in str(model.summary)


@pytest.mark.parametrize("curve", [lambda u: u, lambda u: np.tanh(2 * u)], ids=["straight", "saturating"])
def test_a_short_log_gets_an_input_map_only_if_its_rig_has_one(rng, curve):
    u = rng.uniform(-2, 2, 20).repeat(3)
    t, x = response(LAG, curve(u), 0.3)
    model = ph.identify(ph.Trajectory(t=t, x=noisy(x, rng), u=u))
    assert (model.input_map is None) == (curve(u) is u)
    np.testing.assert_allclose(model(np.zeros((60, 1)), u).detach()[:, 0], curve(u), atol=0.05)


def test_untidy_logs_give_the_same_plant(rng):
    logs = []
    for rows, clock in ((600, 1.8e9), (300, -5.0)):
        u = rng.normal(size=rows // 20).repeat(20)
        t, x = response(OSCILLATOR, u, 0.05)
        x = noisy(x, rng) + np.array([40.0, 0.0])
        x[rng.random(x.shape) < 0.1] = np.nan
        keep = (rng.random(rows) < 0.3) | (np.arange(rows) % 4 == 0)
        keep[100:180] = False
        logs.append(ph.Trajectory(t=t[keep] + clock, x=x[keep], u=u[keep]))
    model = ph.identify(logs)
    np.testing.assert_allclose(model([41.0, 0.5], [0.3]).detach(), [0.5, -1.9], atol=0.02)
    assert "4 stretches" in str(model.summary)


def test_averaging_an_oversampled_log_keeps_its_amplitude(rng):
    t = np.arange(40_000) * 0.005
    (record,) = decimated(unbroken([ph.Trajectory(t=t, x=noisy(np.sin(t), rng, 1e-4))], ()))
    assert len(record) < 1500
    np.testing.assert_allclose(record.measured[1:-1, 0], np.sin(record.t[1:-1]), rtol=0, atol=1e-4)


def test_a_wrapped_angle_is_unwrapped():
    t = np.linspace(0, 30, 200)
    (record,) = unbroken([ph.Trajectory(t=t, x=(t + np.pi) % (2 * np.pi) - np.pi)], [0])
    np.testing.assert_allclose(record.measured[:, 0], t, atol=1e-12)


def test_a_port_that_gives_out_energy_is_warned_about(rng):
    u = rng.normal(size=20).repeat(4)
    t, x = response(LAG, u, 0.3)
    with pytest.warns(ph.DataWarning, match="No passive model"):
        ph.identify(ph.Trajectory(t=t, x=noisy(x, rng), u=u, y=-x), input_map=False)


def test_a_motion_that_grows_by_itself_is_warned_about():
    t = np.linspace(0, 15, 60)
    with pytest.warns(ph.DataWarning, match="No passive model"):
        ph.identify(ph.Trajectory(t=t, x=np.exp(0.2 * t[:, None]) * np.c_[np.sin(t), np.cos(t)]))


def test_a_log_in_which_nothing_moves_is_warned_about():
    with pytest.warns(ph.DataWarning, match="no state moves"):
        ph.identify(ph.Trajectory(t=range(50), x=np.ones(50)))


def test_hidden_states_need_a_stretch_long_enough_to_show_them():
    with pytest.raises(ValueError, match="10 rows, but hidden=2 needs 18"):
        ph.identify(ph.Trajectory(t=range(10), x=np.sin(range(10))), hidden=2)


def test_a_warm_up_averages_noise_and_takes_one_row_as_it_is(rng):
    model = ph.PortHamiltonian(2, 1, H=np.diag([2.0, 1]), J=[[0, 1], [-1, 0]], R=np.diag([0, 0.4]), G=[0, 1])
    u = rng.normal(size=300)
    t, x = response(OSCILLATOR, u, 0.05)
    log = ph.Trajectory(t=t, x=x + 0.02 * rng.normal(size=x.shape), u=u)[100:]
    np.testing.assert_allclose(ph.initial_state(model, log), x[100], atol=0.008)
    torch.testing.assert_close(ph.initial_state(model, log[:1]), log.x[0])


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (ph.Trajectory(t=[0, 1, 2, 3], u=[0, 1, 0, 1], y=[0, 1, 0, 1]), "hidden="),
        (ph.Trajectory(t=[0, 1], x=[0, 1]), "too few"),
        (ph.Trajectory(t=range(9), x=np.c_[range(9), np.full(9, np.nan)]), "x2 has 0 readings"),
        ([], "empty"),
    ],
)
def test_logs_that_cannot_be_fitted_say_why(log, message):
    with pytest.raises(ValueError, match=message):
        ph.identify(log)
