"""Fitting a given model to logs, by simulation or prediction error."""

from torchph.fitting.bands import simulation_band
from torchph.fitting.given import fit, run_error
from torchph.fitting.monitoring import Check, check
from torchph.fitting.uncertainty import posterior_band, posterior_draws

__all__ = ["Check", "check", "fit", "posterior_band", "posterior_draws", "run_error", "simulation_band"]
