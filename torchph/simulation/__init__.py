"""Running a model over time."""

from torchph.simulation.run import simulate

__all__ = ["simulate"]
