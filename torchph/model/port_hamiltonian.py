"""The model."""

from typing import Any

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor
from torchph.data.names import Names, complete_names
from torchph.features.base import Features, Role
from torchph.kernels import Kernel
from torchph.model.findings import Posterior, Summary
from torchph.model.known import known_part
from torchph.model.learned import Dissipation, Energy, Expansion, InputMatrix, Interconnection
from torchph.model.part import Part, matvec

ROLES: tuple[Role, ...] = ("H", "J", "R", "G")


class PortHamiltonian(nn.Module):
    """dx/dt = (J(x) − R(x)) ∇H(x) + G(x) u and y = G(x)ᵀ ∇H(x), so that dH/dt ≤ yᵀu.

    Each of H, J, R and G is a kernel (learn it), an array (known and constant; for H, the Q of
    ½ xᵀQx) or an `nn.Module` (your own function of a batch of states). States are (..., n) and inputs
    (..., m). The model is float64 until you cast it.

    Args:
        n_states: n.
        n_inputs: m, which may be 0. G is then left out.
        features: How kernels become finite bases. Needed if any part is a kernel.
        names: The names of the states, inputs and outputs.
        seed: Seeds the small random weights that learned parts start with.

    Attributes:
        hold: How `simulate` fills in the input between samples: "zero", "linear" or "cubic".
        n_hidden: How many of the states, the last ones, were not measured.
        output_offset: What the sensors of y read at y = 0, shaped (m,). `output` does not add it.
        summary: What `identify` chose, or None for a model built by hand.
    """

    output_offset: Tensor

    def __init__(
        self,
        n_states: int,
        n_inputs: int = 0,
        *,
        H: Array,
        J: Array,
        R: Array,
        G: Array = None,
        features: Features | None = None,
        names: Names | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if n_states < 1 or n_inputs < 0:
            raise ValueError(
                f"n_states must be at least 1 and n_inputs at least 0, not {n_states} and {n_inputs}."
            )
        self.n_states, self.n_inputs = int(n_states), int(n_inputs)
        self.names = complete_names(names, n_states, n_inputs)
        if n_inputs == 0 and (G is None or isinstance(G, Kernel)):
            G = torch.zeros(n_states, 0)
        generator = torch.Generator().manual_seed(seed)
        self.parts: Any = nn.ModuleDict(
            {
                role: self._part(given, role, features, generator)
                for role, given in zip(ROLES, (H, J, R, G), strict=True)
            }
        )
        device = next((tensor.device for tensor in self.parts.buffers() if tensor.numel()), None)
        self.register_buffer("output_offset", torch.zeros(n_inputs, dtype=torch.float64, device=device))
        self.hold = "zero"
        self.n_hidden = 0
        self.summary: Summary | None = None
        self.input_map: nn.Module | None = None
        self.region: nn.Module | None = None
        self.posterior: Posterior | None = None

    def forward(self, x: Array, u: Array = None) -> Tensor:
        """Return dx/dt, shaped (..., n). Leaving u out leaves the ports without input."""
        x, parts = self._states(x), self.parts
        effort = parts["H"].gradient(x)
        flow = parts["J"].times(x, effort) - parts["R"].times(x, effort)
        return flow if u is None else flow + parts["G"].times(x, self.port_input(u))

    def energy(self, x: Array) -> Tensor:
        """Return H(x), shaped (...)."""
        return self.parts["H"](self._states(x))

    def effort(self, x: Array) -> Tensor:
        """Return ∇H(x), shaped (..., n)."""
        return self.parts["H"].gradient(self._states(x))

    def output(self, x: Array) -> Tensor:
        """Return y = G(x)ᵀ ∇H(x), shaped (..., m)."""
        return matvec(self.G(x).mT, self.effort(x))

    def dissipation(self, x: Array) -> Tensor:
        """Return the power lost, ∇H(x)ᵀ R(x) ∇H(x) ≥ 0, shaped (...)."""
        x = self._states(x)
        effort = self.effort(x)
        return (effort * self.parts["R"].times(x, effort)).sum(-1)

    def port_input(self, u: Array) -> Tensor:
        """Return what the port receives for the command u: u itself, unless an input map was learned."""
        u = self._inputs(u)
        return u if self.input_map is None else self.input_map(u)

    def J(self, x: Array) -> Tensor:
        """Return the skew interconnection matrix, shaped (..., n, n)."""
        return self.parts["J"](self._states(x))

    def R(self, x: Array) -> Tensor:
        """Return the positive semidefinite dissipation matrix, shaped (..., n, n)."""
        return self.parts["R"](self._states(x))

    def G(self, x: Array) -> Tensor:
        """Return the input matrix, shaped (..., n, m)."""
        return self.parts["G"](self._states(x))

    def extra_repr(self) -> str:
        return f"states={self.names.states}, inputs={self.names.inputs}"

    def _states(self, x: Array) -> Tensor:
        return self._signal(x, "x", self.n_states, "states")

    def _inputs(self, u: Array) -> Tensor:
        return self._signal(u, "u", self.n_inputs, "inputs")

    def _signal(self, value: Array, name: str, width: int, what: str) -> Tensor:
        tensor = value if isinstance(value, Tensor) else as_tensor(value, name)
        if tensor.ndim == 0 or tensor.shape[-1] != width:
            # A 1-D array is one column wherever it cannot be one row.
            if width != 1 or tensor.ndim > 1:
                raise ValueError(
                    f"{name} has shape {tuple(tensor.shape)}, but the model has {width} {what}. "
                    f"Give an array shaped (..., {width})."
                )
            tensor = tensor.unsqueeze(-1)
        return tensor.to(self.output_offset)

    def _part(self, given: Array, role: Role, features: Features | None, generator: torch.Generator) -> Part:
        n = self.n_states
        if given is None:
            raise ValueError(f"{role} is missing. Give a kernel to learn it, an array or a module.")
        if not isinstance(given, Kernel):
            return known_part(given, role, n, self.n_inputs if role == "G" else n)
        if features is None:
            raise ValueError(
                f"{role} is a kernel, so the model needs features=: Exact(x), Nystrom(x, count) or "
                "RandomFourier(count), from torchph.features."
            )
        basis = features.basis(given, n, role)
        device = next((tensor.device for tensor in basis.buffers()), None)

        def free(rows: int, columns: int) -> Tensor:
            return torch.ones(basis.size, rows, columns, dtype=torch.float64, device=device)

        part: Expansion
        if role == "H":
            part = Energy(basis, free(1, 1))
        elif role == "J":
            part = Interconnection(basis, free(n, n).triu(1))
        elif role == "R":
            part = Dissipation(basis, free(n, min(n + 2, n * basis.size)))
        else:
            part = InputMatrix(basis, free(n, self.n_inputs))
        # All zeros would be a saddle point, which gradient descent never leaves.
        noise = torch.randn(part.gain.shape, dtype=torch.float64, generator=generator)
        part.weight.data.copy_(0.1 * noise.to(part.gain) * part.gain)
        return part
