import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from benchmarks.baselines import true_equations
from benchmarks.baselines.linear import fit_linear
from benchmarks.simulated import FAMILIES, rig
from benchmarks.simulated.plant import Plant, signal_sensors


def test_a_fractional_delay_is_integrated_as_scipy_does_it():
    family, step, delay = FAMILIES["hardening_spring"], 0.3, 1.4
    plant = Plant(family, np.array([1.0, 0.5, 0.2, 1.0]), step, *signal_sensors(family), delay, substeps=8)
    u = np.random.default_rng(0).uniform(-1, 1, (12, 1))

    def field(t, x):
        return [x[1], u[max(int(np.floor(t / step - delay)), 0), 0] - x[0] - 0.5 * x[0] ** 3 - 0.2 * x[1]]

    t = step * np.arange(len(u))
    exact = solve_ivp(field, t[[0, -1]], [0.5, 0], t_eval=t, rtol=1e-10, atol=1e-11).y.T
    np.testing.assert_allclose(plant.run([0.5, 0], u).x, exact, atol=1e-6)


def test_a_seed_always_gives_the_same_rig_with_two_different_logs():
    first, again = rig(0), rig(0)
    np.testing.assert_array_equal(first.train.z, again.train.z)
    np.testing.assert_array_equal(first.test.z, again.test.z)
    assert not np.allclose(first.train.u, first.test.u)


@pytest.mark.parametrize("seed", [0, 16, 32])
def test_the_true_equations_reach_the_noise_floor(seed):
    drawn = rig(seed)
    assert drawn.score(true_equations.predict(drawn)) == pytest.approx(drawn.floor, rel=0.2)


def test_the_linear_baseline_recovers_a_delayed_filter_with_an_offset():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((900, 1))
    clean = 40 + lfilter([0, 0, 0, 0, 0.3, 0.1], [1, -1.5, 0.7], u, axis=0)
    z = clean + 0.02 * rng.standard_normal(clean.shape)
    model = fit_linear(u[:600], z[:600], orders=range(1, 5))
    assert model.order == 2
    assert (model.predict(u[600:], z[600:650]) - clean[600:])[50:].std() < 0.01
