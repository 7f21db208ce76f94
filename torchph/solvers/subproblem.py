"""The semidefinite program that Algorithm 1 solves at each step, as one `CvxpyLayer`.

Each sample has a residual r = A e + b with e = ∇H: A is F for dx, and Gᵀ for y. With ΔA and Δe the
changes since the last iterate and r̄ the residual without the product ΔA Δe, the paper's constraint is

    [[p I, r̄, ΔA], [r̄ᵀ, p, −Δeᵀ], [ΔAᵀ, −Δe, I]] ⪰ 0.

The paper writes it around zero, where p is the small difference of large terms. The set is the same.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor

from torchph.errors import FitError

_PRECISE = {"solve_method": "Clarabel"}
# Clarabel's gradients are wrong for semidefinite cones of 4 × 4 and up, and SCS's at its default accuracy.
_DIFFERENTIABLE = {"solve_method": "SCS", "eps": 1e-9, "max_iters": 100_000}


@dataclass(frozen=True)
class Shape:
    """N samples, n states and m inputs; whether y was measured; and the basis size of each learned part."""

    N: int
    n: int
    m: int
    has_y: bool
    sizes: Mapping[str, int]


class Subproblem:
    """Maps the named tensors that `Sdp` prepares to the optimal weights and bounds p, by name.

    Inputs that are not in `varying` are compiled in as constants.
    """

    def __init__(self, shape: Shape, inputs: Mapping[str, Tensor], varying: set[str]) -> None:
        self.shape, self._inputs, self._varying = shape, inputs, varying
        self._parameters: dict[str, cp.Parameter] = {}
        self._variables: dict[str, cp.Variable] = {}
        self._constraints: list[Any] = []
        self._costs: list[Any] = []
        self._formulate()
        # The root of the cost has the same minimiser, and is a single cone of a well-scaled size.
        problem = cp.Problem(cp.Minimize(cp.norm(cp.hstack(self._costs))), self._constraints)
        parameters, variables = list(self._parameters.values()), list(self._variables.values())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Your problem has too many parameters")
            # From cvxpylayers 1.3 the default is another backend, whose gradients are far off here.
            self._layer = CvxpyLayer(problem, parameters, variables, solver="DIFFCP", canon_backend="SCIPY")

    def __call__(self, inputs: Mapping[str, Tensor], *, differentiable: bool) -> dict[str, Tensor]:
        values = [inputs[name].cpu() for name in self._parameters]
        if not all(value.isfinite().all() for value in inputs.values()):
            raise FitError("The subproblem holds numbers that are not finite. Check the known parts.")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "__array__ implementation", DeprecationWarning)
                # SCS only warns when it runs out of iterations.
                warnings.filterwarnings("error", "Solved/Inaccurate")
                solution = self._solve(values, dict(_DIFFERENTIABLE if differentiable else _PRECISE))
        except (SolverError, UserWarning) as error:
            raise FitError(
                f"The semidefinite solver failed ({error}). Rescale the data or raise the penalties."
            ) from error
        device = inputs["unit"].device
        return {name: value.to(device) for name, value in zip(self._variables, solution, strict=True)}

    def _solve(self, values: list[Tensor], options: dict[str, Any]) -> tuple[Tensor, ...]:
        if not (torch.is_grad_enabled() and any(value.requires_grad for value in values)):
            return self._layer(*values, solver_args=options)
        # The default derivative, an iterative solve, stops early on these systems and can be 100% off.
        options = options | {"mode": "dense"}
        return _UnitGradient.apply(lambda *leaves: self._layer(*leaves, solver_args=options), *values)

    def _formulate(self) -> None:
        n, m, sizes = self.shape.n, self.shape.m, self.shape.sizes
        effort = port = None
        if "H" in sizes:
            w = self._weights("H", (sizes["H"], 1))
            effort = self._change("e", cp.reshape(self._input("basis H") @ w, (-1, n), order="C"))
        terms = []
        if "R" in sizes:
            size = sizes["R"]
            S = self._weights("R", (size * n, size * n))
            self._constraints.append(S >> 0)
            blocks = np.arange((size * n) ** 2).reshape(size, n, size, n).transpose(0, 2, 1, 3)
            # R(x) is symmetric, so only its upper triangle needs an equation.
            a, b = np.triu_indices(n)
            entries = cp.vec(S, order="C")[blocks[..., a, b].ravel()]
            upper = self._input("basis R") @ cp.reshape(entries, (size**2, len(a)), order="C")
            terms.append(self._change("R", upper) @ _spread(n, a, b, 1))
        if "J" in sizes:
            a, b = np.triu_indices(n, 1)
            upper = self._input("basis J") @ self._weights("J", (sizes["J"], len(a)))
            terms.append(-self._change("J", upper) @ _spread(n, a, b, -1))
        flow = sum(terms) if terms else None
        if "G" in sizes:
            port = self._change("G", self._input("basis G") @ self._weights("G", (sizes["G"], n * m)))
        self._bound("dx", n, flow, effort, None if port is None else -self._times("u", port, n, m))
        if self.shape.has_y:
            transposed = None if port is None else port[:, np.arange(n * m).reshape(n, m).T.ravel()]
            self._bound("y", m, transposed, effort, None)

    def _input(self, name: str) -> Any:
        if name not in self._varying:
            return cp.Constant(self._inputs[name].detach().cpu().numpy())
        return self._parameters.setdefault(name, cp.Parameter(tuple(self._inputs[name].shape)))

    def _weights(self, role: str, shape: tuple[int, int]) -> Any:
        weights = self._variables[role] = cp.Variable(shape, symmetric=role == "R")
        self._costs.append(self._input(f"penalty {role}") * cp.vec(weights, order="C"))
        return weights

    def _change(self, name: str, value: Any) -> Any:
        """Return a variable for (value − its last value) / unit. The equality keeps the program DPP."""
        change = cp.Variable(value.shape)
        self._constraints.append(self._input("unit") * change == value - self._input(f"last {name}"))
        return change

    def _times(self, name: str, entries: Any, rows: int, columns: int) -> Any:
        """Multiply by the input entry by entry, and sum each row of each sample's matrix."""
        return cp.multiply(self._input(name), entries) @ np.kron(np.eye(rows), np.ones((columns, 1)))

    def _bound(self, name: str, rows: int, matrix: Any, effort: Any, rest: Any) -> None:
        N, n = self.shape.N, self.shape.n
        terms = [] if rest is None else [rest]
        if matrix is not None:
            terms.append(self._times(f"effort {name}", matrix, rows, n))
        if effort is not None:
            terms.append(self._times(f"matrix {name}", effort @ np.tile(np.eye(n), rows), rows, n))
        residual = sum(terms, self._input(f"residual {name}"))
        if matrix is None or effort is None:
            # With one factor known the residual is affine, and needs no bound that would slow the descent.
            exact = self._variables[name] = cp.Variable((N, rows))
            self._constraints.append(exact == residual)
            self._costs.append(cp.vec(exact, order="C"))
            return
        p = self._variables[name] = cp.Variable((N, 1))
        self._costs.append(cp.vec(p, order="C"))
        order, first, last = rows + 1 + n, np.arange(rows), rows + 1 + np.arange(n)
        top = np.arange(rows + 1)
        flat = (
            p @ _spread(order, top, top, 1).sum(0, keepdims=True)
            + residual @ _spread(order, first, np.full(rows, rows), 1)
            + matrix @ _spread(order, first.repeat(n), np.tile(last, rows), 1)
            - effort @ _spread(order, np.full(n, rows), last, 1)
            + np.tile(_spread(order, last, last, 1).sum(0), (N, 1))
        )
        self._constraints.append(cp.reshape(flat, (N, order, order), order="C") >> 0)


def _spread(order: int, a: np.ndarray, b: np.ndarray, mirror: int) -> np.ndarray:
    """Return the map from the entries (a, b) to a flattened matrix that has `mirror` times them at (b, a)."""
    spread = np.zeros((len(a), order, order))
    spread[np.arange(len(a)), b, a] = mirror
    spread[np.arange(len(a)), a, b] = 1
    return spread.reshape(len(a), -1)


class _UnitGradient(torch.autograd.Function):
    """Calls the layer, and sends it gradients of norm one: it takes any below 1e-8 for zero."""

    @staticmethod
    def forward(ctx: Any, layer: Any, *values: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            ctx.values = [value.detach().requires_grad_() for value in values]
            ctx.solution = layer(*ctx.values)
        return tuple(value.detach() for value in ctx.solution)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        norm = torch.cat([gradient.flatten() for gradient in gradients]).norm().clamp_min(1e-300)
        scaled = [gradient / norm for gradient in gradients]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "__array__ implementation", DeprecationWarning)
            pulled = torch.autograd.grad(ctx.solution, ctx.values, scaled, retain_graph=True)
        return None, *(gradient * norm for gradient in pulled)
