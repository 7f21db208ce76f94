"""Training with Lightning. Importing this loads Lightning, which takes seconds."""

from torchph.training.data_module import PortHamiltonianDataModule
from torchph.training.extension import extend
from torchph.training.module import PortHamiltonianModule

__all__ = ["PortHamiltonianDataModule", "PortHamiltonianModule", "extend"]
