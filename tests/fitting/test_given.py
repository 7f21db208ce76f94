import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

import torchph as ph
from benchmarks.textbook import MOTOR, PENDULUM, RIGS

CANONICAL = {"J": [[0, 1], [-1, 0]], "G": [0, 1]}


def deviations(model, true):
    return [abs(own.value - true[name]) / own.std for name, own in model.summary.constants.items()]


@pytest.mark.parametrize("name", RIGS)
def test_constants_three_times_off_reach_the_minimum_that_scipy_finds(name):
    rig = RIGS[name]
    model, log = rig.model(rig.guesses(1)), rig.log(1)
    assert ph.fit(model, log).converged and max(deviations(model, rig.true)) < 3.5
    for key, value in zip(rig.true, rig.scipy_fit(rig.true, log), strict=True):
        assert model.constants[key] == pytest.approx(value, abs=0.3 * model.summary.constants[key].std)


def test_the_held_out_error_of_a_true_model_is_its_noise(motor):
    noise = 0.01 * MOTOR.log(0, noise=0.0).z.std(0)
    assert list(motor.summary.validation["model"].values()) == pytest.approx(noise.tolist(), rel=0.1)


def test_coloured_noise_widens_the_error_bars():
    white, coloured = (PENDULUM.model(PENDULUM.true) for _ in range(2))
    ph.fit(white, PENDULUM.log(0))
    ph.fit(coloured, PENDULUM.log(0, memory=0.9))
    assert max(deviations(coloured, PENDULUM.true)) < 3.5 and coloured.summary.drifts[0].place == "reading"
    assert 2 < coloured.summary.constants["b"].std / white.summary.constants["b"].std < 4.5


def test_constants_that_the_log_cannot_separate_get_no_error_bar(spring, logged):
    model = spring(R="c", constants={"c": 0.1})
    with pytest.warns(ph.DataWarning, match="cannot separate b and c"):
        ph.fit(model, logged(spring(), 0))
    assert [name for name, own in model.summary.constants.items() if own.std == math.inf] == ["b", "c"]
    assert model.constants["b"] + model.constants["c"] == pytest.approx(0.4, rel=0.01)


def test_a_guessed_delay_is_fitted(spring, logged):
    model = spring(delay=0.05)
    ph.fit(model, logged(spring(delay=0.13), 0))
    assert float(model.delay) == pytest.approx(0.13, abs=4 * model.summary.delay_std["force"])
    assert model.summary.delay_std["force"] < 0.002


def test_an_unstable_rig_is_fitted_from_a_log_under_feedback():
    upright = PENDULUM.equations | {"H": "momentum**2 / (2*inertia) + k*cos(angle)"}
    true, model = (
        ph.from_equations(**upright, constants=own) for own in (PENDULUM.true, PENDULUM.guesses(1))
    )
    rng, x, rows = np.random.default_rng(0), torch.zeros(2, dtype=torch.float64), []
    for goal in rng.uniform(-0.3, 0.3, 15).repeat(20):
        rows.append([float(5 * (goal - x[0]) - 3 * x[1]), float(x[0]) + 0.002 * rng.normal()])
        x = ph.step(true, x, rows[-1][:1], 0.05).detach()
    u, z = np.transpose(rows)
    ph.fit(model, ph.Trajectory(t=0.05 * np.arange(300), u=u, z=z))
    assert max(deviations(model, PENDULUM.true)) < 3.5 and "Kalman" in str(model.summary)
    assert model.constants["k"] == pytest.approx(1.8, rel=0.02)


class Spring(nn.Module):
    def __init__(self, branches):
        super().__init__()
        self.k, self.branches = nn.Parameter(torch.tensor(1.0, dtype=torch.float64)), branches

    def forward(self, x):
        k = -self.k if self.branches and self.k < 0 else self.k
        return k * x[..., 0] ** 2 / 2 + x[..., 1] ** 2


@pytest.mark.parametrize("branches", [False, True])
def test_a_modules_parameters_go_by_their_names(spring, logged, branches):
    model = ph.PortHamiltonian(2, 1, H=(H := Spring(branches)), R=[[0, 0], [0, 0.4]], **CANONICAL)
    ph.fit(model, logged(spring(), 0, rows=14))
    assert H.k.item() == model.summary.constants["k"].value == pytest.approx(2, rel=0.02)


def test_fourier_features_learn_a_hidden_state(spring, logged, miss):
    true, kernel = spring(H="q**4", measured=["q"]), ph.kernels.Gaussian(1.5)
    features = ph.features.RandomFourier(24)
    model = ph.PortHamiltonian(2, 1, H=kernel, R=ph.kernels.Constant(), features=features, **CANONICAL)
    log, test = logged(true, 0), logged(true, 1, noise=0.0)
    ph.fit(model, ph.Trajectory(t=log.t, x=log.x[:, :1], u=log.u))
    run = ph.simulate(
        model, ph.initial_state(model, ph.Trajectory(t=test.t, x=test.x[:, :1], u=test.u)), test.t, test.u
    )
    assert (run.x - test.x)[:, 0].std() < 0.02 * test.x[:, 0].std() and model.n_hidden == 1


@pytest.mark.parametrize("solver", [None, ph.solvers.GaussNewton(max_iterations=20)])
@pytest.mark.filterwarnings("ignore:The minimum of the paper's objective")
def test_a_refit_never_hands_back_a_model_that_runs_worse(identified, spring, logged, solver):
    model, log = copy.deepcopy(identified), logged(spring(H="q**4"), 1, noise=0.03)
    ph.fit(model, log, solver)
    assert ph.fitting.run_error(model, log) < 1.01 * ph.fitting.run_error(identified, log)


def test_a_network_of_identified_blocks_follows_a_change_and_a_frozen_block_stays(
    identified, spring, logged, miss
):
    def joined(left, right):
        return ph.interconnect({"left": left, "right": right}, [[0, -1], [1, 0]])

    left, right = copy.deepcopy(identified).requires_grad_(False), copy.deepcopy(identified)
    network, true = joined(left, right), joined(spring(H="q**4"), spring(H="q**4", constants={"b": 0.8}))
    assert miss(network, true) > 0.1
    ph.fit(network, logged(true, 0))
    assert miss(network, true) < 0.01 and all(map(torch.equal, left.parameters(), identified.parameters()))
    assert left.summary is not None and right.summary is None and right.posterior is None


def test_an_interrupted_fit_changes_nothing(motor):
    def interrupt(text, done):
        if done > 0.9:
            raise KeyboardInterrupt

    model = copy.deepcopy(motor)
    with pytest.raises(KeyboardInterrupt):
        ph.fit(model, MOTOR.log(1, r=2.0), progress=interrupt)
    assert dict(model.constants) == dict(motor.constants) and model.summary == motor.summary


def test_equations_that_miss_the_log_say_so(spring, logged):
    with pytest.warns(ph.DataWarning, match="lacks some physics"):
        ph.fit(spring(), logged(spring(H="4*q**4"), 0, rows=200))
