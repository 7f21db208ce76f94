"""Features: how a kernel becomes a finite basis."""

from torchph.features.exact import Exact
from torchph.features.fourier import RandomFourier
from torchph.features.nystrom import Nystrom

__all__ = ["Exact", "Nystrom", "RandomFourier"]
