"""Running a model over time."""

from torchph.simulation.run import simulate
from torchph.simulation.stepping import step

__all__ = ["simulate", "step"]
