"""States from readings: the first state of a log, the Kalman filter and the observer."""

from torchph.estimation.filtering import estimate, predict
from torchph.estimation.first_state import initial_state
from torchph.estimation.observer import Observer

__all__ = ["Observer", "estimate", "initial_state", "predict"]
