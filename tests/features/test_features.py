import copy

import numpy as np
import pytest
import torch

import torchph as ph
from torchph.features import Exact, Nystrom, RandomFourier, limits
from torchph.kernels import Constant, Gaussian, Matern, Periodic, Polynomial


def states(rows, n=2, seed=0):
    return torch.randn(rows, n, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


X = states(9)
FEATURES = {"exact": Exact(X), "nystrom": Nystrom(X, 6), "fourier": RandomFourier(21, seed=1)}
KERNELS = {
    "gaussian": Gaussian([1.0, 2.0]),
    "matern": Matern(1.5, nu=1.5),
    "periodic": Periodic(period=5.0),
    "composite": Constant(0.5) + 2 * Gaussian(dims=1) * Matern(dims=0),
    "polynomial": Polynomial(2, dims=(1, 0)),
}
PAIRS = [(k, f) for k in KERNELS for f in FEATURES if (k, f) != ("polynomial", "fourier")]


def build(kernel, features, seed=0):
    return ph.PortHamiltonian(2, 1, H=kernel, J=kernel, R=kernel, G=kernel, features=features, seed=seed)


@pytest.mark.parametrize(("kernel", "features"), PAIRS)
class TestEveryModel:
    @pytest.fixture
    def model(self, kernel, features):
        return build(KERNELS[kernel], FEATURES[features])

    def test_closed_forms_agree_with_autograd(self, model):
        x = states(5, seed=1)
        for part in model.parts.values():
            basis, w = part.basis, states(part.basis.size, 1)[:, 0]
            expected = torch.func.vmap(torch.func.jacrev(basis))(x).mT
            torch.testing.assert_close(basis.gradient(x), expected)
            torch.testing.assert_close(basis.slope(x, w), expected @ w)

    def test_it_is_passive_for_any_parameters_at_any_state(self, model):
        generator = torch.Generator().manual_seed(0)
        for parameter in model.parameters():
            parameter.data += torch.randn(parameter.shape, generator=generator)
        x, u = states(60) * torch.logspace(-2, 3, 60)[:, None], states(60, 1, seed=2)
        J, R, effort = model.J(x), model.R(x), model.effort(x)
        assert torch.equal(J, -J.mT)
        assert (torch.linalg.eigvalsh(R)[:, 0] >= -1e-14 * R.norm(dim=(1, 2)) - 1e-100).all()
        supplied = (model.output(x) * u).sum(1)
        size = (J - R).norm(dim=(1, 2)) * effort.square().sum(1) + supplied.abs()
        assert ((effort * model(x, u)).sum(1) <= supplied + 1e-13 * size + 1e-100).all()

    def test_it_survives_saving_copying_and_casting(self, model, kernel, features, tmp_path):
        for parameter in model.parameters():
            parameter.data += 0.1
        x, u = states(12).reshape(3, 4, 2), states(1, 1)[0]
        expected = model(x, u)
        ph.save(model, tmp_path / "model.safetensors")
        other = build(KERNELS[kernel], FEATURES[features], seed=5)
        other.load_state_dict(model.state_dict())
        for twin in (ph.load(tmp_path / "model.safetensors"), other, copy.deepcopy(model)):
            assert torch.equal(twin(x, u), expected)
            single = twin.float()(x, u)
            assert single.dtype == torch.float32
            assert (single - expected).norm() < 1e-3 * expected.norm()
        ph.save(other, tmp_path / "single.safetensors")
        assert torch.equal(ph.load(tmp_path / "single.safetensors")(x, u), other(x, u))
        with torch.inference_mode():
            assert torch.equal(model(x, u), expected)
        assert model.to("meta")(x.to("meta"), u.to("meta")).shape == expected.shape

    def test_length_scales_get_the_gradient_of_finite_differences(self, model):
        x, h = states(5, seed=1), 1e-6
        model(x, x[:, :1]).square().sum().backward()
        for name, parameter in model.named_parameters():
            if name.endswith("raw_lengthscale"):
                losses = []
                for shift in (h, -2 * h):
                    parameter.data += shift
                    losses.append(model(x, x[:, :1]).square().sum().item())
                parameter.data += h
                expected = (losses[0] - losses[1]) / (2 * h)
                assert parameter.grad.sum().item() == pytest.approx(expected, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("features", ["exact", "fourier"])
def test_a_model_exports_and_vectorises(features):
    model = build(Constant() + Gaussian(dims=0) * Periodic(dims=1) + Matern(), FEATURES[features])
    x, u = states(4), states(4, 1)
    exported = torch.export.export(model, (x, u)).module()
    torch.testing.assert_close(exported(2 * x, u), model(2 * x, u))
    torch.testing.assert_close(torch.func.vmap(model)(x, u), model(x, u))


@pytest.mark.parametrize("features", FEATURES.values(), ids=FEATURES)
def test_models_that_share_a_kernel_are_independent(features):
    kernel = Gaussian(1.0)
    first, second = build(kernel, features), build(kernel, features)
    before = second(X)
    for tensor in first.state_dict().values():
        tensor += 0.5
    first.float()
    assert torch.equal(second(X), before)
    assert torch.equal(build(kernel, features)(X), before)


@pytest.mark.parametrize("rows", [12, 450])
def test_exact_features_reproduce_the_gram_matrices_despite_repeats(rows):
    x = 0.3 * states(rows)
    x[1] = x[0]
    features = Exact(x)
    parts = build(Gaussian(2.0), features).parts
    offset = (x[:, None] - x).numpy() / 2
    K = np.exp(-(offset**2).sum(-1) / 2)
    mixed = K[..., None, None] * (np.eye(2) - offset[..., None] * offset[..., None, :]) / 4
    H = mixed.transpose(0, 2, 1, 3).reshape(2 * rows, -1)
    for held, expected in ((features.F, np.kron(K, np.eye(2))), (features.G, features.F), (features.H, H)):
        np.testing.assert_allclose(held, expected, atol=1e-14)
    tables = [parts["R"].basis(x), parts["J"].basis(x), parts["H"].basis.gradient(x).flatten(0, 1)]
    for table, gram in zip(tables, (K, K**2, H), strict=True):
        assert table.shape[1] < len(gram)
        np.testing.assert_allclose((table @ table.mT).detach(), gram, atol=2e-10 * len(gram))


def test_a_state_in_tiny_units_keeps_its_share_of_the_energy():
    units = torch.tensor([1e-4, 1e4], dtype=torch.float64)
    plain = Exact(X).basis(Gaussian(1.0), 2, "H").gradient(X).flatten(0, 1)
    scaled = Exact(X * units).basis(Gaussian(units), 2, "H").gradient(X * units) * units[:, None]
    torch.testing.assert_close(scaled.flatten(0, 1) @ scaled.flatten(0, 1).mT, plain @ plain.mT)


def test_nystrom_reads_a_memory_map_in_any_order(tmp_path):
    x = states(70_000).float().numpy()
    np.save(tmp_path / "x.npy", x)
    mapped = Nystrom(np.load(tmp_path / "x.npy", mmap_mode="r"), 20).basis(Gaussian(), 2, "R")
    shuffled = Nystrom(np.random.default_rng(0).permutation(x), 20).basis(Gaussian(), 2, "R")
    assert mapped.size == 20
    assert torch.equal(mapped(X), shuffled(X))


@pytest.mark.parametrize(
    "make", [lambda x, count: Nystrom(x, count), lambda x, count: RandomFourier(8 * count)]
)
def test_more_features_approach_the_kernel(make):
    x, kernel = states(200), Gaussian(1.5)
    tables = [make(x, count).basis(kernel, 2, "G")(x) for count in (4, 16, 64)]
    errors = [(table @ table.mT - kernel(x)).square().mean().sqrt() for table in tables]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 5e-3


def test_fourier_features_depend_on_their_seed_alone():
    before = torch.get_rng_state()
    first, again, other = (RandomFourier(16, seed=s).basis(Matern(), 2, "R")(X) for s in (3, 3, 4))
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)
    assert torch.equal(torch.get_rng_state(), before)


def test_periodic_fourier_features_are_exactly_periodic():
    basis = RandomFourier(32).basis(Periodic(period=3.0), 2, "J")
    torch.testing.assert_close(basis(X + 3.0), basis(X))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Exact(np.zeros((100_000, 2))), "GB of memory.*Nystrom"),
        (lambda: Exact(states(1000, 20)).basis(Gaussian(), 20, "H"), "Gram matrix of H.*Nystrom"),
        (lambda: RandomFourier(10**9), "GB of memory"),
        (lambda: RandomFourier(0), "count must be"),
        (lambda: Nystrom(X, 2.5), "count must be"),
        (lambda: Exact([[0.0, np.nan]]), "row 0, column 1"),
        (lambda: build(Gaussian(), Exact(states(4, 3))), "3 columns, but the model has 2"),
        (lambda: build(Polynomial(), RandomFourier(8)), "Polynomial.*not stationary"),
        (lambda: build(Matern(nu=0.5), Exact(X)), "Matern.*too rough"),
        (lambda: build(Constant(), Exact(X)), "constant H"),
        (lambda: Exact(X).H, "No model has learned H"),
    ],
)
def test_what_cannot_work_is_refused(make, message, monkeypatch):
    monkeypatch.setattr(limits, "installed_memory", lambda: 8 * 2**30)
    with pytest.raises(ValueError, match=message):
        make()
