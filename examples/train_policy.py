"""Train a neural policy through a model identified from one noisy log, and run it on the true plant.

The plant is a mass on a stiffening spring, whose force is limited and arrives two rows late. The gradient
of the tracking error flows through the model and its delay. The plant only gives the log, and the final test.
"""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn

import torchph as ph

STEP, LATE, LIMIT, NOISE, ROWS = 0.1, 2, 2.0, 0.005, 50
rng = np.random.default_rng(0)
torch.manual_seed(0)


def plant(x: np.ndarray, sent: list[float]) -> np.ndarray:
    """Return the state one row later, given all the commands so far."""
    force = sent[-1 - LATE] if len(sent) > LATE else 0.0
    run = solve_ivp(lambda t, x: [x[1], force - 2 * x[0] - x[0] ** 3 - 0.4 * x[1]], (0, STEP), x, rtol=1e-8)
    return run.y[:, -1]


commands, states = [0.0] * 10 + rng.uniform(-LIMIT, LIMIT, 39).repeat(10).tolist(), [np.zeros(2)]
for row in range(1, len(commands)):
    states.append(plant(states[-1], commands[:row]))
measured = states + NOISE * rng.normal(size=(len(states), 2))
names = ph.Names(states=["position", "speed"], inputs="force")
model = ph.identify(ph.Trajectory(t=STEP * np.arange(len(states)), x=measured, u=commands, names=names))
model.requires_grad_(False)

network = nn.Sequential(nn.Linear(3 + LATE, 32), nn.Tanh(), nn.Linear(32, 1), nn.Tanh()).double()


class Policy:
    """Steers each run to its own goal. It remembers the commands that are still under way."""

    def __init__(self, goal: Tensor) -> None:
        self.goal, self.recent = goal, goal.new_zeros(len(goal), LATE)

    def __call__(self, t: Tensor, x: Tensor, z: Tensor | None) -> Tensor:
        share = network(torch.cat([x, self.goal, self.recent], 1))
        self.recent = torch.cat([share, self.recent[:, :-1]], 1)
        return LIMIT * share


t, steps = STEP * torch.arange(ROWS), 150
optimiser = torch.optim.Adam(network.parameters(), betas=(0.8, 0.95))
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.03, total_steps=steps, cycle_momentum=False)
for step in range(steps):
    x0, goal = (torch.rand(32, 3, dtype=torch.float64) - 0.5).mul(1.2).split([2, 1], 1)
    run = ph.simulate(model, x0, t[:35], policy=Policy(goal), u_before=0)
    loss = (run.x[..., 0] - goal).abs().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()
    if step % 50 == 0:
        print(f"Step {step}: the model misses its goals by {loss.item():.3f} on average.")

for target in (0.5, -0.3):
    policy, state, sent, positions = Policy(torch.tensor([[target]]).double()), np.zeros(2), [], []
    for time in t:
        with torch.no_grad():
            sent.append(policy(time, torch.tensor(state + NOISE * rng.normal(size=(1, 2))), None).item())
        state = plant(state, sent)
        positions.append(state[0])
    miss = np.abs(np.array(positions[ROWS // 2 :]) - target).max()
    print(f"Asked for {target}, the true plant stays within {miss:.3f} of it after 2.5 s.")
    assert miss < 0.02
