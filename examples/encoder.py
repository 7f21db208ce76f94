"""Train a port-Hamiltonian block behind a neural encoder, from a row of pixels and the port's signals.

The encoder turns two frames of a swinging spot into a first state. The block runs on from there, and the
only loss is on the output that it predicts.
"""

import torch
from torch import Tensor, nn

import torchph as ph

torch.manual_seed(0)
J, G = [[0, 1], [-1, 0]], [[0], [1]]
t = 0.25 * torch.arange(10, dtype=torch.float64)
rig = ph.PortHamiltonian(2, 1, H=[[2, 0], [0, 1]], J=J, R=[[0, 0], [0, 0.3]], G=G)


def experiments(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return two frames of twelve pixels, the input and the output of each run."""
    u = torch.randn(count, 1, 1, dtype=torch.float64).expand(-1, len(t), 1) / 2
    run = ph.simulate(rig, 2 * torch.rand(count, 2) - 1, t, u)
    frames = torch.exp(-2 * (run.x[:, :2, :1] - torch.linspace(-1.5, 1.5, 12)) ** 2)
    return frames.flatten(1), u, run.y


class Predictor(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(24, 32), nn.Tanh(), nn.Linear(32, 2)).double()
        H, R = ph.kernels.Polynomial(2), ph.kernels.Constant()
        self.block = ph.PortHamiltonian(
            2, 1, H=H, J=J, R=R, G=G, features=ph.features.Exact(torch.randn(6, 2))
        )

    def forward(self, frames: Tensor, u: Tensor) -> Tensor:
        # Training takes many short runs whose step is known to be fine, so a fixed step is quickest.
        return ph.simulate(self.block, self.encoder(frames), t, u, method="midpoint").y


model = Predictor()
(frames, u, y), (new_frames, new_u, new_y) = experiments(128), experiments(64)
optimiser = torch.optim.Adam(
    [{"params": model.block.parameters(), "lr": 0.08}, {"params": model.encoder.parameters()}], 0.02
)
for _ in range(100):
    optimiser.zero_grad()
    (model(frames, u) - y).square().mean().backward()
    optimiser.step()

with torch.inference_mode():
    error = float((model(new_frames, new_u) - new_y).norm() / new_y.norm())
print(f"On new runs the output is predicted within {error:.0%}.")
assert error < 0.25
