"""The reference problem: the paper's circuit, 16 samples, Gaussian kernels with σ = 1, penalties of 1e-6."""

from importlib.resources import files

import numpy as np

import torchph as ph

CIRCUIT = {"J": [[0.0, 1.0], [-1.0, 0.0]], "G": [[0.0], [1.0]]}
# What is known, and the least objective that an independent SciPy program found.
PROBLEMS = {"J and G known": (CIRCUIT, 3.488e-6), "nothing known": ({}, 8.478e-6)}


def samples() -> ph.Samples:
    with (files("torchph") / "cli" / "circuit.csv").open() as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
    return ph.Samples(x=table[:, :2], dx=table[:, 2:4], u=table[:, 4], y=table[:, 5])


def model(data: ph.Samples, *, features=None, kernel=None, **known) -> ph.PortHamiltonian:
    """Return a model that learns every part that is not given, by default on exact features."""
    parts = dict.fromkeys("HJRG", kernel or ph.kernels.Gaussian(1.0)) | known
    features = features or ph.features.Exact(data.x)
    return ph.PortHamiltonian(data.n_states, data.n_inputs, **parts, features=features)


def violations(model: ph.PortHamiltonian, seed: int = 0) -> dict[str, float]:
    """Return the worst relative breach of each guarantee, at states from 0.01 to 1,000 in size."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(400, model.n_states)) * np.logspace(-2, 3, 400)[:, None]
    u = rng.normal(size=(400, model.n_inputs))
    values = model.J(x), model.R(x), model.G(x), model.effort(x), model(x, u), model.output(x)
    J, R, G, e, dx, y = (value.detach().numpy() for value in values)

    def size(array: np.ndarray) -> np.ndarray:
        return np.abs(array).reshape(len(x), -1).sum(1) + 1e-80

    power = (size(J) + size(R)) * size(e) ** 2 + size(G) * size(e) * size(u)
    return {
        "J + Jᵀ": float((np.abs(J + J.swapaxes(1, 2)).sum((1, 2)) / size(J)).max()),
        "R below 0": float(max(0, (-np.linalg.eigvalsh(R)[:, 0] / size(R)).max())),
        "dH/dt above yᵀu": float(max(0, (((e * dx).sum(1) - (y * u).sum(1)) / power).max())),
    }
