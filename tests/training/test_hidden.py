"""Training on logs with hidden states, sensors and delays."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torch import nn

import torchph as ph
from torchph.training import PortHamiltonianDataModule as Data
from torchph.training import PortHamiltonianModule as Module
from torchph.training import extend

STEP, DELAY, CUBIC = 0.2, 0.3, 0.5


def rig(cubic, rows=400):
    """A mass on a spring, driven late, whose sensor reads twice the position and a tenth of the force."""
    u = np.repeat(np.random.default_rng(0).uniform(-1.5, 1.5, rows // 5), 5)
    # On half steps, the delay is three of them.
    arrived, x = np.r_[[u[0]] * 3, np.repeat(u, 2)], [np.array([0.5, 0.0])]
    for v in arrived[: 2 * rows - 2]:

        def field(_, s, v=v):
            return [s[1], v - 2 * s[0] - cubic * s[0] ** 3 - 0.4 * s[1]]

        x.append(solve_ivp(field, (0, STEP / 2), x[-1], rtol=1e-9, atol=1e-11).y[:, -1])
    z = 2 * np.array(x)[::2, 0] + 0.1 * arrived[: 2 * rows : 2]
    return ph.Trajectory(t=STEP * np.arange(rows), u=u, z=z, names=ph.Names(sensors="gauge"))


@pytest.fixture(scope="module")
def stiffening():
    return rig(CUBIC)


def linear(**other):
    parts = {"H": [[2, 0], [0, 1]], "J": [[0, 1], [-1, 0]], "R": [[0, 0], [0, 0.4]], "G": [0, 1]} | other
    model = ph.PortHamiltonian(2, 1, **parts, sensor=[2, 0, 0.1], delay=DELAY)
    model.n_hidden = 2
    return model


class Quartic(nn.Module):
    def __init__(self):
        super().__init__()
        self.size = nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return self.size * x[:, 0] ** 4 / 4


class Bilinear(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(2, 1))

    def forward(self, x, v):
        return x @ self.weight * v


def val_loss(trainer, model, data):
    return trainer().validate(Module(model, loss="rollout"), data, verbose=False)[0]["val_loss"]


def test_the_true_model_has_no_loss_despite_missing_readings_and_a_gap(trainer):
    log = rig(0.0, 200)
    log.z[::7] = torch.nan
    kept = [*range(60), *range(80, 200)]
    data = Data(ph.Trajectory(t=log.t[kept], u=log.u[kept], z=log.z[kept]), validation=0.8)
    assert val_loss(trainer, linear(), data) < 1e-8
    assert val_loss(trainer, linear(H=[[2.5, 0], [0, 1]]), data) > 1e-4


def test_a_module_that_is_added_finds_the_true_spring(trainer, stiffening):
    model = extend(linear(), H=Quartic(), states=[[-1, 0], [0, 1], [1, 0]])
    module = Module(model, loss="rollout", start="current", learning_rate=0.1)
    trainer(max_steps=60).fit(module, Data(stiffening, batch_size=64, window=8, validation=0.2))
    assert module.model.effort([1.0, 0.0])[0].item() == pytest.approx(2 + CUBIC, abs=0.05)
    assert module.refinement[1] < module.refinement[0] / 100
    assert (module.model.names.sensors, module.model.delay.item()) == (("gauge",), DELAY)


def test_a_model_of_kernels_learns_its_hidden_state_from_nothing(trainer, stiffening):
    k = ph.kernels.Gaussian(3.0)
    model = linear(H=k, J=k, R=k, G=k, features=ph.features.RandomFourier(16))
    trainer(max_steps=40).fit(
        Module(model, loss="rollout"), Data(stiffening[:320], batch_size=32, window=8, validation=0)
    )
    later = stiffening[320:]
    with torch.no_grad():
        run = ph.simulate(model, ph.initial_state(model, later[:20]), later.t, later.u)
    assert (run.z - later.z)[20:].std() < 0.1 * later.z.std()


def test_a_sensor_is_learned_beside_measured_states(trainer, log):
    sensor = Bilinear()
    known = {"J": [[0, 1], [-1, 0]], "R": [[0, 0], [0, 0.3]], "G": [0, 1]}
    model = ph.PortHamiltonian(2, 1, H=[[2, 0], [0, 1]], **known, sensor=sensor)
    read = ph.Trajectory(t=log.t, x=log.x, u=log.u, z=0.5 * log.x[:, :1] * log.u)
    module = Module(model, loss="rollout", learning_rate=0.05)
    trainer(max_steps=60).fit(module, Data(read, window=1, validation=0))
    np.testing.assert_allclose(sensor.weight.detach().flatten(), [0.5, 0], atol=0.03)

    # Torch's own cannot be traced, and is slow. Its first steps must be those of the compiled loops.
    sensors = Bilinear(), nn.Bilinear(2, 1, 1, bias=False)
    for own in sensors:
        nn.init.zeros_(own.weight)
        model.sensor = own
        trainer(max_steps=2).fit(Module(model, loss="rollout"), Data(read, window=1, validation=0))
    compiled, in_torch = (own.weight.detach().flatten() for own in sensors)
    assert compiled[0] > 0 and torch.allclose(compiled, in_torch, rtol=1e-3)


def test_a_refinement_that_only_harms_returns_the_model_it_began_with(trainer, stiffening):
    model = extend(linear(), H=ph.kernels.Gaussian(1.0), G=ph.kernels.Gaussian(1.0))
    x, module = torch.ones(1, 2).double(), Module(model, loss="rollout", start="current", learning_rate=1.0)
    trainer(max_steps=2).fit(module, Data(stiffening, window=4, batch_size=8))
    assert module.refinement[0] == module.refinement[1]
    assert torch.equal(model(x, [1.0]), linear()(x, [1.0]))


@pytest.mark.parametrize(("k", "b"), [(200, 0.4), (5e3, 1e4)])
def test_a_true_model_that_is_fast_or_stiff_for_its_log_has_no_loss(trainer, k, b):
    half = expm(STEP / 2 * np.array([[0, 1, 0], [-k, -b, 1], [0, 0, 0]]))[:2]
    u, x = np.sin(np.arange(100.0)), [np.zeros(2)]
    arrived = np.r_[[u[0]] * 3, np.repeat(u, 2)]
    for v in arrived[:198]:
        x.append(half @ [*x[-1], v])
    log = ph.Trajectory(t=STEP * np.arange(100), u=u, z=2 * np.array(x)[::2, 0] + 0.1 * arrived[:200:2])
    assert val_loss(trainer, linear(H=np.diag([k, 1]), R=np.diag([0, b])), Data(log, validation=0.5)) < 1e-7


def test_what_cannot_be_trained_is_named(trainer, stiffening):
    measured, fresh = linear(), linear(H=ph.kernels.Gaussian(), features=ph.features.RandomFourier(4))
    measured.n_hidden = 0
    twice = ph.Trajectory(t=stiffening.t, u=stiffening.u, z=stiffening.z.repeat(1, 2))
    for model, data, message in [
        (measured, Data(stiffening), "set model.n_hidden"),
        (linear(), Data(twice), "2 sensors, but the model has 1"),
        (linear(), Data(stiffening, window=2), "Use a longer window"),
        (fresh, Data(stiffening[:30]), "too short to give 2 states"),
    ]:
        with pytest.raises(ValueError, match=message):
            trainer(max_steps=1).fit(Module(model, loss="rollout"), data)
