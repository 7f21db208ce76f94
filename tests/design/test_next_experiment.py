import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

import torchph as ph

T = 0.1 * np.arange(120)
RATE, GAINS, NOISE = 1.0, (1.0, 0.5), 0.02


def steps(rng, low=-1.0, high=1.0, hold=10):
    return rng.uniform(low, high, (len(T) // hold, 2)).repeat(hold, 0)


def lag(u, rate=RATE, a=GAINS[0], b=GAINS[1]):
    """dx/dt = a u₁ + b u₂ − rate · x, from rest."""
    return signal.lsim(([1], [1, rate]), u @ [a, b], T, interp=False)[1]


def equations(**changes):
    given = {"states": ["x"], "inputs": ["heat", "fan"], "H": "x**2 / 2", "R": ["rate"], "G": [["a", "b"]]}
    return ph.from_equations(**{**given, "constants": {"rate": 1.3, "a": 0.8, "b": 0.6}, **changes})


@pytest.fixture(scope="module")
def first_log():
    """The fan hardly moves."""
    rng = np.random.default_rng(0)
    u = steps(rng) * [1, 0.05]
    return ph.Trajectory(t=T, x=lag(u) + NOISE * rng.normal(size=len(T)), u=u)


@pytest.fixture(scope="module")
def model(first_log):
    ph.fit(own := equations(), first_log)
    return own


@pytest.fixture(scope="module")
def design(model):
    return ph.next_experiment(model, T, (-1, 1)).numpy()


def test_a_design_leaves_less_error_than_random_steps(design, first_log, rng):
    def slopes(u):
        best = np.array([RATE, *GAINS])
        return np.stack([lag(u, *best + own) - lag(u, *best - own) for own in 1e-5 * np.eye(3)], 1) / 2e-5

    def variance_in_use(u):
        S = np.r_[slopes(first_log.u.numpy()), slopes(u)]
        return np.trace(uses.T @ uses @ np.linalg.inv(S.T @ S))

    uses = np.concatenate([slopes(steps(rng)) for _ in range(10)])
    assert design.shape == (len(T), 2)
    assert np.abs(design).max() <= 1
    assert variance_in_use(design) < 0.6 * np.median([variance_in_use(steps(rng)) for _ in range(20)])


def test_a_design_goes_where_the_finalists_disagree(model, design):
    """The alternative is the model itself, except that its fan works better while the state is near zero."""
    own, bump = copy.deepcopy(model), "b + 0.1 * max(1 - abs(x) / 0.2, 0)"
    own.alternatives = [equations(G=[["a", bump]], constants=dict(model.constants))]

    def disagreement(u):
        runs = [ph.simulate(each, [0.0], T, u).x for each in (own, *own.alternatives)]
        return (runs[0] - runs[1]).square().sum()

    assert disagreement(ph.next_experiment(own, T, (-1, 1))) > 1.5 * disagreement(design)


def test_a_saved_model_gives_the_same_design(model, design, tmp_path):
    ph.save(model, tmp_path / "model.safetensors")
    again = ph.next_experiment(ph.load(tmp_path / "model.safetensors"), T, (-1, 1))
    np.testing.assert_allclose(again, design, atol=1e-9)


def test_limits_go_by_name_and_equal_ones_hold_an_input_still(model):
    low, high = pd.Series({"fan": 0.3, "heat": 2.0}), pd.Series({"fan": 0.3, "heat": 3.0})
    heat, fan = ph.next_experiment(model, T[:40], (low, high)).T
    assert (fan == 0.3).all()
    assert 2 <= heat.min() < 2.3
    assert 2.7 < heat.max() <= 3


def test_a_design_works_through_a_sensor_and_a_delay(rng):
    u = steps(rng)
    z = 2 * lag(np.r_[u[:1].repeat(3, 0), u[:-3]]) + NOISE * rng.normal(size=len(T))
    ph.fit(own := equations(sensors={"z": "2 * x"}, delay=0.3), ph.Trajectory(t=T, u=u, z=z))
    design = ph.next_experiment(own.float(), T[:60], ([0, -2], [1, 2]))
    assert design.dtype == torch.float32
    np.testing.assert_allclose(torch.stack([design.amin(0), design.amax(0)]), [[0, -2], [1, 2]], atol=0.3)


def test_an_unstable_model_is_refused(rng):
    u = 0.1 * steps(rng)
    log = ph.Trajectory(t=T, x=lag(u, rate=-0.2) + 1e-3 * rng.normal(size=len(T)), u=u)
    ph.fit(own := equations(H="1e4 * cos(x / 100)", constants={"rate": 0.25, "a": 1.0, "b": 0.5}), log)
    with pytest.raises(ValueError, match=r"unstable: a deviation doubles every 3\.[45]"):
        ph.next_experiment(own, T, (-1, 1))
    # Too short a run to show it, but the fit has said so.
    own.summary = replace(own.summary, warnings=["It falls."], causes=["unstable"])
    with pytest.raises(ValueError, match="unstable, as its summary says"):
        ph.next_experiment(own, T[:10], (-1, 1))


@pytest.mark.parametrize(
    ("t", "limits", "message"),
    [
        (T, 1, "must be a pair"),
        (T, (1, -1), "low must be below high"),
        (T, (0, 0), "low must be below high"),
        (T, (0, np.inf), "finite"),
        (T, (0, [1, 2, 3]), "each of the 2 inputs"),
        (T[:5], (0, 1), "at least 10"),
        (T[::-1], (0, 1), "increas"),
    ],
)
def test_bad_arguments_are_named(model, t, limits, message):
    with pytest.raises(ValueError, match=message):
        ph.next_experiment(model, t, limits)


def test_a_model_needs_inputs_and_a_posterior():
    with pytest.raises(ValueError, match="no posterior"):
        ph.next_experiment(equations(), T, (0, 1))
    with pytest.raises(ValueError, match="no inputs"):
        ph.next_experiment(ph.from_equations(states=["x"], H="x**2"), T, (0, 1))
