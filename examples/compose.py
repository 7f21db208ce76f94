"""Identify a pendulum on its own, then predict how it moves when a spring ties it to a known load."""

import torch

import torchph as ph

torch.manual_seed(0)
J, R, G = [[0, 1], [-1, 0]], [[0, 0], [0, 0.3]], [[0], [1]]
names = ph.Names(states=["angle", "momentum"], inputs="torque", outputs="speed")

# The rig stands in for the hardware. Only its noisy samples reach identify.
rig = ph.PortHamiltonian(
    2, 1, H=lambda x: 2 * (1 - x[:, 0].cos()) + x[:, 1] ** 2 / 2, J=J, R=R, G=G, names=names
)
x, u = 3 * torch.rand(100, 2) - 1.5, 2 * torch.rand(100, 1) - 1
dx, y = rig(x, u) + 0.01 * torch.randn(100, 2), rig.output(x) + 0.01 * torch.randn(100, 1)
learned = ph.identify(ph.Samples(x=x, dx=dx, u=u, y=y, names=names))

shaft = ph.PortHamiltonian(
    1,
    1,
    H=[[0.8]],
    J=[[0]],
    R=[[0]],
    G=[[1]],
    names=ph.Names(states="twist", inputs="rate", outputs="torque"),
)
flywheel = ph.PortHamiltonian(
    1,
    1,
    H=[[2.0]],
    J=[[0]],
    R=[[0.1]],
    G=[[1]],
    names=ph.Names(states="momentum", inputs="torque", outputs="speed"),
)


def machine(pendulum: ph.PortHamiltonian) -> ph.PortHamiltonian:
    """The shaft twists at the difference of the two speeds, and its torque acts on both ends."""
    K = {
        ("shaft.rate", "load.speed"): 1,
        ("shaft.rate", "arm.speed"): -1,
        ("load.torque", "shaft.torque"): -1,
        ("arm.torque", "shaft.torque"): 1,
    }
    return ph.interconnect({"arm": pendulum, "shaft": shaft, "load": flywheel}, K, external="load.torque")


t = torch.linspace(0, 20, 201)
with torch.no_grad():
    predicted, true = (ph.simulate(machine(arm), [0, 0, 0, 0], t, 0.4 * t.sin()) for arm in (learned, rig))
error = float((predicted.x - true.x).norm() / true.x.norm())
print("states:", *predicted.names.states)
print(f"The joined model is within {error:.1%} of the machine, of which it has seen no data.")
assert error < 0.05
