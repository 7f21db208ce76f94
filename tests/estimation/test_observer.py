import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchph as ph
from torchph.estimation.dynamics import TorchDynamics
from torchph.estimation.filtering import kalman
from torchph.features.terms import Monomials
from torchph.model.findings import Drift, Summary
from torchph.model.known import QuadraticEnergy
from torchph.model.learned import Energy, EnergySum
from torchph.model.region import Region
from torchph.model.resistors import Resistors

J, R, G = np.array([[0, 1.0], [-1, 0]]), np.diag([0, 0.5]), np.array([[0], [1.0]])
Q = np.diag([2.0, 1])


def tensor(values):
    return torch.tensor(np.array(values, float))


def linear(**options):
    return ph.PortHamiltonian(2, 1, **{"H": Q, "J": J, "R": R, "G": G} | options)


def spring(**options):
    """dq/dt = p and dp/dt = u − 2 q − q³ − p / 2."""
    wide = tensor([np.inf] * 2)
    quartic = Energy(
        Monomials(tensor([0, 0]), tensor([1, 1]), -wide, wide, [], [[0] * 4]), tensor([[[0.25]]])
    )
    quartic.weight.data += 1
    return linear(H=EnergySum([QuadraticEnergy(tensor(Q)), quartic]), **options)


def experiment(model, rows=200, *, step=0.2, uneven=False, x0=(0.8, -1), seed=0):
    rng = np.random.default_rng(seed)
    t = 5 + step * (np.arange(rows) + uneven * rng.uniform(-0.4, 0.4, rows))
    u = rng.uniform(-1.5, 1.5, (rows // 5 + 1, model.n_inputs)).repeat(5, 0)[:rows]
    with torch.no_grad():
        return ph.simulate(model, x0, t, u)


def noisy(signal, share=0.01, seed=1):
    return signal + share * signal.std(0) * tensor(np.random.default_rng(seed).normal(size=signal.shape))


def error(found, true, settled=20):
    return ((found - true)[settled:].square().mean(0).sqrt() / true.std(0)).max()


def test_a_linear_model_gives_the_textbook_kalman_filter():
    model = linear(sensor=[[1, 1, 0.5]])
    model.output_offset += 3
    run, rng = experiment(model, 60, step=0.05, uneven=True), np.random.default_rng(2)
    read = noisy(torch.cat([run.x[:, :1], run.y, run.z], 1), 0.1).numpy()
    read[rng.random(read.shape) < 0.4] = np.nan
    sigma, drift = np.array([0.05, 0.1, 0.2]), np.diag([0.02, 0.1]) ** 2
    A, C = (J - R) @ Q, np.array([[1, 0], [0, 1], [1, 1.0]])
    x, P, true, u = np.array([0.1, 0.2]), np.eye(2), [], run.u.numpy()[:, 0]
    for i, dt in enumerate(np.diff(run.t, prepend=run.t[0])):
        moved = expm(dt * np.block([[A, G], [np.zeros((1, 3))]]))[:2]
        blocks = expm(dt * np.block([[-A, drift], [0 * A, A.T]]))
        x, P = moved @ [*x, u[i - 1]], moved[:, :2] @ (P @ moved[:, :2].T + blocks[:2, 2:])
        seen = np.isfinite(read[i])
        gain = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + np.diag(sigma[seen] ** 2))
        x, P = x + gain @ (read[i] - C @ x - [0, 3, 0.5 * u[i]])[seen], P - gain @ C[seen] @ P
        true.append(x)
    options = {
        "noise": {"x1": 0.05, "y1": 0.1, "z1": 0.2},
        "process_noise": [0.02, 0.1],
        "x0": [0.1, 0.2],
        "x0_std": 1,
    }
    log = ph.Trajectory(t=run.t, u=run.u, x=read[:, 0], y=read[:, 1], z=read[:, 2])
    found = ph.estimate(model, log, **options)
    np.testing.assert_allclose(found.x, true, atol=1e-4)
    np.testing.assert_allclose(found.z[:, 0], found.x.sum(1) + 0.5 * run.u[:, 0], atol=1e-12)
    observer = ph.Observer(model, **options)
    for t, command, (position, y, z) in zip(run.t, u, read, strict=True):
        observer.update(t, x=position, u=command, y=y, z=z)
    np.testing.assert_allclose(observer.covariance, P, rtol=0.01)


@pytest.mark.parametrize(("hold", "delay"), [("zero", 0), ("zero", 0.52), ("linear", 0.4), ("cubic", 0.13)])
def test_the_speed_comes_from_noisy_positions_with_holes(hold, delay):
    model = spring(delay=delay)
    model.hold = hold
    run = experiment(model, uneven=True)
    position = noisy(run.x[:, :1])
    position[::3] = position[100:130] = torch.nan
    assert error(ph.estimate(model, ph.Trajectory(t=run.t, u=run.u, x=position)).x, run.x) < 0.01


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
def test_process_noise_is_found_in_any_units(unit):
    """A load that the model knows nothing of comes halfway through."""
    run = experiment(linear(), 600, step=0.05)
    load = 0.5 * (run.t > run.t[300])[:, None]
    true = unit * ph.simulate(linear(), run.x[0], run.t, run.u + load).x
    log = ph.Trajectory(t=run.t, u=unit * run.u, x=noisy(true[:, :1]))
    found, stiff, loose = (ph.estimate(linear(), log, process_noise=q).x[:, 0] for q in (None, 0, 1.0))
    first, second = slice(50, 300), slice(310, None)
    assert error(found[first], true[first, 0], 0) < 0.5 * error(loose[first], true[first, 0], 0)
    assert error(found[second], true[second, 0], 0) < 0.1 * error(stiff[second], true[second, 0], 0)


def test_the_noise_of_the_fit_weighs_the_sensors():
    model = linear(sensor=[[1, 0], [1, 0]], names=ph.Names(sensors=["good", "bad"]))
    run = experiment(model)
    z = torch.cat([noisy(run.z[:, :1], 0.5, seed=3), noisy(run.z[:, :1], 0.002)], 1)
    log = ph.Trajectory(t=run.t, u=run.u, z=z, names=ph.Names(sensors=["bad", "good"]))
    blind = error(ph.estimate(model, log).x, run.x)
    model.summary = Summary(noise={"good": 0.001, "bad": 0.25})
    assert error(ph.estimate(model, log).x, run.x) < min(0.002, blind / 10)


@pytest.mark.parametrize("seed", range(3))
def test_a_lasting_load_is_found_and_leaves_no_offset(seed):
    model = spring(delay=0.3)
    run = experiment(model, 400, seed=seed)
    true = ph.simulate(model, run.x[0], run.t, run.u + 0.5 * (run.t > run.t[150])[:, None]).x.detach()
    log, observer = ph.Trajectory(t=run.t, u=run.u, x=noisy(true[:, :1], seed=seed)), ph.Observer(model)
    for found in (ph.estimate(model, log).x, ph.predict(model, log, 20).x):
        assert ((found - true)[250:].mean(0).abs() < 0.005 * true.std(0)).all()
    for i, t in enumerate(log.t):
        observer.update(t, x=log.x[i], u=log.u[i])
        if i in (149, 399):
            assert observer.disturbance.item() == pytest.approx(0.5 * (i > 150), abs=0.01)
    held = ph.simulate(model, true[-1], [0, 0.7], run.u[[-1, -1]] + 0.5).x[-1]
    torch.testing.assert_close(observer.forecast(0.7), held, atol=0.02, rtol=0)


def test_a_sensors_drift_that_the_fit_found_is_kept_out_of_the_states():
    model, rng, drift = linear(sensor=[1, 0]), np.random.default_rng(0), [0.0]
    run = experiment(model, 600)
    for _ in run.t[1:]:
        drift.append(np.exp(-0.2 / 20) * drift[-1] + 0.1 * np.sqrt(2 * 0.2 / 20) * rng.normal())
    log = ph.Trajectory(t=run.t, u=run.u, z=noisy(run.z) + tensor(drift)[:, None])
    blind = error(ph.estimate(model, log).x, run.x)
    model.summary = Summary(noise={"z1": 0.1}, white={"z1": 0.005}, drifts=[Drift("reading", "z1", 0.1, 20)])
    assert error(ph.estimate(model, log).x, run.x) < blind / 2


@pytest.mark.parametrize("bad", [slice(100, 101), slice(100, 102), slice(0, 1), slice(0, 10), slice(80, 110)])
def test_spikes_and_error_values_are_left_out(bad):
    run = experiment(spring())
    position = noisy(run.x[:, :1])
    position[bad] = position[bad] + 3 * position.std() if bad.start == 100 else -9999
    found = ph.estimate(spring(), ph.Trajectory(t=run.t, u=run.u, x=position)).x
    assert ((found - run.x)[40:].abs() < 0.02 * run.x.std(0)).all()


@pytest.mark.parametrize("size", [0.1, 1.0, 30.0])
def test_a_true_jump_is_followed(size):
    run = experiment(linear())
    after = ph.simulate(linear(), run.x[100] + tensor([size, 0]), run.t[100:], run.u[100:])
    true = torch.cat([run.x[:100], after.x])
    position = true[:, :1] + noisy(run.x[:, :1]) - run.x[:, :1]
    misses = (ph.estimate(linear(), ph.Trajectory(t=run.t, u=run.u, x=position)).x - true) / run.x.std(0)
    assert misses[103:, 0].abs().max() < 0.04 and misses[115:].abs().max() < 0.03


def test_an_angle_may_be_read_within_one_turn():
    wheel = linear(H=np.diag([0, 1.0]))
    run = experiment(wheel, x0=(20, 3))
    run = ph.simulate(wheel, run.x[0], run.t, run.u + 2)
    log = ph.Trajectory(t=run.t, u=run.u, x=(run.x[:, 0] + 0.01 * (50 * run.t).sin()) % (2 * np.pi))
    named = ph.estimate(wheel, log, angles=["x1"]).x
    wheel.region = Region(tensor([0, 3]), tensor([np.pi, 3]), torch.tensor([True, False]), run.x, 1.0)
    for found in (named, ph.estimate(wheel, log).x):
        assert (found + tensor([6 * np.pi, 0]) - run.x)[20:].abs().max() < 0.03


def test_a_stiff_model_with_sharp_friction():
    H = QuadraticEnergy(tensor(np.diag([1, 1, 1e5])))
    rest = ph.PortHamiltonian(3, H=np.eye(3), J=np.zeros((3, 3)), R=np.diag([0, 0.1, 1])).parts["R"]
    rows = tensor([[0, 1, 0, 0, np.log(1e-4), 0.5]])
    friction = Resistors(rest, H, rows, 0 * rows, tensor([[0], [-1]]))
    model = ph.PortHamiltonian(3, 1, H=H, J=[[0, 1, 0], [-1, 0, 1], [0, -1, 0]], R=friction, G=[0, 0, 1])
    run = experiment(model, x0=(0.5, 1, 0))
    assert error(ph.estimate(model, ph.Trajectory(t=run.t, u=run.u, x=noisy(run.x[:, :1]))).x, run.x) < 0.01


@pytest.mark.parametrize("steps", [1, 7])
def test_a_forecast_is_a_free_run_from_an_earlier_estimate(steps):
    model = spring(delay=0.3)
    run = experiment(model, 40)
    log = ph.Trajectory(t=run.t, u=run.u, x=noisy(run.x[:, :1], 0.1))
    observer, t, u = ph.Observer(model), run.t.numpy(), run.u.numpy()[:, 0]
    start = [observer.update(t[i], x=log.x[i], u=u[i]) for i in range(21)][-1]
    u = u + observer.disturbance.item()

    def law(time, x):
        return [x[1], u[np.searchsorted(t, time - 0.3) - 1] - 2 * x[0] - x[0] ** 3 - x[1] / 2]

    true = solve_ivp(law, t[[20, 20 + steps]], start, rtol=1e-9, atol=1e-11, max_step=0.05).y[:, -1]
    np.testing.assert_allclose(ph.predict(model, log, steps).x[20 + steps], true, atol=1e-6)


@pytest.mark.parametrize(("steps", "row"), [(0, 12), (1, 0), (5, 0), (5, 12), (50, 0)])
def test_a_forecast_never_sees_a_later_reading(steps, row):
    model = spring(sensor=[0, 1])
    run = experiment(model, 30)
    x, z = noisy(run.x[:, :1]), noisy(run.z)
    before = ph.predict(model, ph.Trajectory(t=run.t, u=run.u, x=x, z=z), steps)
    x[row:] += 0.3
    z[row:] *= 2
    after = ph.predict(model, ph.Trajectory(t=run.t, u=run.u, x=x, z=z), steps)
    same = (before.x == after.x).all(1) & (before.z == after.z).all(1)
    assert same.tolist() == [i < row + steps for i in range(30)]


@pytest.mark.parametrize(("hold", "delay"), [("zero", 0), ("zero", 4.1), ("linear", 0.33)])
def test_a_live_loop_gives_what_a_log_does(hold, delay):
    model = spring(delay=delay, sensor=[[1, 0, 0.2]])
    model.hold = hold
    run = experiment(model, uneven=True)
    log, observer = ph.Trajectory(t=run.t, u=run.u, z=noisy(run.z)), ph.Observer(model)
    live = torch.stack([observer.update(t, u=u, z=z) for t, u, z in zip(log.t, log.u, log.z, strict=True)])
    torch.testing.assert_close(live, ph.estimate(model, log).x, atol=1e-4, rtol=0)
    assert (live - run.x)[50:, 1].std() < observer.covariance[1, 1].sqrt() < 0.01 * run.x[:, 1].std()


def test_a_command_can_be_sent_after_the_estimate():
    model = linear(delay=0.3)
    run = experiment(model)
    run = ph.simulate(model, run.x[0], np.r_[4, run.t], np.r_[0, run.u[:, 0]])[1:]
    observer = ph.Observer(model, x0=run.x[0])
    for t, u, x in zip(run.t, run.u, run.x, strict=True):
        torch.testing.assert_close(observer.update(t), x, atol=1e-5, rtol=0)
        observer.send(u)


@pytest.mark.parametrize("traced", [True, False])
def test_a_part_of_the_users_own_gives_the_same_estimates(traced):
    def H(x):
        sign = 1 if traced or not x.isnan().any() else -1
        return sign * (x[:, 0] ** 2 + x[:, 0] ** 4 / 4 + x[:, 1] ** 2 / 2)

    own = linear(H=H, delay=0.13, sensor=[[1, 0, 1]])
    assert isinstance(kalman(own).dynamics, TorchDynamics) != traced
    model = spring(delay=0.13, sensor=[[1, 0, 1]])
    own.hold = model.hold = "cubic"
    run = experiment(model, 10, step=0.1, uneven=True)
    log = ph.Trajectory(t=run.t, u=run.u, z=noisy(run.z))
    torch.testing.assert_close(ph.predict(own, log, 2).x, ph.predict(model, log, 2).x, atol=2e-3, rtol=0)


def test_a_model_without_inputs_in_single_precision():
    model = ph.PortHamiltonian(2, H=Q, J=J, R=0.1 * R).float()
    run = ph.simulate(model, [1.0, 0], np.arange(100) / 5)
    found = ph.predict(model, ph.Trajectory(t=run.t, x=run.x[:, 0]), 3)
    assert found.x.dtype == torch.float32 and found.u is None and error(found.x, run.x) < 1e-3
    assert ph.Observer(model).update(0.0, x=1.0).tolist() == [1, 0]
    assert len(ph.predict(model, run[:1])) == 1


LOG = {"t": [0, 1], "u": [0, 0], "x": [0, 1]}


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        ({"u": None}, {}, "lacks the input"),
        ({"u": [np.nan] * 2}, {}, "'u1' is missing in every row"),
        ({"x": np.zeros((2, 3))}, {}, "has 3 states, but the model has 2"),
        ({"z": [0, 1]}, {}, "has 1 sensors, but the model has 0"),
        ({"x": np.zeros((3, 2, 1)), "u": np.zeros((3, 2, 1))}, {}, "one run at a time"),
        ({}, {"noise": {"q": 1}}, "noise names 'q'"),
        ({}, {"process_noise": -1}, "process_noise must hold"),
        ({}, {"x0": [1]}, "x0 must be 2 finite"),
        ({}, {"angles": [2]}, "angles has 2"),
        ({}, {"steps": 1.5}, "steps must be a whole number"),
    ],
)
def test_bad_input_is_explained(log, options, message):
    with pytest.raises(ValueError, match=message):
        ph.predict(linear(), ph.Trajectory(**LOG | log), **options)


def test_a_bad_row_is_refused_and_changes_nothing():
    observer, untouched = ph.Observer(linear()), ph.Observer(linear())
    with pytest.raises(ValueError, match="Call update first"):
        observer.send(1.0)
    for each in (observer, untouched):
        each.update(1.0, x=0.5)
    rows = {"after the last": {"t": 1.0}, "u has 2 values": {"u": [1, 2]}, "x is infinite": {"x": np.inf}}
    for message, row in rows.items():
        with pytest.raises(ValueError, match=message):
            observer.update(**{"t": 2.0} | row)
    assert observer.update(2.0, x=0.1).equal(untouched.update(2.0, x=0.1))


def test_an_estimate_that_diverges_raises():
    with pytest.raises(ph.SimulationError, match="observer cannot go on"):
        ph.estimate(spring(), ph.Trajectory(t=[0, 1], u=[0, 0], x=[1e200, 0]))
