"""Which kernel each part really uses."""

import copy

from torchph.features.base import Role
from torchph.kernels import Kernel
from torchph.kernels.algebra import Square


def own_kernel(kernel: Kernel, n_states: int, role: Role) -> Kernel:
    """Return a checked float64 copy of k, or of k² for J.

    With a shared kernel, casting, loading or training one model would change every other.
    """
    states = kernel.states(n_states)
    if role == "H":
        kernel.require_smooth()
        if not states:
            raise ValueError(f"The kernel {kernel} gives a constant H, whose gradient is zero. Use Gaussian.")
    own = copy.deepcopy(kernel).double()
    return Square(own) if role == "J" else own
