"""Tune length scales and a penalty by gradient descent on a validation loss, through the paper's SDP."""

import math

import torch

import torchph as ph


def circuit(rows: int, seed: int) -> ph.Samples:
    """Sample the paper's circuit: a capacitor, a saturating inductor and a nonlinear resistor."""
    generator = torch.Generator().manual_seed(seed)
    q, flux, u = (0.5 * torch.rand(3, rows, dtype=torch.float64, generator=generator) - 0.25).unbind()
    current = flux.atanh()
    dx = torch.stack([current, u - q - (0.1 + current**2) * current], 1)
    return ph.Samples(x=torch.stack([q, flux], 1), dx=dx, u=u, y=current)


train, validation, test = circuit(6, seed=0), circuit(30, seed=1), circuit(200, seed=2)
kernel = ph.kernels.Gaussian([0.25, 0.25])  # Too short for six samples.
log_penalty = torch.tensor(math.log(1e-3), dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.Adam([log_penalty, *kernel.parameters()], lr=0.4)


def fitted_model() -> ph.PortHamiltonian:
    """Fit H and R at the present hyperparameters. No gradient flows through this."""
    features = ph.features.Exact(train.x)
    model = ph.PortHamiltonian(2, 1, H=kernel, R=kernel, J=[[0, 1], [-1, 0]], G=[0, 1], features=features)
    ph.fit(model, train, alpha=log_penalty.exp().item(), beta=log_penalty.exp().item())
    return model


def test_error(model: ph.PortHamiltonian) -> float:
    return math.sqrt(ph.solvers.misfit(model, test).item() / len(test))


model = fitted_model()
before = test_error(model)
for step in range(4):
    penalty = log_penalty.exp()
    # One more step of Algorithm 1 from the minimum, this time with an autograd graph.
    unrolled = ph.solvers.unroll(
        model, train, kernels=kernel, steps=1, alpha=penalty, beta=penalty, gamma=0.0
    )
    loss = ph.solvers.misfit(unrolled, validation)
    print(f"step {step}: {kernel}, penalty {penalty.item():.1e}, validation misfit {loss.item():.2e}")
    optimiser.zero_grad()
    loss.log().backward()
    optimiser.step()
    model = fitted_model()

after = test_error(model)
print(f"RMS test residual: {before:.4f} before tuning, {after:.4f} after")
assert after < before / 2
