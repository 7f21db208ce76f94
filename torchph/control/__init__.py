"""Composing blocks, linearising them and designing controllers."""

from torchph.control.equilibrium import equilibria
from torchph.control.linear import linearise, to_control
from torchph.control.network import feedback, interconnect
from torchph.control.passivity import damping_injection, energy_shaping
from torchph.control.regulator import Regulator

__all__ = [
    "Regulator",
    "damping_injection",
    "energy_shaping",
    "equilibria",
    "feedback",
    "interconnect",
    "linearise",
    "to_control",
]
