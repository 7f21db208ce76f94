"""A model with more to learn, which answers at first as it did before."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_tensor
from torchph.features import RandomFourier
from torchph.features.base import Features
from torchph.kernels import Gaussian, Kernel, Periodic, Polynomial
from torchph.model import PortHamiltonian
from torchph.model.known import known_part
from torchph.model.learned import Dissipation, Energy, EnergySum, InputMatrix, Interconnection
from torchph.model.network import Blockwise
from torchph.model.part import Part
from torchph.model.resistors import Resistors
from torchph.model.sensor import Readout, Sensor, count_readings, known_sensor
from torchph.model.sums import Gated, PartSum
from torchph.model.typical import typical
from torchph.solvers.scales import typical_size

# The default length scale, in standard deviations of each state.
_WIDTH = 3.0
# L Lᵀ has no slope at L = 0. So an R starts with this share of the flow, which is lost in rounding.
_SEED_SHARE = 1e-18
_COUNT = 64


@torch.no_grad()
def extend(
    model: PortHamiltonian,
    *,
    H: Any = None,
    J: Any = None,
    R: Any = None,
    G: Any = None,
    sensor: Any = None,
    features: Features | None = None,
    states: Array = None,
) -> PortHamiltonian:
    """Return a copy of the model with a term added to some parts. Until it is trained, it answers the same.

    The sums are passive for any weights, and a kernel adds only a bounded function to H. The copy has no
    `summary` and no `posterior`.

    Args:
        model: Any model but a network, whose blocks can be extended before they are joined.
        H: A kernel; True for a Gaussian kernel three standard deviations of each state wide, and periodic in
            angles; or an array or a module as for `PortHamiltonian`. Those two are multiplied by a learned
            factor that starts at zero, and that is never negative in H and R. Likewise J, R and G.
        sensor: The same for the readings. A kernel or a module takes the states and the port's inputs, and
            the kernel for True depends on the states alone.
        features: How kernels become finite bases. The default is `RandomFourier(64)`.
        states: Typical states (N, n), which size the additions. By default those that `identify` saw.
    """
    parts = {"H": H, "J": J, "R": R, "G": G, "sensor": sensor}
    given = {role: value for role, value in parts.items() if value is not None and value is not False}
    _check(model, given, features)
    extended = copy.deepcopy(model).to("cpu", torch.float64)
    x, u, angles = _typical_rows(extended, states, needed=any(value is True for value in given.values()))
    extended.summary = extended.posterior = None
    before = _answers(extended, x, u)
    size = typical_size(before - before.mean(0), fallback=before.abs().mean(0))
    generator = torch.Generator().manual_seed(0)

    def effect(weight: Tensor, trial: Tensor) -> float:
        """Return the largest relative change of dx or z that a weight would make."""
        weight.copy_(trial)
        change = (_answers(extended, x, u) - before) / size
        weight.zero_()
        if not change.isfinite().all():
            raise ValueError(f"With the addition to {role}, the model is NaN or infinite at typical states.")
        return float(change.square().mean(0).max().sqrt())

    for role, value in given.items():
        if value is True:
            value = default_kernel(x, angles, among_inputs=role == "sensor")
        if isinstance(value, Kernel):
            term = _expansion(extended, role, value, features or RandomFourier(_COUNT))
        else:
            term = Gated(_known(extended, role, value), x.new_ones(1), signed=role not in "HR")
        _attach(extended, role, term)
        if isinstance(term, Dissipation):
            noise = torch.randn(term.gain.shape, dtype=x.dtype, generator=generator)
            term.weight.copy_(noise * (_SEED_SHARE / (effect(term.weight, noise) or 1.0)) ** 0.5)
        elif isinstance(term, Gated):
            if share := effect(term.weight, x.new_ones(1)):
                term.gain /= share
            else:
                # A module that itself starts at zero would get no gradient through a shut gate.
                term.weight.fill_(float(not _is_felt(term.part, role, x, u)))
    like = model.output_offset
    # A needless cast would change the dtype of the user's own modules.
    return extended if (like.dtype, like.device) == (x.dtype, x.device) else extended.to(like)


def summands(part: Any) -> Iterator[Any]:
    """Yield the terms of a part, without its resistors."""
    if isinstance(part, EnergySum | PartSum):
        for term in part.terms:
            yield from summands(term)
    elif isinstance(part, Resistors):
        yield from summands(part.rest)
    else:
        yield part


def _check(model: Any, given: dict[str, Any], features: Any) -> None:
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"extend needs a PortHamiltonian first, not {type(model).__name__}.")
    if features is not None and not isinstance(features, Features):
        raise TypeError(f"features must come from torchph.features, but is a {type(features).__name__}.")
    if not given:
        raise ValueError("There is nothing to add. Give H, J, R, G or sensor, as in H=True.")
    if any(isinstance(part, Blockwise) for part in model.parts.values()):
        raise ValueError("A network cannot be extended as a whole. Extend its blocks, and then join them.")
    for role, has in (("G", model.n_inputs), ("sensor", model.n_sensors)):
        if role in given and not has:
            raise ValueError(
                f"The model has no {'inputs' if role == 'G' else role}, so it has no {role} to add to."
            )
    if "J" in given and model.n_states == 1:
        raise ValueError("With one state J is zero, so nothing can be added to it.")
    kernel = given.get("H")
    if isinstance(kernel, Kernel) and any(isinstance(each, Polynomial) for each in kernel.modules()):
        raise ValueError(
            "A Polynomial kernel could make H unbounded below. Add a Gaussian, Matern or Periodic."
        )


def _typical_rows(model: PortHamiltonian, states: Array, *, needed: bool) -> tuple[Tensor, Tensor, list[int]]:
    """Return states (N, n), commands (N, m) and the angles. What is not known is taken to be of size 1."""
    x, u, periodic = map(torch.from_numpy, typical(model))
    if states is not None:
        x = as_tensor(states, "states").detach().to(x)
        if x.ndim != 2 or x.shape[1] != model.n_states or len(x) < 2 or not x.isfinite().all():
            raise ValueError(
                f"states must be rows of {model.n_states} finite numbers, and has shape {tuple(x.shape)}."
            )
        x = x[torch.arange(len(u)) * len(x) // len(u)]
    elif needed and x.isnan().all():
        raise ValueError(
            "The model remembers no data to choose a length scale from. Give states=, or a kernel."
        )
    rows = torch.cat([x, u], 1)
    noise = torch.randn(rows.shape, dtype=rows.dtype, generator=torch.Generator().manual_seed(0))
    x, u = torch.where(rows.isnan(), noise, rows).tensor_split([model.n_states], 1)
    return x, u, periodic.nonzero()[:, 0].tolist()


def _answers(model: PortHamiltonian, x: Tensor, u: Tensor) -> Tensor:
    """Return dx, followed by z."""
    u_or_none = u if model.n_inputs else None
    return torch.cat([model(x, u_or_none), *([model.reading(x, u_or_none)] if model.n_sensors else [])], 1)


def _is_felt(part: Part, role: str, x: Tensor, u: Tensor) -> bool:
    return bool((part(x, u) if role == "sensor" else part.gradient(x) if role == "H" else part(x)).any())


def default_kernel(x: Tensor, angles: Sequence[int] = (), *, among_inputs: bool = False) -> Kernel:
    """Return a smooth kernel for states like x (N, n). It may be `among_inputs`, which it then skips."""
    others = [i for i in range(x.shape[1]) if i not in angles]
    spread = typical_size(x - x.mean(0), fallback=x.abs().mean(0))
    if not others:
        return Periodic(dims=angles)
    smooth = Gaussian(_WIDTH * spread[others], dims=others if angles or among_inputs else None)
    return smooth * Periodic(dims=angles) if angles else smooth


def _expansion(model: PortHamiltonian, role: Any, kernel: Kernel, features: Features) -> Any:
    n, m = model.n_states, model.n_inputs
    basis = features.basis(kernel, *((n + m, "G") if role == "sensor" else (n, role))).cpu()

    def free(rows: int, columns: int) -> Tensor:
        return torch.ones(basis.size, rows, columns, dtype=torch.float64)

    if role == "sensor":
        return Sensor(Readout(basis, free(model.n_sensors, 1)))
    if role == "J":
        return Interconnection(basis, free(n, n).triu(1))
    if role == "H":
        return Energy(basis, free(1, 1))
    return Dissipation(basis, free(n, n)) if role == "R" else InputMatrix(basis, free(n, m))


def _known(model: PortHamiltonian, role: str, given: Any) -> Part:
    n, m, like = model.n_states, model.n_inputs, model.output_offset
    if role != "sensor":
        return known_part(given, role, n, m if role == "G" else n)
    part = known_sensor(given, n, m, like)
    if (count := count_readings(part, n, m, like)) != model.n_sensors:
        raise ValueError(
            f"The addition to sensor gives {count} readings, but the model has {model.n_sensors}."
        )
    return part


def _attach(model: PortHamiltonian, role: str, term: Part) -> None:
    own: Any = model.sensor if role == "sensor" else model.parts[role]
    kind = EnergySum if role == "H" else PartSum
    whole = kind([*(own.terms if isinstance(own, kind) else [own]), term])
    if role == "sensor":
        model.sensor = whole
        return
    model.parts[role] = whole
    for resistors in model.parts["R"].modules():
        if isinstance(resistors, Resistors) and resistors.energy is own:
            object.__setattr__(resistors, "energy", whole)
