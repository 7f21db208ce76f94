import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.blocks import kernel_model, oscillator, pendulum
from benchmarks.simulation import WAYS, gradients_check
from torchph.simulation import sweep


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("options", WAYS, ids=str)
def test_gradcheck_in_parameters_inputs_and_first_state(options):
    assert gradients_check(options, fast=True)


@pytest.mark.parametrize("options", [{"method": "radau"}, {"method": "dopri5"}, {"adjoint": True}], ids=str)
def test_gradient_of_a_run_at_rest_is_the_step_response(options):
    """No state moves, so only the gradient can ask for short steps."""
    x0, u = leaf([0.0, 0.0]), leaf([0.0, 0.0])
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


@pytest.mark.parametrize("method", ["radau", "discrete_gradient"])
def test_implicit_methods_have_second_derivatives(method):
    def end(x0):
        return ph.simulate(pendulum(), x0, [0, 0.4, 0.8], method=method).x[-1]

    assert torch.autograd.gradgradcheck(end, leaf([1.0, 0.5]))


def test_a_run_differentiated_in_blocks_agrees_with_torchdiffeq(monkeypatch):
    monkeypatch.setattr(sweep, "_NUMBERS", 1)
    model, t = kernel_model(), np.linspace(0, 4, 21)
    x0, u = leaf([0.3, -0.2]), leaf(np.sin(t))

    def gradient(method):
        loss = ph.simulate(model, x0, t, u, method=method).x.square().sum()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [x0, u, *model.parameters()])])

    torch.testing.assert_close(gradient("radau"), gradient("dopri5"), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_torch_func_differentiates_a_run(transform):
    flow = transform(lambda x0: ph.simulate(oscillator(1.0, 0.0), x0, [0, 1, 2]).x[-1])
    turn = [[np.cos(2), np.sin(2)], [-np.sin(2), np.cos(2)]]
    np.testing.assert_allclose(flow(torch.ones(2, dtype=torch.float64)), turn, atol=1e-7)
