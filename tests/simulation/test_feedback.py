"""Policies, controllers and `step`, against exact discrete-time models."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch import nn

import torchph as ph
from benchmarks.blocks import kernel_model, oscillator, pendulum
from torchph.features.terms import One
from torchph.model.learned import InputMap

A, B, STEP = np.array([[0, 1], [-1, -0.2]]), np.array([0, 1.0]), 0.25
T = STEP * np.arange(12)


def moved(x, u, time):
    return expm(time * np.block([[A, B[:, None]], [np.zeros((1, 3))]]))[:2] @ np.append(x, u)


def sampled(x, law, delay, before):
    """Return the states and the commands of the oscillator, whose sensor reads x₁ + v / 2."""
    late, part = divmod(delay, STEP)
    states, sent = [], []
    for k in range(len(T)):

        def command(row):
            return sent[row] if row >= 0 else sent[0] if before is None and sent else before or 0.0

        states.append(x)
        sent.append(law(x[0] + command(k - max(int(late) + (part > 0), 1)) / 2))
        x = moved(moved(x, command(k - int(late) - 1), part), command(k - int(late)), STEP - part)
    return np.array(states), np.array(sent)


@pytest.mark.parametrize("method", [None, "dopri5"])
@pytest.mark.parametrize(("delay", "before"), [(0, None), (0.5, 0.7), (0.6, None), (0.1, -1.0)])
def test_a_policy_with_memory_and_goals_is_sampled_held_and_delayed(delay, before, method):
    model, goals, calls = oscillator(), np.linspace(-1, 1, 9), []
    model.sensor, model.delay = [1, 0, 0.5], delay

    def integrating(goal):
        errors = []
        return lambda z: errors.append(goal - z) or errors[-1] + 0.1 * sum(errors)

    law = integrating(torch.tensor(goals)[:, None])
    policy = lambda t, x, z: calls.append(float(t)) or law(z)  # noqa: E731
    run = ph.simulate(model, np.ones((9, 2)), T + 5, policy=policy, u_before=before, method=method)
    x, u = sampled(np.ones(2), integrating(goals[7]), delay, before)
    assert calls == (T + 5).tolist()
    np.testing.assert_allclose(np.c_[run.x[7], run.u[7]], np.c_[x, u], atol=1e-6)
    again = ph.simulate(model, np.ones(2), run.t, run.u, u_before=before)
    np.testing.assert_allclose(np.dstack([again.x, again.z]), np.dstack([run.x, run.z]), atol=1e-6)


def test_gradients_pass_through_a_policy_and_its_delay():
    model = kernel_model()
    model.sensor, model.delay = [1, 0, 0.5], 0.3

    def end(gain, x0, *weights):
        return ph.simulate(model, x0, T[:4], T[:4], policy=lambda t, x, z: gain * (z + x[..., 1:])).x[
            ..., -1, :
        ]

    given = (
        torch.tensor(own, dtype=torch.float64, requires_grad=True) for own in (0.7, np.full((8, 2), 0.2))
    )
    assert torch.autograd.gradcheck(end, (*given, *model.parameters()), fast_mode=True)


def test_a_policy_may_reuse_its_tensor_and_keeps_the_accounts():
    command = torch.zeros(1, dtype=torch.float64)
    run = ph.simulate(
        pendulum(), [1, 0], T, policy=lambda t, x, z: command.add_(1), method="discrete_gradient"
    )
    energy = pendulum().energy(run.x)
    assert run.u[:, 0].tolist() == list(range(1, 13))
    torch.testing.assert_close(energy - energy[0], run.supplied - run.dissipated)


@pytest.mark.parametrize("method", [None, "radau in torch"], indirect=True)
def test_a_controller_is_delayed(method):
    """dx/dt = −x(t − 1) has a polynomial solution over each unit of time."""
    model, t = ph.PortHamiltonian(1, 1, H=[[1]], J=[[0]], R=[[0]], G=[1], delay=1.0), np.arange(4.0)
    run = ph.simulate(model, [1.0], t, controller=lambda x: -x, method=method)
    np.testing.assert_allclose(run.x[:, 0], [1, 0, -1 / 2, -1 / 6], atol=2e-3)
    torch.testing.assert_close(run.u, -run.x)
    late = ph.simulate(model, [1.0], t + 0.5 * (t > 0), controller=lambda x: -x, u_before=0, method=method)
    np.testing.assert_allclose(late.x[:3, 0], [1, 0.5, -3 / 8], atol=1e-2)


@pytest.mark.parametrize(("delay", "grows"), [(1.56, False), (1.58, True)])
def test_a_delayed_loop_loses_stability_where_the_rig_does(delay, grows):
    model = ph.PortHamiltonian(1, 1, H=[[1]], J=[[0]], R=[[0]], G=[1], delay=delay)
    x = ph.simulate(model, [1.0], np.arange(2000) / 10, controller=lambda x: -x).x.abs()
    assert (x[-200:].max() > x[200:400].max()) == grows


@pytest.mark.parametrize("u", [None, np.ones(12), lambda t: t * 0 + 1])
@pytest.mark.parametrize("method", [None, "dopri5"])
def test_what_was_commanded_before_arrives_first(u, method):
    model = oscillator()
    model.delay = 0.6
    run = ph.simulate(model, [0, 0], T, u, u_before=[[-2.0], [0.0]], method=method)
    for x, before in zip(run.x, (-2.0, 0.0), strict=True):
        np.testing.assert_allclose(
            x[-1], moved(moved([0, 0], before, 0.6), u is not None, T[-1] - 0.6), atol=1e-6
        )


@pytest.mark.parametrize("method", [None, "dopri5", "discrete_gradient"])
def test_no_input_is_a_command_of_zero(method):
    model = oscillator()
    model.input_map, model.sensor = InputMap(One(), torch.ones(1, 1, 1).double()), [0, 0, 1]
    model.input_map.weight.data += 0.5
    run = ph.simulate(model.requires_grad_(False), [0, 0], T / 10, method=method)
    np.testing.assert_allclose(run.x[-1], moved([0, 0], 0.5, T[-1] / 10), atol=1e-5)
    assert (run.z == 0.5).all() and not run.u.any()


@pytest.mark.parametrize("method", [None, "dopri5", "radau in torch", "discrete_gradient"], indirect=True)
@pytest.mark.parametrize("runs", [2, 9])
def test_each_run_may_have_its_own_times(method, runs):
    rng, model = np.random.default_rng(runs), pendulum()
    model.sensor, model.delay = [1, 0, 1], 0.25
    t, u = rng.uniform(0.1, 0.4, (runs, 5)).cumsum(1), rng.normal(size=(runs, 5, 1))
    run = ph.simulate(model, [1, 0], t, u, hold="cubic", method=method)
    one = ph.simulate(model, [1, 0], t[1], u[1], hold="cubic", method=method)
    np.testing.assert_allclose(np.c_[run.x[1], run.z[1]], np.c_[one.x, one.z], atol=1e-6)
    assert len(run) == 5 and run[1:].t.tolist() == t[:, 1:].tolist()


def test_tables_go_by_name_and_a_compiled_model_keeps_its_wiring():
    pd = pytest.importorskip("pandas")
    names = ph.Names(states=["a", "b"], inputs=["left (N)", "right (N)"])
    model = ph.PortHamiltonian(
        2, 2, H=np.eye(2), J=np.zeros((2, 2)), R=np.zeros((2, 2)), G=np.eye(2), names=names
    )
    model.sensor, model.delay = [1, 1], 0.5
    table = pd.DataFrame({"right (mN)": [1000.0, 0, 0], "spare": 9.0, "left (N)": [0.0, 2, 2]})
    run = ph.simulate(
        torch.compile(model, backend="eager"), pd.Series({"b": 10.0, "a": 0.0}), [0, 1, 2], table
    )
    np.testing.assert_allclose(np.c_[run.x, run.y, run.z][-1], [1, 11.5, 1, 11.5, 12.5], atol=1e-9)
    with pytest.raises(ValueError, match="left"):
        ph.simulate(model, [0, 0], [0, 1, 2], table[["right (mN)", "spare"]])


def test_a_step_is_the_exact_motion_of_each_run():
    rng = np.random.default_rng(0)
    x, u, dt = rng.normal(size=(10, 2)), rng.normal(size=(10, 1)), rng.uniform(0.1, 3, 10)
    wanted = np.array([moved(*own) for own in zip(x, u, dt, strict=True)])
    np.testing.assert_allclose(ph.step(oscillator(), x, u, dt), wanted, atol=1e-7)
    np.testing.assert_allclose(ph.step(oscillator(), x[0], None, 0.3), moved(x[0], 0, 0.3), atol=1e-7)
    mapped = torch.vmap(lambda *given: ph.step(MODEL, *given))(*map(torch.tensor, (x, u, dt)))
    np.testing.assert_allclose(mapped, wanted, atol=1e-7)
    with pytest.raises(ValueError, match="dt must be positive"):
        ph.step(MODEL, x, u, -dt)


MODEL = oscillator()


def test_a_step_has_jacobians_under_vmap_and_runs_an_ensemble():
    x, u = torch.randn(3, 2, dtype=torch.float64), torch.ones(1)
    found = torch.vmap(torch.func.jacrev(lambda x: ph.step(MODEL, x, u, 0.7)))(x)
    np.testing.assert_allclose(found, [expm(0.7 * A)] * 3, atol=1e-7)

    class Stepper(nn.Module):
        def __init__(self, seed):
            super().__init__()
            self.model = kernel_model(seed=seed)

        def forward(self, x):
            return ph.step(self.model, x, u, 0.2)

    members = [Stepper(seed) for seed in range(2)]
    ensemble = torch.vmap(lambda own: torch.func.functional_call(members[0], own, (x,)))
    wanted = torch.stack([member(x) for member in members])
    torch.testing.assert_close(ensemble(torch.func.stack_module_state(members)), wanted, atol=1e-6, rtol=0)


@pytest.mark.parametrize("closure", [False, True])
def test_a_loop_of_steps_compiles_with_its_gradients(closure):
    size = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    model = kernel_model()
    if closure:
        model = ph.PortHamiltonian(2, 1, H=lambda x: size * x.square().sum(1), J=A - A.T, R=np.eye(2), G=B)

    def loss(x):
        for _ in range(2):
            x = ph.step(model, x, size * x[:, :1], 0.2)
        return x.square().sum() + ph.simulate(model, x, [0, 0.1]).x.sum() if closure else x.square().sum()

    x, leaves = torch.ones(3, 2, dtype=torch.float64), [size, *model.parameters()]
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=not closure)
    torch.testing.assert_close(
        *([value, *torch.autograd.grad(value, leaves)] for value in (compiled(x), loss(x)))
    )
