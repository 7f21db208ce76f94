import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchph as ph
from benchmarks.blocks import CANONICAL, kernel_model, oscillator, pendulum, stiff_pendulum


def run(model, x0, t, u=None, **options):
    with torch.no_grad():
        return ph.simulate(model, x0, t, u, method="discrete_gradient", **options)


def lossless(energy):
    return ph.PortHamiltonian(2, H=energy, J=CANONICAL, R=np.zeros((2, 2)))


MODELS = {
    "pendulum": pendulum(0.0),
    "quartic": lossless(lambda x: x[:, 0] ** 4 + x[:, 1] ** 2 / 2),
    "contact": lossless(lambda x: 20 * (x[:, 0].abs() - 2).clamp_min(0) ** 2 + x[:, 1] ** 2 / 2),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("step", "rows"), [(0.4, 30), (3.0, 12), (100.0, 4)])
def test_a_lossless_model_keeps_its_energy_at_any_step(name, step, rows):
    x = run(MODELS[name], [2.5, 0.3], step * np.arange(rows)).x
    energy = MODELS[name].energy(x)
    np.testing.assert_allclose(energy, energy[0].item(), rtol=1e-12)
    assert (x[1:] - x[:-1]).abs().amax(-1).min() > 1e-3


@pytest.mark.parametrize("seed", range(1, 3))
def test_the_energy_balance_is_exact_for_any_model(seed):
    model, rng = kernel_model(3, 2, seed=seed), np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.01, 2, 15))
    result = run(model, rng.normal(size=(2, 3)), t, rng.normal(size=(15, 2)), hold="cubic")[3:]
    energy = model.energy(result.x).detach()
    torch.testing.assert_close(
        energy - energy[:, :1], result.supplied - result.dissipated, rtol=0, atol=1e-12
    )
    assert (result.dissipated.diff() >= 0).all() and result.supplied.abs().max() > 0.01


def test_the_energy_supplied_is_force_times_distance():
    u = np.random.default_rng(0).normal(size=20)
    result = run(pendulum(), [0, 0], 0.5 * np.arange(20), u)
    np.testing.assert_allclose(result.supplied.diff(), u[:-1] * result.x[:, 0].diff().numpy(), atol=1e-13)


@pytest.mark.parametrize("step", [0.3, 2.0, 30.0])
def test_energy_never_rises_all_the_way_to_rest(step):
    model = pendulum(0.8)
    energy = model.energy(run(model, [3.0, 0.5], step * np.arange(200)).x)
    assert energy.diff().max() <= 1e-15 and energy[-1] < 0.01 * energy[0]


def test_it_is_second_order_with_an_input():
    def field(t, x):
        return [x[1], -2 * np.sin(x[0]) - 0.3 * x[1] + np.sin(t)]

    exact = solve_ivp(field, (0, 4), [1, 0], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    errors = [
        np.abs(run(pendulum(), [1, 0], np.linspace(0, 4, steps + 1), torch.sin).x[-1].numpy() - exact).max()
        for steps in (40, 80, 160)
    ]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.05)


def test_a_linear_model_gets_the_midpoint_rule():
    A = 2.5 * np.array([[0, 1], [-3, -0.2]])
    step = np.linalg.solve(np.eye(2) - A, np.eye(2) + A)
    expected = [np.linalg.matrix_power(step, k) @ [1, 2] for k in range(9)]
    np.testing.assert_allclose(run(oscillator(3.0), [1, 2], 5 * np.arange(9)).x, expected, atol=1e-13)


def test_it_finishes_a_stiff_model_accurately():
    model, t = stiff_pendulum(1e6), np.linspace(0, 10, 501)
    x = run(model, [2, 0, 1e-6], t).x
    slow = solve_ivp(lambda t, x: [x[1], -2 * np.sin(x[0]) - x[1]], (0, 10), [2, 0], t_eval=t, rtol=1e-9).y.T
    np.testing.assert_allclose(x[:, :2], slow, atol=1e-3)
    assert model.energy(x).diff().max() <= 1e-15


def test_units_do_not_change_the_steps():
    t, units = 0.8 * np.arange(20), np.array([1e-7, 1e4])
    scaled = run(pendulum(units=tuple(units)), [2.5, 1] * units, t).x.numpy()
    np.testing.assert_allclose(scaled / units, run(pendulum(), [2.5, 1], t).x, atol=1e-10)
