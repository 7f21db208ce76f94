"""`identify`, and what goes with the models that it returns."""

from torchph.identification.diagnostics.bands import simulation_band
from torchph.identification.diagnostics.uncertainty import posterior_band, posterior_draws
from torchph.identification.identify import identify

__all__ = ["identify", "posterior_band", "posterior_draws", "simulation_band"]
