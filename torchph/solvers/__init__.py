"""Solvers of the regularised least-squares problem."""

from torchph.solvers.convex_concave import ConvexConcave
from torchph.solvers.fitting import FitResult
from torchph.solvers.gauss_newton import GaussNewton
from torchph.solvers.objective import misfit, penalty
from torchph.solvers.representer import Coefficients, coefficients
from torchph.solvers.unrolling import unroll

__all__ = [
    "Coefficients",
    "ConvexConcave",
    "FitResult",
    "GaussNewton",
    "coefficients",
    "misfit",
    "penalty",
    "unroll",
]
