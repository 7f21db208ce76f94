"""The dead time of a model's inputs, where it cannot be kept."""

import warnings
from collections.abc import Iterable

from torchph.errors import DataWarning
from torchph.model.port_hamiltonian import PortHamiltonian


def warn_of_delay(model: PortHamiltonian, ports: Iterable[int], label: str, *, stacklevel: int) -> None:
    """Warn if any of these ports, which a loop is about to be closed on, has a delay."""
    delay, names = model.delay.tolist(), model.names.inputs
    if late := [f"{delay[port]:.4g} on {names[port]!r}" for port in ports if delay[port]]:
        warnings.warn(
            DataWarning(
                f"The delay of {label} ({', '.join(late)}) is left out, because a delayed port "
                "is not passive. The real loop may be less stable than this one. "
                "Set the model's delay to 0 to accept that.",
                "delay_left_out",
            ),
            stacklevel=stacklevel + 1,
        )
