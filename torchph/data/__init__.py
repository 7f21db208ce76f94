"""The data that models are fitted to."""

from torchph.data.names import Names
from torchph.data.samples import Samples
from torchph.data.trajectory import Trajectory

__all__ = ["Names", "Samples", "Trajectory"]
