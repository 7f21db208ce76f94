"""What `fit` and Lightning do with sensors and delays."""

import numpy as np
import pytest
import torch

import torchph as ph
from torchph.fitting.region import region_of
from torchph.solvers.delayed import delayed_differences
from torchph.training.first_states import observed
from torchph.training.windows import Channels, WindowTable, rollout_residuals


@pytest.fixture(params=["fit", "lightning"])
def train(request, trainer):
    def by_lightning(model, data):
        module, served = ph.training.PortHamiltonianModule(model), ph.training.PortHamiltonianDataModule(data)
        trainer(max_steps=1).fit(module, datamodule=served)

    def by_solver(model, data):
        ph.fit(model, data, ph.solvers.GaussNewton())

    return by_solver if request.param == "fit" else by_lightning


def test_derivatives_cannot_fit_a_sensor(train, new_model, log):
    with pytest.raises(ValueError, match="sensors"):
        train(new_model(), ph.Trajectory(t=log.t, x=log.x, u=log.u, z=log.y))
    with pytest.raises(ValueError, match="sensor has weights"):
        train(new_model(sensor=torch.nn.Bilinear(2, 1, 1)), log)


def test_samples_train_a_model_and_leave_its_wiring_alone(train, new_model, samples):
    model = new_model(4, sensor=torch.nn.Bilinear(2, 1, 1).requires_grad_(False), delay=0.1)
    before = model.reading(samples.x, samples.u)
    train(model, samples[:30])
    assert torch.equal(model.reading(samples.x, samples.u), before)
    assert (model.delay.tolist(), model.names.sensors) == ([0.1], ("z1",))


DELAY = torch.tensor([0.23, 0.1], dtype=torch.float64)


def store(hold, *, jitter=0.0, G=((2.0, -1.0),)):
    """Return the model dx/dt = G u(t − DELAY), and a log of G = (2, −1) that starts in mid-run."""
    rng = np.random.default_rng(0)
    t, u = 0.1 * (np.arange(60) + jitter * rng.uniform(-1, 1, 60)), rng.normal(size=(60, 2))

    def integral(signal, end):
        edges = np.append(t[t < end], end)
        middles = (edges[1:] + edges[:-1]) / 2
        values = signal[: len(middles)] if hold == "zero" else np.interp(middles, t, signal)
        return np.diff(edges) @ values

    x = [2 * integral(u[:, 0], now - 0.23) - integral(u[:, 1], now - 0.1) for now in t[5:]]
    features = ph.features.RandomFourier(1)
    model = ph.PortHamiltonian(1, 2, H=[[1]], J=[[0]], R=[[0]], G=G, delay=DELAY, features=features)
    model.hold = hold
    return model, ph.Trajectory(t=t[5:], x=x, u=u[5:])


@pytest.mark.parametrize("jitter", [0.0, 0.3])
@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_log_gives_the_input_as_it_arrives_and_nothing_that_is_unknown(hold, jitter):
    model, log = store(hold, jitter=jitter)
    kept = [*range(30), *range(38, 55)]
    broken = ph.Trajectory(t=log.t[kept], x=log.x[kept], u=log.u[kept])
    broken.u[15, 0] = torch.nan
    for span in (1, 3):
        samples = delayed_differences([broken], DELAY, hold=hold, span=span)
        assert len(samples) >= 38 - 3 * span
        torch.testing.assert_close(samples.dx, model(samples.x, samples.u))
    table = WindowTable([broken], length=4, hold=hold, delay=DELAY)
    errors = rollout_residuals(model, table[:], Channels(1), torch.ones(1).double())
    assert len(table) >= 20 and errors.shape == (len(table), 4, 1) and errors.abs().max() < 1e-12


def test_a_delayed_model_learns_the_true_gain(train):
    model, log = store("zero", G=ph.kernels.Constant())
    train(model, log)
    np.testing.assert_allclose(model.G([0.0]).detach(), [[2, -1]], atol=0.05)
    assert torch.equal(model.delay, DELAY)


@pytest.mark.parametrize("loss", ["derivative", "rollout"])
def test_the_true_delayed_model_has_no_validation_loss(trainer, loss):
    model, log = store("linear")
    module = ph.training.PortHamiltonianModule(model, loss=loss)
    data = ph.training.PortHamiltonianDataModule(log, validation=0.3, window=4)
    assert trainer().validate(module, datamodule=data, verbose=False)[0]["val_loss"] < 1e-20


def test_a_log_shorter_than_the_delay_says_so(train, new_model, log):
    with pytest.raises(ValueError, match="delay makes the input unknown for the first 1000 of"):
        train(new_model(delay=1000), log)


class Saturating(torch.nn.Module):
    def forward(self, x, v):
        return (2 * x[..., :1]).tanh()


@torch.no_grad()
def test_guesses_of_hidden_states_are_not_thrown_off_by_a_sensor_that_begins_near_its_limit():
    parts = {"J": [[0, 1], [-1, 0]], "R": [[0, 0], [0, 0.2]], "G": [[0], [1]]}
    model = ph.PortHamiltonian(2, 1, H=lambda x: x.square().sum(-1) / 2, **parts, sensor=Saturating())
    t = 0.05 * torch.arange(150, dtype=torch.float64)
    run = ph.simulate(model, [1.2, 0.0], t, t.sin() / 5)
    model.region = region_of(run.x, run.x.mean(0), [])
    guess = observed(model, "zero")(ph.Trajectory(t=t, u=run.u, z=run.z)[:50])
    assert (guess - run.x[:50])[8:].abs().max() < 0.05
