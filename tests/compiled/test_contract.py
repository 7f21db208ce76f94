"""The compiled form of every built-in class, against its torch module."""

import numpy as np
import pytest
import torch

import torchph as ph
from torchph.compiled import Lowered
from torchph.compiled.loops import operations as op
from torchph.compiled.tape import Tape
from torchph.features import Exact, Nystrom, RandomFourier
from torchph.features.terms import Bends, Mixed, Monomials, One, Stack
from torchph.kernels import Constant, Gaussian, Matern, Periodic, Polynomial
from torchph.model import learned
from torchph.model.blueprint import _storable
from torchph.model.sensor import Readout, Sensor
from torchph.model.steering import Steered
from torchph.model.sums import Gated, PartSum

# The user's own functions, and what has no part in the equations.
NO_FORM = {"UserPart", "UserSensor", "Region", "NetworkRegion", "Posterior"}
# These are only ever derived from.
ABSTRACT = {"Kernel", "Elementary", "Radial", "Combination", "Basis", "Part", "Expansion", "Blockwise"}

KERNELS = {
    "constant": lambda: Constant(2.0) + Gaussian(dims=1),
    "gaussian": lambda: Gaussian([0.7, 2.0, 1.3]),
    "matern 3/2": lambda: Matern(1.5, nu=1.5),
    "matern 5/2": lambda: Matern([0.8, 2.0], dims=[2, 0]),
    "periodic": lambda: Periodic(1.2, period=[3.0, 5.0], dims=[0, 1]),
    "polynomial": lambda: Polynomial(3, lengthscale=2.0),
    "product": lambda: Periodic(dims=0) * Gaussian(2.0, dims=[1, 2]) + 0.5 * Matern(dims=1),
}


def of_kernels(kernel, features):
    return ph.PortHamiltonian(3, 2, H=kernel(), J=kernel(), R=kernel(), G=kernel(), features=features)


def terms(draw, n):
    low, high = -draw(n).exp(), draw(n).exp()
    low[0], high[0] = -torch.inf, torch.inf
    factors = [[], [0], [0, 0, 1], [1, n], [n + 1, n + 1, n - 1]]
    monomials = Monomials(draw(n), draw(n).exp(), low, high, [1], factors)
    shapes = [[-2] * 5, [1] * 5, [1, -1, 0, 0, 0], [0.1] * 5, [1, 2, 0.5, -0.25, 1.3]]
    table = torch.cat([draw(1, 5), draw(1, 5).exp(), torch.tensor(shapes, dtype=torch.float64)])
    bends = Bends(torch.arange(5) % n, table)
    return Stack([One(), draw.affine(n), Mixed(monomials, draw(5, 3), draw(3)), bends, draw.ridges(n)])


def of_terms(draw):
    energies = [
        draw.part(learned.Bowl, draw.affine(3), 3, 1, 0.1),
        draw.part(learned.Bowl, terms(draw, 3), 2, 1, 0.0),
        draw.part(learned.Energy, terms(draw, 3), 1, 1),
        learned.Wall(-draw(3).exp(), draw(3).exp(), draw(3).exp()),
    ]
    H = learned.EnergySum(energies)
    curve = draw.part(learned.InputMap, terms(draw, 2), 2, 1)
    model = ph.PortHamiltonian(
        3,
        2,
        H=H,
        J=draw.part(learned.Interconnection, terms(draw, 3), 3, 3),
        R=draw.resistors(H, 3),
        G=draw.part(learned.InputMatrix, terms(draw, 3), 3, 2),
        sensor=Sensor(draw.part(Readout, terms(draw, 5), 2, 1), curve),
    )
    model.input_map = draw.part(learned.InputMap, terms(draw, 2), 2, 1)
    return model


def known(draw):
    A, B = draw(2, 2), draw(2, 2)
    return ph.PortHamiltonian(2, 1, H=A @ A.T, J=A - A.T, R=B @ B.T, G=draw(2, 1), sensor=draw(2, 3))


def sums(draw):
    model, other = known(draw), known(draw)

    def gated(part, signed):
        gate = Gated(part, draw(1).exp(), signed)
        gate.weight.data -= 0.7
        return gate

    for role, own in model.parts.items():
        kind = learned.EnergySum if role == "H" else PartSum
        model.parts[role] = kind([own, gated(other.parts[role], role in "JG")])
    model.sensor = PartSum([model.sensor, gated(other.sensor, True)])
    return model


def network(draw):
    hiding, mapped = of_kernels(Gaussian, Exact(draw(3, 3))), known(draw)
    hiding.n_hidden, hiding.sensor = 1, draw(1, 5)
    mapped.input_map = draw.part(learned.InputMap, draw.ridges(1), 1, 1)
    coupling = {(0, 2): 1.5, (2, 0): -1.5, (0, 0): -0.3}
    inner = ph.interconnect([hiding, known(draw), mapped], coupling, external=[3, 0, 1])
    return ph.interconnect([known(draw), inner], {(0, 3): 1.0, (3, 0): -1.0})


def of_parameters(draw):
    A, B = draw(2, 2), draw(2, 2)
    given = {"H": A @ A.T, "J": A - A.T, "R": B @ B.T, "G": draw(2, 1), "sensor": draw(2, 3)}
    return ph.PortHamiltonian(2, 1, **{role: torch.nn.Parameter(own) for role, own in given.items()})


def steered(draw):
    model = known(draw)
    model.parts["J"] = Steered(draw.part(learned.Interconnection, draw.affine(3), 2, 2), [0])
    return model


def loaded(draw):
    motor = ph.from_equations(
        states=["p"],
        inputs=["u"],
        H="p**2/(2*m)",
        R=["b"],
        G=[1],
        source=["-w"],
        constants={"m": 2, "b": 3, "w": 1},
    )
    return ph.interconnect([known(draw), motor], {(0, 1): 1.0, (1, 0): -1.0}, external=[0])


CASES = {
    **{name: lambda draw, k=k: of_kernels(k, Exact(draw(4, 3))) for name, k in KERNELS.items()},
    "matern 1/2": lambda draw: ph.PortHamiltonian(
        2, H=np.eye(2), J=Matern(nu=0.5), R=Matern(nu=0.5), features=Nystrom(draw(9, 2), 4)
    ),
    "waves": lambda draw: of_kernels(KERNELS["product"], RandomFourier(9)),
    "terms": of_terms,
    "known": known,
    "sums": sums,
    "network": network,
    "parameters": of_parameters,
    "steered": steered,
    "loaded": loaded,
}


def test_every_built_in_class_has_a_case(draw):
    held = {type(module).__name__ for case in CASES.values() for module in case(draw).modules()}
    assert set(_storable()) - held - NO_FORM - ABSTRACT == set()


def assert_close(got, wanted):
    """Each point is judged beside its own largest entry."""
    wanted = wanted.detach().reshape(len(got), -1).numpy()
    size = np.abs(wanted).max(1, keepdims=True, initial=1e-3)
    np.testing.assert_allclose(got / size, wanted / size, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_values_and_jacobians_inside_and_far_outside_the_data(name, draw):
    model = CASES[name](draw)
    n, lowered = model.n_states, Lowered(model)
    points = (draw(12, n + model.n_inputs) * torch.logspace(-2, 3, 12)[:, None]).requires_grad_()
    x, u = points[:, :n], points[:, n:]
    wanted = {
        "H": model.energy(x),
        "J": model.J(x, u),
        "R": model.R(x, u),
        "G": model.G(x),
        "y": model.output(x),
    }
    wanted |= {"v": model.port_input(u), "dx": model(x, u)}
    wanted |= {"z": model.reading(x, u)} if model.n_sensors else {}
    at = points.detach().numpy()
    for symbol, values in wanted.items():
        assert_close(lowered.tape(getattr(lowered, symbol)).bind()(at), values)
    assert_close(lowered.field.bind()(at), wanted["dx"])
    for symbol in {"dx", "z"} & wanted.keys():
        rows = [torch.autograd.grad(own.sum(), points, retain_graph=True)[0] for own in wanted[symbol].T]
        jacobian = getattr(lowered, symbol).jacobian(lowered.graph.join([lowered.x, lowered.u]))
        assert_close(lowered.tape(jacobian).bind()(at), torch.stack(rows, 1))


@pytest.mark.parametrize("name", CASES)
def test_free_weights_and_their_slopes(name, draw):
    model, free, size = CASES[name](draw).requires_grad_(), {}, 0
    for tensor in model.parameters():
        places = np.arange(tensor.numel())[::2]
        free[tensor], size = (places, size + np.arange(len(places))), size + len(places)
    lowered, weights = Lowered(model, free, size), draw(size) / 4
    for tensor, (places, numbers) in free.items():
        tensor.data.view(-1)[places] = weights[numbers]
    x, u = draw(1, model.n_states).requires_grad_(), draw(1, model.n_inputs)
    dx, at = model(x, u), torch.cat([x, u], 1).detach().numpy()
    assert_close(lowered.field.bind(weights.numpy())(at), dx)
    tape, rows, columns = lowered.slopes(lowered.dx)
    jacobian, mix = np.zeros((model.n_states, model.n_states + size)), draw(model.n_states)
    jacobian[rows, columns] = tape.bind(weights.numpy())(at)[0]
    by_x, *by_weights = torch.autograd.grad(dx @ mix, [x, *free], materialize_grads=True)
    assert_close(
        mix.numpy()[None] @ jacobian, torch.cat([by_x[0], *(own.flatten()[::2] for own in by_weights)])
    )


@pytest.mark.parametrize("name", ["matern 3/2", "matern 5/2"])
def test_a_matern_kernel_is_smooth_at_its_centres(name, draw):
    centres = draw(4, 3)
    model = of_kernels(KERNELS[name], Exact(centres))
    lowered, at = Lowered(model), np.hstack([centres, np.ones((4, 2))])
    np.testing.assert_allclose(lowered.field.bind()(at), model(centres, at[:, 3:]).detach(), atol=1e-9)
    assert np.isfinite(lowered.field_slopes.bind()(at)).all()


def test_the_exponential_is_exact_to_rounding(draw):
    x = Lowered(known(draw)).x
    at = np.r_[np.linspace(-700, 700, 5001), 0, 1e-300, -1e300, 1e300, -np.inf, np.inf, np.nan]
    tape = Tape(x[:1].exp(), 3)
    assert tape.code[:, 0].tolist() == [op.EXP]
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(tape.bind()(np.tile(at[:, None], 3))[:, 0], np.exp(at), rtol=5e-16)
