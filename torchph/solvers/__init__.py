"""Solvers of the regularised least-squares problem."""

from torchph.solvers.convex_concave import ConvexConcave
from torchph.solvers.fitting import FitResult, fit
from torchph.solvers.gauss_newton import GaussNewton
from torchph.solvers.objective import misfit, penalty
from torchph.solvers.regression import KernelRegression
from torchph.solvers.representer import Coefficients, coefficients
from torchph.solvers.unrolling import unroll

__all__ = [
    "Coefficients",
    "ConvexConcave",
    "FitResult",
    "GaussNewton",
    "KernelRegression",
    "coefficients",
    "fit",
    "misfit",
    "penalty",
    "unroll",
]
