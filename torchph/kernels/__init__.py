"""Kernels: what each learned part may look like. They combine with `+` and `*`."""

# A model file may name a square, so that class must be loaded.
from torchph.kernels import algebra as algebra
from torchph.kernels.base import Constant, Kernel
from torchph.kernels.gaussian import Gaussian
from torchph.kernels.matern import Matern
from torchph.kernels.periodic import Periodic
from torchph.kernels.polynomial import Polynomial

__all__ = ["Constant", "Gaussian", "Kernel", "Matern", "Periodic", "Polynomial"]
