"""Kernels: what each learned part may look like."""

from torchph.kernels.base import Kernel

__all__ = ["Kernel"]
