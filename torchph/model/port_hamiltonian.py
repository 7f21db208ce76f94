"""The model."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor, batch_shape, checked_delay
from torchph.data.names import Names, complete_names
from torchph.features.base import Features, Role
from torchph.kernels import Kernel
from torchph.model.findings import Posterior, Summary
from torchph.model.known import known_part
from torchph.model.learned import Dissipation, Energy, Expansion, InputMatrix, Interconnection
from torchph.model.part import Part, matvec
from torchph.model.sensor import count_readings, known_sensor

ROLES: tuple[Role, ...] = ("H", "J", "R", "G")


class PortHamiltonian(nn.Module):
    """dx/dt = (J(x) − R(x)) ∇H(x) + G(x) u and y = G(x)ᵀ ∇H(x), so that dH/dt ≤ yᵀu.

    Each of H, J, R and G is a kernel (learn it), an array (known and constant; for H, the Q of
    ½ xᵀQx) or an `nn.Module` (your own function of a batch of states). States are (..., n) and inputs
    (..., m). The model is float64 until you cast it.

    Around that core lies the rig's wiring, which carries no energy: the port receives
    v(t) = port_input(u(t − delay)), and the sensors read z = sensor(x, v).

    Args:
        n_states: n.
        n_inputs: m, which may be 0. G is then left out.
        sensor: A matrix C for z = C x, or [C D] for z = C x + D v, or your own function or module from
            states (N, n) and port inputs (N, m) to readings (N, c).
        delay: The dead time of the inputs, in the units of t: one number, or one for each input.
        features: How kernels become finite bases. Needed if any part is a kernel.
        names: The names of the states, inputs, outputs and sensors.
        seed: Seeds the small random weights that learned parts start with.

    Attributes:
        delay: Shaped (m,). `simulate` applies it; `model(x, u)` and `reading` take u as it arrives.
            Assign to it as in the constructor.
        sensor: The module from (x, v) to z, or None. Assign to it as in the constructor.
        n_sensors: c, which is 0 without a sensor.
        hold: How `simulate` fills in the input between samples: "zero", "linear" or "cubic".
        n_hidden: How many of the states, the last ones, were not measured. That is all of them if
            the sensors are the only readings.
        output_offset: What the sensors of y read at y = 0, shaped (m,). `output` does not add it.
        summary: What `identify` chose, or None for a model built by hand.
    """

    output_offset: Tensor
    delay: Tensor
    sensor: nn.Module | None
    n_sensors: int

    def __init__(
        self,
        n_states: int,
        n_inputs: int = 0,
        *,
        H: Array,
        J: Array,
        R: Array,
        G: Array = None,
        sensor: Array = None,
        delay: Array = 0.0,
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
        self.n_sensors = 0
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
        self.register_buffer("delay", checked_delay(delay, n_inputs).to(self.output_offset))
        self.sensor = sensor
        self.names = complete_names(names, n_states, n_inputs, self.n_sensors)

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

    def reading(self, x: Array, u: Array = None) -> Tensor:
        """Return z, shaped (..., c). The leading axes of x and u broadcast, and no u means no input."""
        if self.sensor is None:
            raise ValueError(
                "The model has no sensors. Build it with sensor=, or identify it from a log with z. "
                "output(x) gives y."
            )
        x = self._states(x)
        v = x.new_zeros(self.n_inputs) if u is None else self.port_input(u)
        try:
            batch = batch_shape(x, v)
        except RuntimeError:
            raise ValueError(
                f"x has shape {tuple(x.shape)} but u has {tuple(v.shape)}. Give one input for each state, "
                "or one for all."
            ) from None
        return self.sensor(x.expand(*batch, -1), v.expand(*batch, -1))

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
        sensors = f", sensors={self.names.sensors}" if self.n_sensors else ""
        return f"states={self.names.states}, inputs={self.names.inputs}{sensors}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "delay":
            value = checked_delay(value, self.n_inputs).to(self.output_offset)
        elif name == "sensor":
            value = self._adopted_sensor(value)
        elif name == "names" and self.n_sensors and not value.sensors:
            value = replace(value, sensors=self.names.sensors)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # torchph 0.1.0 pickled neither. A default on the class would hide a submodule or a buffer.
        if "delay" not in self._buffers:
            self.register_buffer("delay", torch.zeros_like(self.output_offset))
            self.sensor = None

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        # Weights from torchph 0.1.0 say nothing of a delay, so the model keeps its own.
        state_dict.setdefault(prefix + "delay", self.delay)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _adopted_sensor(self, given: Array) -> Part | None:
        """Return the part for a new sensor, and keep the count and the names in step with it."""
        sizes = (self.n_states, self.n_inputs, self.output_offset)
        part = None if given is None else known_sensor(given, *sizes)
        self.n_sensors = 0 if part is None else count_readings(part, *sizes)
        if len(self.names.sensors) != self.n_sensors:
            self.names = replace(self.names, sensors=complete_names(None, 0, 0, self.n_sensors).sensors)
        return part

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
