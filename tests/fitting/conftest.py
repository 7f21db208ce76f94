import warnings

import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.textbook import MOTOR


@pytest.fixture(scope="session")
def motor():
    """A DC motor's equations, fitted to a log with 1% noise. Tests must leave it as it is."""
    model = MOTOR.model(MOTOR.guesses(0))
    ph.fit(model, MOTOR.log(0))
    return model


@pytest.fixture(scope="session")
def logged():
    @torch.no_grad()
    def log(model, seed, noise=0.01, rows=500):
        """Return a model's response from rest to random steps, as its sensors or else its states."""
        rng, t = np.random.default_rng(seed), 0.05 * np.arange(rows)
        u = rng.uniform(-1, 1, (rows, model.n_inputs)).repeat(12, 0)[:rows]
        with warnings.catch_warnings(action="ignore", category=ph.DataWarning):
            run = ph.simulate(model, np.zeros(model.n_states), t, u)
        clean = (run.z if model.n_sensors else run.x).numpy()
        readings = clean + noise * clean.std(0) * rng.normal(size=clean.shape)
        group, names = ("sensors", model.names.sensors) if model.n_sensors else ("states", model.names.states)
        names = ph.Names(inputs=model.names.inputs, **{group: names})
        return ph.Trajectory(t=t, u=u, **{"z" if model.n_sensors else "x": readings}, names=names)

    return log


@pytest.fixture(scope="session")
def miss(logged):
    def error(model, true):
        """Return the RMS error of a run under fresh commands, over the spread of the true readings."""
        own, right = (logged(each, 99, noise=0.0) for each in (model, true))
        own, right = (each.z if true.n_sensors else each.x for each in (own, right))
        return float(((own - right) / right.std(0)).square().mean().sqrt())

    return error


@pytest.fixture(scope="session")
def spring():
    def build(*, H="0", R="0", constants=None, **more):
        """Return a mass on a spring, with any further terms of H and of its loss."""
        return ph.from_equations(
            states=["q", "p"],
            inputs=["force"],
            H=f"p**2/(2*m) + k*q**2/2 + {H}",
            J=[[0, 1], [-1, 0]],
            R=[0, f"b + {R}"],
            G=[0, 1],
            constants={"m": 0.5, "k": 2.0, "b": 0.4} | (constants or {}),
            **more,
        )

    return build


@pytest.fixture(scope="session")
def identified(spring):
    """A hardening spring, identified from noisy samples. Tests must leave it as it is."""
    true, generator = spring(H="q**4"), torch.Generator().manual_seed(0)
    x, u = (2 * torch.rand(200, 3, dtype=torch.float64, generator=generator) - 1).split([2, 1], 1)
    with torch.no_grad():
        dx, y = (
            own + 0.005 * torch.randn(own.shape, generator=generator) for own in (true(x, u), true.output(x))
        )
    return ph.identify(ph.Samples(x=x, dx=dx, u=u, y=y, names=true.names))
