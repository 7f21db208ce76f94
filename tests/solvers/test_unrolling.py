import pytest
import torch

import torchph as ph
from benchmarks import reference, sdp_gradients

DATA = reference.samples()
MILD = {"alpha": 1e-3, "beta": 1e-3, "gamma": 1e-3}


@pytest.mark.parametrize(
    "options",
    [{"steps": 2}, {"steps": 1, "features": ph.features.RandomFourier(16), **reference.CIRCUIT}],
    ids=["exact", "fourier"],
)
def test_gradients_agree_with_finite_differences(options):
    # With two states, each sample's block is 5 × 5, and that of R is 8 × 8.
    assert max(sdp_gradients.errors(4, 1e-3, **options).values()) < 0.02


def test_it_takes_the_steps_of_algorithm_1_and_leaves_the_model(tmp_path):
    data = DATA[:4]
    model = reference.model(data)
    ph.fit(model, data)
    before = model(DATA.x, DATA.u)
    unrolled = ph.solvers.unroll(model, data, steps=2, **MILD)
    assert torch.equal(model(DATA.x, DATA.u), before)
    assert max(reference.violations(unrolled).values()) < 1e-14
    ph.save(unrolled, tmp_path / "model.safetensors")
    ph.fit(model, data, ph.solvers.ConvexConcave(max_iterations=2), start="current", **MILD)
    for twin in (unrolled, ph.load(tmp_path / "model.safetensors")):
        torch.testing.assert_close(twin(DATA.x, DATA.u), model(DATA.x, DATA.u), atol=2e-5, rtol=0)


def test_a_tiny_loss_keeps_its_gradient():
    data, alpha = DATA[:4], torch.tensor(1e-3, dtype=torch.float64, requires_grad=True)
    model = reference.model(data, **reference.CIRCUIT)
    ph.fit(model, data, **MILD)
    loss = ph.solvers.misfit(ph.solvers.unroll(model, data, steps=1, **MILD | {"alpha": alpha}), DATA)
    plain, tiny = (torch.autograd.grad(size * loss, alpha, retain_graph=True)[0] for size in (1.0, 1e-14))
    assert plain != 0
    assert 1e14 * tiny.item() == pytest.approx(plain.item(), rel=1e-4)


def test_one_step_from_a_minimum_gives_the_gradient_of_refitting():
    data, kernel = DATA[:4], ph.kernels.Gaussian(0.3)

    def refit(lengthscale):
        model = reference.model(data, kernel=ph.kernels.Gaussian(lengthscale), **reference.CIRCUIT)
        ph.fit(model, data, ph.solvers.GaussNewton(tolerance=1e-10), **MILD)
        return model

    ph.solvers.misfit(ph.solvers.unroll(refit(0.3), data, kernels=kernel, steps=1, **MILD), DATA).backward()
    ahead, behind = (ph.solvers.misfit(refit(0.3 * factor), DATA).item() for factor in (1.001, 0.999))
    assert kernel.raw_lengthscale.grad.item() == pytest.approx((ahead - behind) / 0.002, rel=0.1)


@pytest.mark.parametrize(
    ("kernels", "message"),
    [(ph.kernels.Matern(), "unlike Matern"), ({"G": ph.kernels.Gaussian()}, "names 'G'")],
)
def test_kernels_that_are_not_the_models_are_refused(kernels, message):
    with pytest.raises(ValueError, match=message):
        ph.solvers.unroll(reference.model(DATA, **reference.CIRCUIT), DATA, kernels=kernels, **MILD)
