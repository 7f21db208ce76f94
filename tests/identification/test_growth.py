"""States and modes that a linear fit did not show."""

import numpy as np
import pytest
import torch
from scipy import signal
from scipy.integrate import solve_ivp

import torchph as ph
from torchph.identification import search
from torchph.identification.selection.evidence import place
from torchph.identification.starts import growth
from torchph.identification.starts.ringing import ringing


def mode(u, speed, damping):
    return signal.lsim(([speed**2], [1, 2 * damping * speed, speed**2]), u, np.arange(len(u)))[1]


@pytest.mark.parametrize(("speed", "damping"), [(0.2, 0.04), (0.7, 0.01), (1.5, 0.15)])
def test_a_mode_in_the_residual_is_found_with_its_command(speed, damping, rng):
    u = rng.normal(size=(3000, 2))
    answer = mode(u[:, 1], speed, damping)
    found = ringing(np.c_[answer / answer.std(), 0 * answer] + rng.normal(size=u.shape) / 2, u)
    assert found.port == 1 and found.pole.imag == pytest.approx(speed, rel=damping)
    assert -found.pole.real / found.pole.imag == pytest.approx(damping)


def test_a_residual_that_rings_by_itself_or_with_no_command_is_no_mode(rng):
    u, unlogged = rng.normal(size=(2, 3000))
    assert ringing(mode(unlogged, 0.7, 0.04)[:, None], u[:, None]) is None
    assert ringing(mode(u, 0.7, 0.04)[:, None], u[:, None][:, :0]) is None


def test_a_grown_mode_has_its_pole_and_follows_the_states_that_it_starts_with(monkeypatch, rng):
    pole, step, u = -0.02 + 0.3j, 0.01, 5 + rng.normal(size=60).repeat(10)
    z = signal.lfilter([0, 0.2], [1, -0.8], u - 4) + 0.01 * rng.normal(size=600)

    def stop(problem, *rest):
        raise InterruptedError(problem, baseline(problem, *rest).fit)

    baseline = search._baseline
    monkeypatch.setattr(search, "_baseline", stop)
    with pytest.raises(InterruptedError) as caught:
        ph.identify(ph.Trajectory(t=step * np.arange(600), u=u, z=z), hidden=1, hold="zero")
    problem, fit = caught.value.args
    with torch.no_grad():
        start = growth._grown(problem, fit, 1.0, pole, [0])
        model = place(start.library, start.table, fit.noise, None).model
        run = ph.simulate(model, start.states[0], step * np.arange(600), u)
    poles = np.linalg.eigvals(torch.func.jacrev(model)(run.x[0]).detach()) * step
    assert poles[poles.imag.argmax()] == pytest.approx(pole, rel=1e-3)
    np.testing.assert_allclose(run.x, start.states, atol=0.01 * abs(start.states).max())
    assert run.z[:, 0].numpy() - z == pytest.approx(0, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*region")
def test_a_second_mode_is_found_beside_a_resonance_that_moves_with_its_amplitude(monkeypatch):
    def log(seed):
        rng, t = np.random.default_rng(seed), 0.4 * np.arange(1000)
        u = 0.55 * signal.lfilter(*signal.butter(3, 0.3), rng.normal(size=1000))

        def flow(time, x):
            pull = 3 * (x[2] - x[0]) + 0.5 * (x[2] - x[0]) ** 3
            return [x[1], np.interp(time, t, u) - x[0] - 0.05 * x[1] + pull, x[3], -pull - 0.05 * x[3]]

        x = solve_ivp(flow, (0, t[-1]), np.zeros(4), t_eval=t, max_step=0.1).y
        return ph.Trajectory(t=t, u=u, z=flow(t, x)[3] + 0.005 * rng.normal(size=1000))

    monkeypatch.setattr(search, "_BUDGET", 8e6)
    model, test = ph.identify(log(0)), log(1)
    with torch.no_grad():
        run = ph.simulate(model, ph.initial_state(model, test[:50]), test.t, test.u)
    assert model.n_states >= 4 and (run.z - test.z).std() < 0.03 * test.z.std()
