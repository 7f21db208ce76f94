"""Running a model over time, freely or beside readings."""

from torchph.simulation.estimation import estimate, predict
from torchph.simulation.observer import Observer
from torchph.simulation.run import simulate

__all__ = ["Observer", "estimate", "predict", "simulate"]
