"""The port-Hamiltonian model, its parts and its file."""

from torchph.model.port_hamiltonian import PortHamiltonian
from torchph.model.storage import load, save

__all__ = ["PortHamiltonian", "load", "save"]
