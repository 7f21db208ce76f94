"""Kernels: what each learned part may look like. They combine with `+` and `*`."""

# A model file may name a sum or a product, so those classes must be loaded.
from torchph.kernels import algebra as algebra
from torchph.kernels.base import Kernel
from torchph.kernels.constant import Constant
from torchph.kernels.gaussian import Gaussian
from torchph.kernels.matern import Matern
from torchph.kernels.periodic import Periodic
from torchph.kernels.polynomial import Polynomial

__all__ = ["Constant", "Gaussian", "Kernel", "Matern", "Periodic", "Polynomial"]
