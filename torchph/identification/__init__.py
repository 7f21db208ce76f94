"""`identify`, and what goes with the models that it returns."""

from torchph.identification.diagnostics.bands import simulation_band
from torchph.identification.diagnostics.uncertainty import posterior_band, posterior_draws
from torchph.identification.identify import identify
from torchph.identification.initial_state import initial_state

__all__ = ["identify", "initial_state", "posterior_band", "posterior_draws", "simulation_band"]
