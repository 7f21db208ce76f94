"""One fit: the model to work on, its data and its start. And what a solver is."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Literal

import torch
from torch import Tensor, nn

from torchph.data import Samples
from torchph.features.sections import Sections
from torchph.features.terms import Mixed
from torchph.model import PortHamiltonian
from torchph.model.learned import Dissipation, Energy, Expansion
from torchph.model.network import Blockwise
from torchph.solvers.linear_start import start_linear
from torchph.solvers.objective import Penalties, learned_parts, squared_norm
from torchph.solvers.reduction import seen_directions

Start = Literal["auto", "linear", "paper", "current"]
# Called with the objective after each iteration, and the share of the allowed iterations that is spent.
Report = Callable[[float, float], None]
_ROWS = 2048


class Problem:
    """Holds a float64 copy of the model, so that a fit which fails or is interrupted changes nothing."""

    def __init__(self, model: PortHamiltonian, samples: Samples, penalties: Penalties, start: Start) -> None:
        self.samples, self.penalties, self.start = samples, penalties, start
        self.copy = copy.deepcopy(model).double()
        self._restarted = restarted(self.copy, start)
        self._replaced: list[tuple[Expansion, nn.Module, Tensor | None]] = []

    @cached_property
    def model(self) -> PortHamiltonian:
        """The model for a solver to change. Its bases hold only what the samples see."""
        for part in learned_parts(self.copy):
            _renormalise(part)
        seen: dict[Expansion, list[Tensor]] = {}
        for whole in self.copy.parts.values():
            for part, x in _evaluations(whole, self.samples.x):
                seen.setdefault(part, []).append(x)
        for part, states in seen.items():
            directions = seen_directions(part, torch.cat(states) if len(states) > 1 else states[0])
            self._replaced.append((part, part.basis, directions))
            if directions is not None:
                basis = Mixed(part.basis, directions, directions.new_zeros(()))
                _rebase(part, basis, directions.mT)
        return self.copy

    def begin(self) -> None:
        """Move the model to its start. A solver calls this once it has accepted the problem."""
        model = self.model
        if self.start == "paper":
            _start_as_paper(model, self.samples)
        elif self._restarted:
            start_linear(model, self.samples, self._restarted)
            if self.samples.y is None:
                _balance(model, self.penalties)

    def solved(self) -> PortHamiltonian:
        """Return the solver's model on the bases that it came with."""
        for part, basis, directions in self._replaced:
            _rebase(part, basis, directions)
        self._replaced = []
        return self.copy


@dataclass(frozen=True)
class Outcome:
    """How a solver ended. The solution itself is left in `Problem.model`."""

    converged: bool
    history: list[float]
    bounds: tuple[float, ...] = ()


class Solver(ABC):
    """A method for `fit`. It holds options only, so one solver can serve any number of fits."""

    @abstractmethod
    def solve(self, problem: Problem, report: Report) -> Outcome:
        """Minimise the objective, or raise `FitError`."""


def checked_tolerance(tolerance: float) -> None:
    """Raise unless the tolerance is a share."""
    if not isinstance(tolerance, Real) or not 0 <= tolerance < 1:
        raise ValueError(f"tolerance must be a number from 0 to below 1, not {tolerance!r}.")


def restarted(model: PortHamiltonian, start: Start) -> list[Expansion]:
    """Return the parts that are to begin as a linear fit."""
    return [part for part in learned_parts(model) if start == "linear" or (start == "auto" and part.fresh)]


def own_parts(model: PortHamiltonian) -> dict[str, Expansion]:
    """Return those of H, J, R and G that are themselves expansions, and not frozen."""
    parts = model.parts.items()
    return {role: part for role, part in parts if isinstance(part, Expansion) and part.weight.requires_grad}


def set_factor(part: Dissipation, factor: Tensor) -> None:
    """Give R the factor L, shaped (size · n, rank)."""
    part.resize(factor.shape[1])
    part.weight.data = factor.reshape(part.gain.shape).contiguous()


def semidefinite_factor(matrix: Tensor, cutoff: float) -> Tensor:
    """Return L, with at least one column, such that L Lᵀ is `matrix` without its small eigenvalues.

    As L = S V (VᵀSV)^(−½) with V held fixed, it has the right derivative among matrices of that rank,
    whereas the derivative of `eigh` is infinite at repeated eigenvalues.
    """
    values, vectors = torch.linalg.eigh(matrix.detach())
    kept = values > cutoff * values.abs().max()
    if not kept.any():
        return 0 * matrix[:, :1]
    vectors = (vectors[:, kept] * values[kept].rsqrt()).flip(1)
    spanning = matrix @ vectors
    root = torch.linalg.cholesky(vectors.mT @ spanning)
    return torch.linalg.solve_triangular(root.mT, spanning, upper=True, left=False)


def _evaluations(part: nn.Module, x: Tensor) -> Iterator[tuple[Expansion, Tensor]]:
    """Yield each learned expansion in a part, with the states at which the samples evaluate it."""
    if isinstance(part, Blockwise):
        for inner, own in part.each(x):
            yield from _evaluations(inner, own)
    elif isinstance(part, Expansion) and part.weight.requires_grad:
        yield part, x


def _rebase(part: Expansion, basis: nn.Module, change: Tensor | None) -> None:
    part.basis = basis  # type: ignore[assignment]
    if change is not None:
        part.gain = part.gain[:1].repeat(len(change), 1, 1)
        part.weight.data = torch.tensordot(change, part.weight.data, 1)


def _renormalise(part: Expansion) -> None:
    """Make ‖w‖ the norm again if the kernel was trained since the basis was made. The function stays."""
    basis = part.basis
    if isinstance(basis, Sections) and (part.gain == part.gain[:1]).all():
        root = basis.norm_factor()
        if (root - torch.eye(basis.size).to(root)).abs().max() > 1e-3:
            basis.whitening = torch.linalg.solve_triangular(root, basis.whitening, upper=True, left=False)
            _rebase(part, basis, root)


def _balance(model: PortHamiltonian, penalties: Penalties) -> None:
    """Without y, s H and F / s fit alike. Take the s of least penalty, which solvers reach only slowly."""
    own = own_parts(model)
    if not isinstance(own.get("H"), Energy) or "J" not in own or "R" not in own:
        return
    H, J, R = (float(penalties.of(own[role]) * squared_norm(own[role])) for role in "HJR")
    if H > 0 and J + R > 0:
        for role, power in {"H": 1, "J": -1, "R": -0.5}.items():
            own[role].weight.data *= ((J + R) / H) ** (power / 4)


def _start_as_paper(model: PortHamiltonian, samples: Samples) -> None:
    """Set M = I and c = v = 0. Then Q = Σ φ(xᵢ)φ(xᵢ)ᵀ ⊗ I, whatever the features."""
    own = own_parts(model)
    if len(own) < len([part for part in learned_parts(model) if part is not model.input_map]) or any(
        (part.gain != 1).any() for role, part in own.items() if role != "J"
    ):
        raise ValueError('start="paper" needs a single model built from kernels. Use start="current".')
    for part in own.values():
        part.weight.data.zero_()
    if isinstance(R := own.get("R"), Dissipation):
        tables = (R.basis(x.to(R.gain)) for x in samples.x.split(_ROWS))
        gram = sum((phi.mT @ phi for phi in tables), R.gain.new_zeros(()))
        factor = semidefinite_factor(gram, 1e-12).contiguous()
        set_factor(R, torch.kron(factor, torch.eye(model.n_states).to(factor)))
