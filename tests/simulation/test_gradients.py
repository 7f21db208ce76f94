import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch import nn

import torchph as ph
from benchmarks.blocks import kernel_model, oscillator, pendulum, stiff_pendulum
from benchmarks.simulation import WAYS, gradients_check
from torchph.kernels import Gaussian, Matern
from torchph.simulation.in_torch import TorchEngine


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("options", WAYS, ids=str)
def test_gradcheck_in_parameters_inputs_and_first_state(options):
    assert gradients_check(options, fast=True)


@pytest.mark.parametrize("method", [None, "radau in torch", "dopri5", "adjoint"], indirect=True)
def test_gradient_of_a_run_at_rest_is_the_step_response(method):
    """No state moves, so only the gradient can ask for short steps."""
    x0, u = leaf([0.0, 0.0]), leaf([0.0, 0.0])
    options = {"adjoint": True} if method == "adjoint" else {"method": method}
    ph.simulate(oscillator(1.0, 0.0), x0, [0, 9], u, **options).x[-1, 0].backward()
    np.testing.assert_allclose(x0.grad, [np.cos(9), np.sin(9)], atol=1e-5)
    np.testing.assert_allclose(u.grad, [1 - np.cos(9), 0], atol=1e-5)


@pytest.mark.parametrize("options", [{"method": "radau"}, {}, {"adjoint": True}], ids=str)
@pytest.mark.parametrize("sampled", [False, True])
def test_a_tensor_shared_by_the_field_and_the_input_is_counted_once(options, sampled):
    source = leaf(0.6)
    rate = 2 * source
    u = source * torch.ones(3) if sampled else lambda t: source
    ph.simulate(lambda x, u: u - rate * x, [0.0], [0, 0.4, 1], u, **options).x[-1, 0].backward()
    # x(1) = (1 − exp(−2 s)) / 2
    assert source.grad.item() == pytest.approx(np.exp(-1.2), rel=1e-5)


@pytest.mark.parametrize("method", [None, "radau", "discrete_gradient"])
def test_there_are_second_derivatives(method):
    def end(x0):
        return ph.simulate(pendulum(), x0, [0, 0.4, 0.8], method=method).x[-1]

    assert torch.autograd.gradgradcheck(end, leaf([1.0, 0.5]))


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_torch_func_differentiates_a_run(transform):
    flow = transform(lambda x0: ph.simulate(oscillator(1.0, 0.0), x0, [0, 1, 2]).x[-1])
    turn = [[np.cos(2), np.sin(2)], [-np.sin(2), np.cos(2)]]
    np.testing.assert_allclose(flow(torch.ones(2, dtype=torch.float64)), turn, atol=1e-7)


def of_kernels(features, rng):
    kernel = Gaussian([1.2, 2.0]) + 0.3 * Matern(dims=1)
    return ph.PortHamiltonian(
        2, 1, H=kernel, J=kernel, R=kernel, G=kernel, features=features, seed=int(rng.integers(99))
    )


def of_modules(rng):
    torch.manual_seed(int(rng.integers(99)))
    energy = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1)).double()
    friction, gain = leaf(0.4), leaf([1.0, 0.5])
    model = ph.PortHamiltonian(
        2,
        1,
        H=energy,
        J=[[0, 1], [-1, 0]],
        R=lambda x: torch.diag_embed(friction * x.square()),
        G=nn.Parameter(leaf([0.3, 1.0])),
        sensor=lambda x, v: x.sin() @ gain + v[:, 0],
    )
    model.closure = [friction, gain]
    return model


MODELS = {
    "fourier": lambda rng: of_kernels(ph.features.RandomFourier(12), rng),
    "exact": lambda rng: of_kernels(ph.features.Exact(rng.normal(size=(40, 2))), rng),
    "nystrom": lambda rng: of_kernels(ph.features.Nystrom(rng.normal(size=(40, 2)), 6), rng),
    "modules": of_modules,
    "network": lambda rng: ph.feedback(kernel_model(seed=int(rng.integers(99))), pendulum()),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MODELS)
def test_compiled_gradients_agree_with_torch_and_with_differences(name, seed, monkeypatch):
    rng = np.random.default_rng([seed, len(name)])
    model, runs = MODELS[name](rng), (2, 11)[seed]
    model.delay, hold = rng.uniform(0, 0.3), rng.choice(["zero", "linear", "cubic"])
    t = rng.uniform(0.05, 0.2, (runs, 5) if rng.random() < 0.5 else 5).cumsum(-1)
    x0, u, before = (leaf(rng.normal(size=shape) / 2) for shape in [(runs, model.n_states), (runs, 5, 1), 1])
    controller = nn.Linear(model.n_states, 1).double() if rng.random() < 0.5 else None
    model.delay = 0.0 if controller else model.delay
    leaves = [x0, u, before, *model.parameters(), *getattr(model, "closure", ())]
    leaves += controller.parameters() if controller else []

    def loss(**options):
        run = ph.simulate(model, x0, t, u, u_before=before, hold=hold, controller=controller, **options)
        return sum(signal.sin().sum() for signal in (run.x, run.y, run.z, run.u) if signal is not None)

    def gradient(**options):
        found = torch.autograd.grad(loss(**options), leaves, materialize_grads=True)
        return torch.cat([own.flatten() for own in found])

    theirs = gradient(method="dopri5", rtol=1e-9)
    monkeypatch.delattr(TorchEngine, "run")
    ours = gradient()
    torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-6 * float(theirs.abs().max()))
    way, values = [torch.tensor(rng.normal(size=own.shape)) for own in leaves], []
    for shift in (1e-5, -2e-5):
        for own, along in zip(leaves, way, strict=True):
            own.data += shift * along
        values.append(loss(rtol=1e-11).item())
    slope = ours @ torch.cat([own.flatten() for own in way])
    assert (values[0] - values[1]) / 2e-5 == pytest.approx(slope.item(), rel=1e-4)


def test_float32_gradients_are_those_of_float64():
    found = []
    for model in (kernel_model(), kernel_model().float()):
        ph.simulate(model, [0.3, 0.1], np.arange(20) / 8, np.cos(np.arange(20))).y.square().sum().backward()
        found.append(torch.cat([own.grad.flatten() for own in model.parameters()]))
    assert found[1].dtype == torch.float32
    torch.testing.assert_close(
        found[1].double(), found[0], rtol=1e-3, atol=1e-4 * float(found[0].abs().max())
    )


@pytest.mark.parametrize("ratio", [30.0, 1e3, 1e8])
@pytest.mark.parametrize("runs", [1, 9])
def test_a_stiff_model_at_rest_has_the_transition_of_its_linearisation(ratio, runs):
    x0, scale = leaf(np.zeros((runs, 3))), np.array([1, 1, ratio])
    end = ph.simulate(stiff_pendulum(ratio), x0, [0, 0.1, 0.3]).x[0, -1]
    found = np.array([torch.autograd.grad(own, x0, retain_graph=True)[0][0] for own in end])
    wanted = expm(0.3 * np.array([[0, 1, 0], [-2, 0, -1], [0, ratio, -ratio]]))
    np.testing.assert_allclose(found * scale[:, None] / scale, wanted, atol=1e-6)


def test_a_stiff_run_has_the_gradient_of_its_slow_motion():
    found = []
    for model in (stiff_pendulum(1e8), pendulum(1.0)):
        u = leaf(np.cos(np.arange(30.0)))
        ph.simulate(model, [2, 0, 0][: model.n_states], np.arange(30) / 5, u).x[
            :, :2
        ].square().sum().backward()
        found.append(u.grad)
    torch.testing.assert_close(*found, atol=1e-5, rtol=0)


def test_second_derivatives_reach_weights_that_were_lent_and_shared():
    model, found = kernel_model(), []

    class Rollout(nn.Module):
        def __init__(self, method):
            super().__init__()
            self.model, self.method = model, method

        def forward(self, x0):
            return ph.simulate(self.model, x0, [0, 0.2], [1.0, 0.0], method=self.method).y.sum()

    for method in (None, "dopri5"):
        size, rollout = leaf(1.1), Rollout(method)
        weights = {name: size * own for name, own in rollout.named_parameters()}
        value = torch.func.functional_call(rollout, weights, (size * torch.ones(2),))
        (slope,) = torch.autograd.grad(value, size, create_graph=True)
        found.append(torch.stack([slope, *torch.autograd.grad(slope, size)]))
    torch.testing.assert_close(*found, rtol=1e-5, atol=0)


def test_a_batch_of_gradients_is_the_jacobian():
    def end(x0):
        return ph.simulate(oscillator(1.0, 0.0), x0, [0, 2]).x[-1]

    found = torch.autograd.functional.jacobian(end, torch.ones(2, dtype=torch.float64), vectorize=True)
    np.testing.assert_allclose(found, expm([[0, 2], [-2, 0]]), atol=1e-6)


def test_the_gradient_is_that_of_the_run_whatever_changes_afterwards():
    found = []
    for spoiled in (False, True):
        model, u = kernel_model(), torch.ones(3, dtype=torch.float64)
        x = ph.simulate(model, [0.3, 0.1], [0, 0.2, 0.5], u).x
        loss = x.sum()
        for tensor in (u, x.detach(), *(own.data for own in model.parameters())) if spoiled else ():
            tensor.zero_()
        found.append(torch.autograd.grad(loss, model.parts["H"].weight)[0])
    assert torch.equal(*found)
