"""A constant source, and inputs that enter J and R."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torchph as ph
from tests.model.rigs import BOOST, KNOWN, MOTOR, steered, trainable
from torchph.compiled import Lowered
from torchph.model import from_equations


def network(external=(0, 2, 3)):
    blocks = {"motor": from_equations(**MOTOR), "load": steered(), "boost": from_equations(**BOOST)}
    return ph.interconnect(blocks, {(0, 1): -1, (1, 0): 1}, external=external), blocks


MODELS = {
    "steered": steered,
    "trainable": trainable,
    "boost": lambda: from_equations(**BOOST),
    "network": lambda: network()[0],
    "closed": lambda: network([0])[0],
}


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]()


def points(model):
    values = torch.randn(9, model.n_states + model.n_inputs, generator=torch.Generator().manual_seed(1))
    return values.double().split([model.n_states, model.n_inputs], 1)


def test_the_structure_and_the_balance_hold_for_every_command(model):
    x, u = points(model)
    J, R, effort = model.J(x, u), model.R(x, u), model.effort(x)
    assert torch.allclose(J, -J.mT) and torch.linalg.eigvalsh(R).min() > -1e-12
    flow = (J - R) @ effort[..., None] + model.G(x) @ u[..., None] + model.source(x)
    torch.testing.assert_close(model(x, u), flow[..., 0])
    balance = (model.output(x) * u).sum(1) + model.source_power(x) - model.dissipation(x, u)
    torch.testing.assert_close((effort * model(x, u)).sum(1), balance)
    torch.testing.assert_close(model.R(x), model.R(x, 0 * u))


def test_the_compiled_form_and_the_file_agree_with_torch(model, tmp_path):
    (x, u), lowered = points(model), Lowered(model)
    compiled = lowered.tape(lowered.graph.join([lowered.dx, lowered.z])).bind()(torch.cat([x, u], 1).numpy())
    readings = model.reading(x, u) if model.n_sensors else x[:, :0]
    torch.testing.assert_close(torch.from_numpy(compiled), torch.cat([model(x, u), readings], 1))
    ph.save(model, tmp_path / "model")
    assert torch.equal(ph.load(tmp_path / "model")(x, u), model(x, u))


@torch.no_grad()
def test_the_discrete_gradient_keeps_the_source_in_its_accounts(model):
    x, u = points(model)
    run = ph.simulate(model, x[0], torch.arange(9) / 10, u, method="discrete_gradient")[2:]
    energy = model.energy(run.x)
    torch.testing.assert_close(energy - energy[0], run.supplied + run.sourced - run.dissipated)
    assert run.sourced.abs().max() > 0.01 and (run.dissipated.diff() >= 0).all()


@pytest.mark.parametrize("method", [None, "dopri5"])
@torch.no_grad()
def test_a_boost_converter_at_a_fixed_duty_follows_the_matrix_exponential(method):
    model, duty, t = from_equations(**BOOST), 0.6, np.linspace(0, 2, 5)
    A = np.array([[-0.1 * duty / 0.5, -0.4 / 0.2, 2], [0.4 / 0.5, -1 / 4 / 0.2, 0], [0, 0, 0]])
    run = ph.simulate(model, [0, 0], t, np.full(5, duty), method=method)
    np.testing.assert_allclose(run.x, [expm(A * time)[:2, 2] for time in t], atol=1e-6)
    assert model.steering == (0,) and not run.y.any()


def test_a_network_gives_each_block_its_own_source_and_commands():
    whole, blocks = network()
    x, u = points(whole)
    # The motor's states are hidden, so they come last.
    load, boost, motor = x.split(2, 1)
    y = blocks["motor"].output(motor), blocks["load"].output(load)[:, :1]
    flows = [
        blocks["load"](load, torch.cat([y[0], u[:, 1:2]], 1)),
        blocks["boost"](boost, u[:, 2:]),
        blocks["motor"](motor, u[:, :1] - y[1]),
    ]
    torch.testing.assert_close(whole(x, u), torch.cat(flows, 1))
    assert whole.steering == (1, 2)
    assert (whole.constants["motor.load"], whole.constants["boost.load"]) == (0.3, 4.0)


def test_a_port_that_steers_cannot_be_coupled():
    with pytest.raises(ValueError, match="steer"):
        ph.feedback(from_equations(**BOOST), 1.0)


def test_a_source_must_be_constant():
    with pytest.raises(ValueError, match="source is constant"):
        ph.PortHamiltonian(2, 2, **KNOWN, source=ph.kernels.Gaussian(1.0))


def test_a_function_of_the_state_and_the_input_steers_as_a_formula_does(tmp_path):
    def J(x, v):
        return (1 - v[:, :, None]) * x.new_tensor([[0, -1], [1, 0]])

    def R(x, v):
        return torch.diag_embed(torch.cat([0.1 * v, torch.full_like(v, 0.25)], 1))

    built = ph.PortHamiltonian(2, 1, H=[[2, 0], [0, 5]], J=J, R=R, G=[0, 0], source=[2, 0])
    ph.save(built, tmp_path / "model")
    t, u = np.linspace(0, 2, 9), np.linspace(0, 1, 9)
    models = built, ph.load(tmp_path / "model", modules={"J": J, "R": R}), from_equations(**BOOST)
    *runs, expected = (ph.simulate(own, [0, 0], t, u).x for own in models)
    torch.testing.assert_close(runs, [expected] * 2, rtol=1e-6, atol=1e-6)
    assert built.steering == (0,)
    with pytest.raises(ValueError, match="G must be a function of the states alone"):
        ph.PortHamiltonian(2, 2, **KNOWN | {"G": J})
