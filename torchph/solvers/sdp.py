"""One step of Algorithm 1 on tensors: what goes into the subproblem, and the checks on what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchph.data import Samples
from torchph.errors import FitError
from torchph.features.base import Basis
from torchph.model import PortHamiltonian
from torchph.model.learned import Bowl, Expansion
from torchph.model.part import matvec
from torchph.solvers.objective import Penalties
from torchph.solvers.problem import own_parts, semidefinite_factor
from torchph.solvers.unknowns import trainable

if TYPE_CHECKING:
    from torchph.solvers.subproblem import Subproblem

# An interior-point step factors a dense matrix with a row for each unknown. At these sizes one
# subproblem takes about a minute, and a fit needs tens of them.
MOST_UNKNOWNS = 4000
MOST_COEFFICIENTS = 4_000_000
MOST_SAMPLES = 2000
MOST_DIFFERENTIATED = 6000
# How far the solver may miss a constraint, as a share of the root of the objective.
_SLACK = 1e-3


@dataclass(frozen=True)
class Iterate:
    """∇H, J, R and G at the samples, by role, and the residuals there, by "dx" and "y"."""

    values: Mapping[str, Tensor]
    residuals: Mapping[str, Tensor]


@dataclass(frozen=True)
class Step:
    """A subproblem's solution. `weights` are shaped as in the model, and `bound` is its optimal value."""

    iterate: Iterate
    weights: Mapping[str, Tensor]
    objective: float
    bound: float


def learned_roles(model: PortHamiltonian, samples: Samples) -> dict[str, Expansion]:
    """Return the parts that the semidefinite program fits, or raise if it cannot take this problem."""
    if len(samples) > MOST_SAMPLES:
        raise _too_large(f"{len(samples):,} samples")
    if model.source is not None or model.steering:
        raise ValueError("The semidefinite program has no source, and no input in J or R. Use GaussNewton.")
    parts = own_parts(model)
    weights = {id(part.weight) for role, part in parts.items() if _is_plain(part, role)}
    for name, parameter in trainable(model).items():
        if id(parameter) not in weights:
            raise ValueError(
                f"The semidefinite program fits only parts given as kernels, and {name} is not one. "
                "Use GaussNewton, or freeze that parameter with requires_grad_(False)."
            )
    return {role: part for role, part in parts.items() if part.gain.any()}


def _is_plain(part: Expansion, role: str) -> bool:
    ones = torch.ones_like(part.gain)
    return not isinstance(part, Bowl) and torch.equal(part.gain, ones.triu(1) if role == "J" else ones)


def _too_large(size: str) -> ValueError:
    return ValueError(
        f"A semidefinite program with {size} is too large to finish. Use GaussNewton, which minimises the "
        "same objective, or fewer samples and features."
    )


class Sdp:
    """Algorithm 1 for a float64 model whose learned parts have the given bases."""

    def __init__(
        self,
        model: PortHamiltonian,
        samples: Samples,
        bases: Mapping[str, Basis],
        penalties: Penalties,
        *,
        differentiable: bool = False,
    ) -> None:
        self.model, self.differentiable = model, differentiable
        self.samples = samples.to(model.output_offset)
        self.sizes = {role: basis.size for role, basis in bases.items()}
        self._require_small()
        x = self.samples.x
        self.u = x[:, :0] if samples.u is None else model.port_input(self.samples.u)
        self.tables = {role: basis.gradient(x) if role == "H" else basis(x) for role, basis in bases.items()}
        self.penalties = {
            role: torch.as_tensor(penalties.of(model.parts[role]), dtype=x.dtype).to(x).reshape(())
            for role in bases
        }
        self._subproblem: Subproblem | None = None

    def current(self) -> Iterate:
        """Return the iterate that the model stands at."""
        parts, x = self.model.parts, self.samples.x
        return self._iterate(
            {role: parts[role].gradient(x) if role == "H" else parts[role](x) for role in parts}
        )

    def step(self, last: Iterate, objective: float) -> Step:
        """Solve the subproblem around `last`, which has about that objective, and check feasibility."""
        # The residuals and p are measured in unit², which brings the solver's numbers near one.
        unit = max(objective / len(self.samples), 1e-24) ** 0.25
        inputs = self._inputs(last, unit)
        if self._subproblem is None:
            from torchph.solvers.subproblem import Shape, Subproblem

            shape = Shape(
                len(self.samples), self.model.n_states, self.model.n_inputs, "y" in last.residuals, self.sizes
            )
            varying = {name for name, value in inputs.items() if value.requires_grad or "basis" not in name}
            self._subproblem = Subproblem(shape, inputs, varying)
        solution = self._subproblem(inputs, differentiable=self.differentiable)
        if not all(value.isfinite().all() for value in solution.values()):
            raise FitError("The semidefinite solver returned numbers that are not finite. Rescale the data.")

        weights = {role: self._weight(role, solution[role]) for role in self.sizes}
        iterate = self._iterate(
            {**last.values, **{role: self._value(role, w) for role, w in weights.items()}}
        )
        with torch.no_grad():
            bounds = torch.cat([unit**2 * solution[name].norm(dim=1) for name in iterate.residuals])
            errors = torch.cat([residual.norm(dim=1) for residual in iterate.residuals.values()])
            penalty = float(sum(self.penalties[role] * solution[role].square().sum() for role in weights))
            if (miss := float((errors - bounds).max())) > _SLACK * unit**2 * len(self.samples) ** 0.5:
                raise FitError(
                    f"The semidefinite solver returned an infeasible point: a residual exceeds its bound by "
                    f"{miss:.3g}. Rescale the data to order one, raise the penalties, or use GaussNewton."
                )
            return Step(iterate, weights, float(errors @ errors) + penalty, float(bounds @ bounds) + penalty)

    def _require_small(self) -> None:
        N, n, m = len(self.samples), self.model.n_states, self.model.n_inputs
        H, J, R, G = (self.sizes.get(role, 0) for role in "HJRG")
        pairs = n * (n - 1) // 2
        unknowns = H + J * pairs + R * n * (R * n + 1) // 2 + G * n * m
        coefficients = N * (H * n + J * pairs + R * R * (pairs + n) + G * n * m + (2 * n + 1) ** 4 // 4)
        # The derivative solves a dense system in all the variables and constraints.
        dense = self.differentiable and 3 * unknowns + N * (2 * n + 2) ** 2 > MOST_DIFFERENTIATED
        if unknowns > MOST_UNKNOWNS or coefficients > MOST_COEFFICIENTS or dense:
            raise _too_large(f"{unknowns:,} unknowns and {N:,} samples of {n} states")

    def _iterate(self, values: Mapping[str, Tensor]) -> Iterate:
        effort, G = values["H"], values["G"]
        residuals = {"dx": self.samples.dx + matvec(values["R"] - values["J"], effort) - matvec(G, self.u)}
        if self.samples.y is not None:
            residuals["y"] = matvec(G.mT, effort) + self.model.output_offset - self.samples.y
        return Iterate(values, residuals)

    def _inputs(self, last: Iterate, unit: float) -> dict[str, Tensor]:
        n, m = self.model.n_states, self.model.n_inputs
        effort, J, R, G = (last.values[role] for role in "HJRG")
        inputs = {
            "unit": effort.new_tensor(unit),
            "last e": effort,
            "last J": J[:, *torch.triu_indices(n, n, 1)],
            "last R": R[:, *torch.triu_indices(n, n)],
            "last G": G.flatten(1),
            "u": self.u.repeat(1, n) / unit,
            "effort dx": effort.repeat(1, n) / unit,
            "effort y": effort.repeat(1, m) / unit,
            "matrix dx": (R - J).flatten(1) / unit,
            "matrix y": G.mT.flatten(1) / unit,
        }
        for name, residual in last.residuals.items():
            inputs[f"residual {name}"] = residual / unit**2
        for role, table in self.tables.items():
            if role == "R":
                table = (table[:, :, None] * table[:, None]).flatten(1)
            inputs[f"basis {role}"] = table.flatten(0, -2)
            inputs[f"penalty {role}"] = self.penalties[role].sqrt() / unit**2
        return inputs

    def _weight(self, role: str, solved: Tensor) -> Tensor:
        n, size = self.model.n_states, self.sizes[role]
        if role == "R":
            # The solver's matrix is semidefinite only to its tolerance. Its factor is so exactly.
            return semidefinite_factor(solved, 1e-9).reshape(size, n, -1)
        if role == "J":
            weight = solved.new_zeros(size, n, n)
            weight[:, *torch.triu_indices(n, n, 1)] = solved
            return weight
        return solved.reshape(size, 1 if role == "H" else n, -1)

    def _value(self, role: str, weight: Tensor) -> Tensor:
        if role == "H":
            return self.tables[role] @ weight.flatten()
        matrix = torch.tensordot(self.tables[role], weight, 1)
        if role == "G":
            return matrix
        return matrix - matrix.mT if role == "J" else matrix @ matrix.mT
