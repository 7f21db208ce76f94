"""`identify`, and what goes with the models that it returns."""

from torchph.identification.identify import identify
from torchph.identification.initial_state import initial_state
from torchph.identification.posterior import posterior_band, posterior_draws

__all__ = ["identify", "initial_state", "posterior_band", "posterior_draws"]
