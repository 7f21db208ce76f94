import copy

import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.blocks import CANONICAL, PendulumEnergy, kernel_model, oscillator, pendulum, spring
from torchph.features.terms import Affine
from torchph.model.learned import InputMap
from torchph.model.region import Region

GYRATOR = [[0, -1], [1, 0]]


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def passive_coupling(m, seed=0):
    a, b = randn(2, m, m, seed=seed)
    return a - a.T - b[:, :2] @ b[:, :2].T


def with_pump(model):
    """Make the first port receive 3 u + 1."""
    zero = torch.zeros(model.n_inputs, dtype=torch.float64)
    gain = zero.new_zeros(1 + len(zero), len(zero), 1)
    gain[:2, 0, 0] = torch.tensor([1.0, 2.0])
    model.input_map = InputMap(Affine(zero, zero + 1), gain)
    model.input_map.weight.data.fill_(1)
    return model


def with_region(model):
    zero = torch.zeros(model.n_states, dtype=torch.float64)
    model.region = Region(zero, zero + 1, zero > 0, zero[None], 5.0)
    return model


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("hidden", [0, 1])
def test_a_network_is_its_blocks_under_the_coupling_and_is_passive(seed, hidden):
    a, b, K = kernel_model(3, 2, seed=seed), kernel_model(2, 1, seed=seed + 9), passive_coupling(3, seed)
    a.n_hidden = hidden
    network = ph.interconnect({"a": a, "b": b}, K)
    x, v = randn(7, 5), randn(7, 3, seed=1)
    own_a, own_b = ([0, 1, 4], [2, 3]) if hidden else ([0, 1, 2], [3, 4])
    assert [network.names.states[k] for k in own_a + own_b] == ["a.x1", "a.x2", "a.x3", "b.x1", "b.x2"]
    assert network.n_hidden == hidden
    y = torch.cat([a.output(x[:, own_a]), b.output(x[:, own_b])], 1)
    u = y @ K.T + v
    flow = network(x, v)
    torch.testing.assert_close(flow[:, own_a], a(x[:, own_a], u[:, :2]))
    torch.testing.assert_close(flow[:, own_b], b(x[:, own_b], u[:, 2:]))
    torch.testing.assert_close(network.output(x), y)
    torch.testing.assert_close(network.energy(x), a.energy(x[:, own_a]) + b.energy(x[:, own_b]))
    J, R, effort = network.J(x), network.R(x), network.effort(x)
    torch.testing.assert_close(((J - R) @ effort[..., None] + network.G(x) @ v[..., None])[..., 0], flow)
    assert (J + J.mT).abs().max() < 1e-12 and torch.linalg.eigvalsh(R).min() > -1e-12
    assert ((effort * flow).sum(1) <= (y * v).sum(1) + 1e-12).all()


def test_a_spring_in_feedback_stiffens_a_mass():
    loop = ph.feedback(oscillator(1.0, 0.0), spring(3.0))
    assert loop.names == ph.Names(states=["x1", "x2", "controller.stretch"], inputs="u1", outputs="y1")
    t = np.linspace(0, 3, 40)
    np.testing.assert_allclose(ph.simulate(loop, [0, 2, 0], t).x[:, 0], np.sin(2 * t), atol=1e-6)


def test_a_gain_in_feedback_is_friction_on_the_chosen_port():
    pair = ph.interconnect({"a": pendulum(0.1), "b": pendulum(0.1)}, {})
    x = randn(5, 4)
    expected = torch.cat([pendulum(0.1)(x[:, :2]), pendulum(0.6)(x[:, 2:])], 1)
    torch.testing.assert_close(ph.feedback(pair, 0.5, ports="b.torque")(x), expected)


def test_names_choose_entries_and_open_ports():
    named = ph.interconnect(
        [pendulum(), spring()], {("torque", "tension"): -2, ("rate", "speed"): 2}, external="rate"
    )
    plain = ph.interconnect([pendulum(), spring()], [[0, -2], [2, 0]])
    assert named.names == ph.Names(states=["angle", "momentum", "stretch"], inputs="rate", outputs="tension")
    torch.testing.assert_close(named([1, 2, 3], [4]), plain([1, 2, 3], [0, 4]))
    closed = ph.interconnect([spring(), spring()], GYRATOR, external=[])
    assert closed.names.states == ("block1.stretch", "block2.stretch") and closed([1, 2]).tolist() == [-2, 1]


def test_nesting_equals_one_flat_network_and_survives_a_file(tmp_path):
    a, b = with_region(kernel_model(seed=1)), with_pump(kernel_model(1, 2, seed=2))
    a.hold = "cubic"
    inner = ph.interconnect({"a": a, "b": b}, {(0, 2): -1, (2, 0): 1})
    nested = ph.interconnect(
        {"inner": inner, "again": a, "own": pendulum()}, {(2, 3): 2, (3, 2): -2, (4, 4): -1}
    )
    flat = ph.interconnect([a, b, a, pendulum()], {(0, 2): -1, (2, 0): 1, (2, 3): 2, (3, 2): -2, (4, 4): -1})
    ph.save(nested, tmp_path / "network.safetensors")
    loaded = ph.load(tmp_path / "network.safetensors", modules={"H": PendulumEnergy()})
    x, v = randn(20, 7), randn(20, 5, seed=1)
    for model in (nested, loaded, copy.deepcopy(nested).float().double()):
        torch.testing.assert_close(model(x, v), flat(x, v), rtol=1e-4, atol=1e-4)
        assert torch.equal(model.region(x), (x[:, [0, 1, 3, 4]].abs() > 1).any(1))
        assert model.hold == "cubic" and model.names.states[0] == "inner.a.x1"
        assert len(list(model.parameters())) == len([*a.parameters(), *b.parameters()])
    assert torch.equal(loaded(x, v), nested(x, v))
    assert loaded.port_input([1, 1, 1, 1, 1]).tolist() == [1, 4, 1, 1, 1]


def test_training_a_network_trains_its_block():
    block = kernel_model()
    loop, before = ph.feedback(block, spring()), block([0.5, 0.5]).detach()
    optimiser = torch.optim.SGD(loop.parameters(), 0.01)
    losses = []
    for _ in range(3):
        optimiser.zero_grad()
        loss = (ph.simulate(loop, [1, 0, 0], [0, 0.1]).x[-1] - 0.5).square().sum()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[0] > losses[1] > losses[2] and not torch.equal(block([0.5, 0.5]), before)


@pytest.mark.parametrize("measured", [False, True])
def test_an_unknown_block_is_fitted_inside_a_known_network(measured):
    def rig(block):
        K = [[0, -1, 0], [1, 0, -1], [0, 1, 0]]
        return ph.interconnect([oscillator(), spring(2.0), block], K, external=[0])

    truth, x, v = rig(pendulum()), 0.6 * randn(60, 5), randn(60, 1, seed=1)
    data = ph.Samples(x=x, dx=truth(x, v), u=v, y=truth.output(x) if measured else None)
    k, constant = ph.kernels.Gaussian(2.0), ph.kernels.Constant()
    block = ph.PortHamiltonian(
        2, 1, H=k, J=constant, R=constant, G=constant, features=ph.features.Nystrom(x[:, 3:], 15)
    )
    result = ph.fit(rig(block), data)
    assert result.converged
    state, torque = 0.4 * randn(30, 2, seed=2), randn(30, 1, seed=3)
    torch.testing.assert_close(block(state, torque), pendulum()(state, torque), rtol=0, atol=5e-3)
    torch.testing.assert_close(block.output(state), state[:, 1:], rtol=0, atol=5e-3)


def test_a_blocks_own_samples_are_recovered_from_the_network():
    from torchph.solvers.blocks import unknown_blocks

    block, K = kernel_model(), passive_coupling(2)
    network = ph.interconnect([oscillator(), block], K, external=[1])
    x, v = randn(9, 4), randn(9, 1, seed=1)
    [(_, own)] = unknown_blocks(network, ph.Samples(x=x, dx=network(x, v).detach(), u=v))
    torch.testing.assert_close(own.y, block.output(x[:, 2:]))
    torch.testing.assert_close(own.dx, block(own.x, own.u))


def test_conflicting_holds_are_reported():
    a, b = spring(), spring()
    a.hold, b.hold = "linear", "cubic"
    assert ph.interconnect([a, b], GYRATOR, external=[1]).hold == "cubic"
    with pytest.warns(ph.DataWarning, match="different ways"):
        assert ph.interconnect([a, b], GYRATOR).hold == "linear"


def test_a_ratio_that_cancels_only_to_rounding_is_lossless():
    assert not ph.interconnect([spring(), spring()], [[0, -0.3], [0.1 + 0.2, 0]]).R([1, 1]).any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: ph.interconnect([pendulum(), spring()], [[0, 1], [1, 0]]),
            "create energy.* 2, through speed, tension",
        ),
        (
            lambda: ph.interconnect([pendulum(), spring()], [[-1e9, 0], [0, 1e-3]]),
            "create energy.*through tension",
        ),
        (lambda: ph.interconnect([pendulum(), spring()], [[0, -1], [1.001, 0]]), "create energy"),
        (lambda: ph.feedback(pendulum(), -1.0), "create energy"),
        (
            lambda: ph.interconnect([pendulum(), spring()], np.zeros((3, 3))),
            r"1 \+ 1 ports, so it must be \(2, 2\)",
        ),
        (lambda: ph.interconnect([spring()], [[np.nan]]), "K holds NaN"),
        (lambda: ph.interconnect([spring()], {("rate", "force"): 1}), "names the port 'force'"),
        (lambda: ph.interconnect([spring()], 0, external=[0, "rate"]), "twice"),
        (lambda: ph.interconnect([], []), "blocks is empty"),
        (lambda: ph.interconnect([spring(), spring().float()], GYRATOR), "one dtype"),
        (lambda: ph.feedback(kernel_model(2, 2), spring()), "controller has 1 ports"),
        (lambda: ph.feedback(ph.PortHamiltonian(2, H=np.eye(2), J=CANONICAL, R=np.eye(2)), 1), "no port"),
        (lambda: ph.feedback(with_pump(spring()), spring()), "'rate' of plant passes through a learned map"),
        (lambda: ph.interconnect([with_pump(spring())], 0, external=[]), "learned map"),
    ],
)
def test_refusals_give_their_reason(build, message):
    with pytest.raises(ValueError, match=message):
        build()
