"""The port-Hamiltonian model, its parts and its file."""

# A file can only ask for parts that have been imported.
from torchph.features import ridges as ridges
from torchph.model import network as network
from torchph.model import resistors as resistors
from torchph.model import steering as steering
from torchph.model import sums as sums
from torchph.model.equations.building import from_equations
from torchph.model.port_hamiltonian import PortHamiltonian
from torchph.model.storage import load, save

__all__ = ["PortHamiltonian", "from_equations", "load", "save"]
