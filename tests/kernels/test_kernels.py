import math

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import kernels as reference

from torchph.kernels import Constant, Gaussian, Matern, Periodic, Polynomial
from torchph.kernels.algebra import Square

STATIONARY = {
    "gaussian": lambda: Gaussian(1.3),
    "gaussian per state": lambda: Gaussian([0.8, 2.0], dims=(2, 0)),
    "matern 1.5": lambda: Matern([1.0, 2.0, 3.0], nu=1.5),
    "matern 2.5": lambda: Matern(1.2, dims=1),
    "periodic": lambda: Periodic([1.0, 1.5], period=[3.0, 2.0], dims=(0, 1)),
    "constant": lambda: Constant(0.7),
    "sum": lambda: Constant(0.5) + Gaussian(dims=0) + 0.5 * Matern(2.0),
    "product": lambda: (Constant() + Gaussian(2.0, dims=(1, 2))) * Periodic(dims=0),
    "square": lambda: Square(Gaussian(1.5)),
    "square of a sum": lambda: Square(Matern(2.0) + Constant()),
}
KERNELS = STATIONARY | {
    "linear": lambda: Polynomial(1, offset=0.0),
    "cubic": lambda: Polynomial(3, lengthscale=[1.0, 2.0], dims=(0, 2)),
    "mixed": lambda: Polynomial(2) * Gaussian() + Periodic(),
}


def states(rows, seed=0):
    return torch.randn(rows, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)
class TestContract:
    def test_gram_is_symmetric_and_semidefinite(self, make):
        gram = make()(states(25))
        torch.testing.assert_close(gram, gram.mT)
        assert torch.linalg.eigvalsh(gram)[0] > -1e-12 * gram.trace()

    def test_derivatives_agree_with_finite_differences(self, make):
        kernel, x, z, c, d, h = make(), states(6), states(6, 1), states(6, 2), states(6, 3), 1e-5
        z[0] = x[0]
        jet = kernel.jet(x, z, c)

        def section(x):
            return (kernel.pair(x, z + h * c) - kernel.pair(x, z - h * c)) / (2 * h)

        def slope(function):
            return (function(x + h * d) - function(x - h * d)) / (2 * h)

        close = {"rtol": 2e-4, "atol": 2e-5}
        torch.testing.assert_close(jet.value, kernel.pair(x, z))
        torch.testing.assert_close(jet.section, section(x), **close)
        torch.testing.assert_close((jet.gradient * d).sum(-1), slope(lambda x: kernel.pair(x, z)), **close)
        torch.testing.assert_close((jet.section_gradient * d).sum(-1), slope(section), **close)

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    def test_gradients_are_finite_where_a_sample_meets_itself(self, make, dtype):
        kernel, x = make().to(dtype), states(4).to(dtype).requires_grad_()
        jet = kernel.jet(x[:, None], x, x)
        assert {field.dtype for field in jet} == {dtype}
        sum(field.sum() for field in jet).backward()
        assert all(p.grad.isfinite().all() for p in kernel.parameters() if p.requires_grad)
        assert x.grad is None or x.grad.isfinite().all()


@pytest.mark.parametrize("make", STATIONARY.values(), ids=STATIONARY)
def test_the_spectrum_gives_the_kernel_even_after_training(make):
    kernel, x, z = make(), states(40), states(40, 1)
    draws = kernel.draw(4096, 3, torch.Generator().manual_seed(0))
    assert draws.shape == (4096, kernel.draw_width(3))
    for _ in range(2):
        frequency, amplitude = kernel.spectrum(draws, 3)
        estimate = (amplitude**2 * ((x - z) @ frequency.mT).cos()).mean(1)
        assert (estimate - kernel.pair(x, z)).abs().max() < 0.07 * kernel.pair(x, x).max()
        for parameter in kernel.parameters():
            parameter.data += 0.3


@pytest.mark.parametrize(
    ("ours", "theirs", "width"),
    [
        (Gaussian([1.0, 2.0, 0.5]), reference.RBF([1.0, 2.0, 0.5]), 3),
        *((Matern(1.7, nu=nu), reference.Matern(1.7, nu=nu), 3) for nu in (0.5, 1.5, 2.5)),
        (Periodic(0.8, period=2.5), reference.ExpSineSquared(0.8, 2.5), 1),
        (Polynomial(3, offset=4.0), reference.DotProduct(2.0) ** 3, 3),
        (sum([np.float64(2) * Gaussian(), Constant(3)]), 2 * reference.RBF() + 3, 3),
    ],
)
def test_values_agree_with_scikit_learn(ours, theirs, width):
    x, z = states(7)[:, :width].numpy(), states(5, 1)[:, :width].numpy()
    np.testing.assert_allclose(ours(x, z).detach(), theirs(x, z), rtol=1e-12)


def test_dims_ignore_the_other_states():
    x = states(5)
    torch.testing.assert_close(Gaussian([1.0, 2.0], dims=(2, 0))(x), Gaussian([1.0, 2.0])(x[:, [2, 0]]))


def test_a_length_scale_stays_positive_and_can_be_set_under_an_optimiser():
    kernel = Gaussian([1.0, 2.0])
    optimiser = torch.optim.SGD(kernel.parameters(), lr=10.0)
    kernel.lengthscale = 3.0
    kernel.lengthscale.sum().backward()
    optimiser.step()
    assert kernel.lengthscale.tolist() == pytest.approx([3 * math.exp(-30)] * 2, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(0.0), "lengthscale must be positive"),
        (lambda: Gaussian([1.0, math.nan]), "lengthscale must be positive"),
        (lambda: Gaussian([[1.0]]), "lengthscale has shape"),
        (lambda: Gaussian([1.0, 2.0])(states(2)), "2 values of lengthscale, but acts on 3"),
        (lambda: Gaussian(dims=(0, 3))(states(2)), "acts on state 3"),
        (lambda: Gaussian(dims=(1, 1)), "dims must be"),
        (lambda: Gaussian(dims=("q",)), "dims must be"),
        (lambda: Matern(nu=2), "nu must be"),
        (lambda: Polynomial(1.5), "degree must be"),
        (lambda: Polynomial(offset=-1), "offset must be"),
        (lambda: Periodic(period=-1), "period must be positive"),
        (lambda: -1 * Gaussian(), "positive number"),
        (lambda: (Gaussian() + 2 * Matern(nu=0.5)).require_smooth(), r"Matern\(.*nu=0.5\) is too rough"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
