"""Design a controller on a pendulum identified from 200 noisy samples, and run it on the true pendulum."""

import torch

import torchph as ph

torch.manual_seed(0)


def pendulum(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    angle, speed = x.unbind(-1)
    return torch.stack([speed, u[:, 0] - 2 * angle.sin() - 0.3 * speed - 0.1 * speed**3], -1)


x = (2 * torch.rand(200, 2) - 1) * torch.tensor([3.5, 2.5])
u = 4 * torch.rand(200, 1) - 2
dx, y = pendulum(x, u) + 0.02 * torch.randn(200, 2), x[:, 1] + 0.02 * torch.randn(200)
model = ph.identify(ph.Samples(x=x, dx=dx, u=u, y=y, names=ph.Names(states=["angle", "speed"])))
print("The model rests at", ph.equilibria(model)[0].detach().numpy().round(3))

for target in (1.0, torch.pi):
    controller = ph.energy_shaping(model, {"angle": target})
    run = ph.simulate(pendulum, [0.0, 0.0], torch.linspace(0, 20, 201), controller=controller)
    angle = float(run.x[-1, 0])
    print(f"Asked for {target:.3f} rad, the true pendulum settles at {angle:.3f}.")
    assert abs(angle - target) < 0.02 * target
