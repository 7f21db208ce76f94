"""States from readings: the first state of a log, the Kalman filter and the observer."""

from torchph.estimation.filtering import estimate, predict
from torchph.estimation.observer import Observer

__all__ = ["Observer", "estimate", "predict"]
