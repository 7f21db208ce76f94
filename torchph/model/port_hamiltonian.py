"""The model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor, batch_shape, checked_delay
from torchph.data.matching import matched_columns
from torchph.data.names import Names, complete_names
from torchph.features.base import Features, Role
from torchph.features.terms import One
from torchph.kernels import Constant, Kernel
from torchph.model.coarse import coarse_posterior, coarse_region
from torchph.model.equations.constants import Constants
from torchph.model.equations.parts import Formulas
from torchph.model.findings import Posterior, Summary
from torchph.model.known import known_part
from torchph.model.learned import Dissipation, Energy, Expansion, InputMatrix, Interconnection
from torchph.model.network import placed
from torchph.model.part import Part, matvec
from torchph.model.region import Region
from torchph.model.sensor import count_readings, known_sensor
from torchph.model.stamps import Finding
from torchph.model.zeros import factor_pattern, free_entries
from torchph.released import Model

ROLES: tuple[Role, ...] = ("H", "J", "R", "G")


class PortHamiltonian(Model):
    """dx/dt = (J(x) − R(x)) ∇H(x) + G(x) u and y = G(x)ᵀ ∇H(x), so that dH/dt ≤ yᵀu.

    Each of H, J, R and G is a kernel (learn it), an array (known and constant; for H, the Q of
    ½ xᵀQx), an `nn.Parameter` (such an array, to be trained) or an `nn.Module` (your own function of a batch
    of states). States are (..., n) and inputs (..., m), and pandas tables go by name and unit. The model
    computes in float64 until you cast it, and leaves your own modules and parameters in their dtype. Your own
    J or R may take the port's input (N, m) as a second argument, as for a duty cycle or a valve, which steer
    power and supply none.

    Around that core lies the rig's wiring, which carries no energy: the port receives
    v(t) = port_input(u(t − delay)), and the sensors read z = sensor(x, v).

    Args:
        n_states: n.
        n_inputs: m, which may be 0. G is then left out.
        source: A constant load or supply s, which is added to dx/dt and gives the power sᵀ∇H: an array or an
            `nn.Parameter` shaped (n,), or `kernels.Constant()` to learn it.
        sensor: A matrix C for z = C x, or [C D] for z = C x + D v, or your own function or module from
            states (N, n) and port inputs (N, m) to readings (N, c).
        delay: The dead time of the inputs, in the units of t: one number, or one for each input.
        features: How kernels become finite bases. Needed if any part is a kernel.
        zeros: For any of "J", "R" and "G" that is not a plain array, a mask that is True where it is zero.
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
        source: The part that gives s, shaped (..., n, 1), or None. Assign to it as in the constructor.
        summary: What the last fit found. It is None if there was none, or the weights have changed since.
        posterior: The uncertainty of the weights, for as long as `summary`.
        alternatives: The other finalists of `identify`, each a passive model, for as long as `summary`.
    """

    output_offset: Tensor
    delay: Tensor
    sensor: nn.Module | None
    source: Part | None
    n_sensors: int
    summary = Finding[Summary | None](None)
    posterior = Finding[Posterior | None](None)
    alternatives = Finding[Sequence["PortHamiltonian"]](())

    def __init__(
        self,
        n_states: int,
        n_inputs: int = 0,
        *,
        H: Array,
        J: Array,
        R: Array,
        G: Array = None,
        source: Array = None,
        sensor: Array = None,
        delay: Array = 0.0,
        features: Features | None = None,
        zeros: Mapping[str, Array] | None = None,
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
        given = dict(zip(ROLES, (H, J, R, G), strict=True))
        adjustable = (role for role, own in given.items() if callable(own) or isinstance(own, nn.Parameter))
        learned = "".join(role for role in adjustable if not isinstance(given[role], Part))
        free = free_entries(zeros, learned, n_states, n_inputs)
        self.parts: Any = nn.ModuleDict(
            {role: self._part(given[role], role, features, free.get(role), generator) for role in ROLES}
        )
        tensors = chain(self.parts.buffers(), self.parts.parameters())
        device = next((tensor.device for tensor in tensors if tensor.numel()), None)
        self.register_buffer("output_offset", torch.zeros(n_inputs, dtype=torch.float64, device=device))
        self.hold = "zero"
        self.n_hidden = 0
        self.input_map: nn.Module | None = None
        self.region: nn.Module | None = None
        self.source = source
        self.register_buffer("delay", checked_delay(delay, n_inputs).to(self.output_offset))
        self.sensor = sensor
        self.names = complete_names(names, n_states, n_inputs, self.n_sensors)

    @property
    def fresh(self) -> bool:
        """Whether some kernel part still has the random weights that it was built with."""
        return any(isinstance(part, Expansion) and part.fresh for part in self.modules())

    @property
    def steering(self) -> tuple[int, ...]:
        """The numbers of the inputs that enter J or R, as a duty cycle or a valve's opening does."""
        return tuple(sorted({*self.parts["J"].steering, *self.parts["R"].steering}))

    @property
    def constants(self) -> Constants:
        """The value of each constant of a model from equations, by its name. Assign to an entry to set it."""
        return Constants(placed(self, range(self.n_states)), self.names.states)

    @property
    def angles(self) -> tuple[int, ...]:
        """The numbers of the states that are angles, as the equations or the data said."""
        found: set[int] = set()
        for part, states in placed(self, range(self.n_states)):
            if isinstance(part, Formulas | Region):
                own = part.angles if isinstance(part, Formulas) else part.periodic.nonzero()[:, 0].tolist()
                found.update(states[k] for k in own)
        return tuple(sorted(found))

    def forward(self, x: Array, u: Array = None) -> Tensor:
        """Return dx/dt, shaped (..., n). Here and in every other method, no u means a command of zero."""
        H, J, R, G = (self.parts[role] for role in ROLES)
        x, v = self._point(x, u) if J.steering or R.steering else (self._states(x), self._arriving(u))
        effort = H.gradient(x)
        flow = J.times(x, effort, *J.given(v)) - R.times(x, effort, *R.given(v))
        if self.source is not None:
            flow = flow + self.source(x)[..., 0]
        return flow if u is None and self.input_map is None else flow + G.times(x, v)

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
        """Return z, shaped (..., c). The leading axes of x and u broadcast."""
        if self.sensor is None:
            raise ValueError(
                "The model has no sensors. Build it with sensor=, or identify it from a log with z. "
                "output(x) gives y."
            )
        return self.sensor(*self._point(x, u))

    def dissipation(self, x: Array, u: Array = None) -> Tensor:
        """Return the power lost, ∇H(x)ᵀ R ∇H(x) ≥ 0, shaped (...). u matters only if it steers R."""
        x, *v = self._arguments("R", x, u)
        effort = self.effort(x)
        return (effort * self.parts["R"].times(x, effort, *v)).sum(-1)

    def source_power(self, x: Array) -> Tensor:
        """Return the power sᵀ∇H(x) that the source gives, shaped (...). It is negative where a load takes it.

        The balance is dH/dt = yᵀv + source_power − dissipation.
        """
        x = self._states(x)
        if self.source is None:
            return x.new_zeros(x.shape[:-1])
        return (self.effort(x) * self.source(x)[..., 0]).sum(-1)

    def port_input(self, u: Array) -> Tensor:
        """Return what the port receives for the command u: u itself, unless an input map was learned."""
        u = self._inputs(u)
        return u if self.input_map is None else self.input_map(u)

    def J(self, x: Array, u: Array = None) -> Tensor:
        """Return the skew interconnection matrix, shaped (..., n, n). u matters only if it steers J."""
        return self.parts["J"](*self._arguments("J", x, u))

    def R(self, x: Array, u: Array = None) -> Tensor:
        """Return the semidefinite dissipation matrix, shaped (..., n, n). u matters only if it steers R."""
        return self.parts["R"](*self._arguments("R", x, u))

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
        elif name == "source":
            value = self._adopted_source(value)
        elif name == "region":
            value = coarse_region(value)
        elif name == "posterior":
            value = coarse_posterior(value)
        elif name == "alternatives":
            value = tuple(value)
        elif name == "names" and self.n_sensors and not value.sensors:
            value = replace(value, sensors=self.names.sensors)
        if isinstance(getattr(type(self), name, None), Finding):
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _adopted_source(self, given: Array) -> Part | None:
        if given is None or isinstance(given, Part):
            return given
        if isinstance(given, Constant):
            part = InputMatrix(
                One(), given.value.detach().sqrt().to(self.output_offset).repeat(1, self.n_states, 1)
            )
            part.mark_fresh()
            return part
        if callable(given):
            raise ValueError(
                f"source is constant, so it cannot be a {type(given).__name__}. Give "
                f"{self.n_states} numbers, an nn.Parameter of them, or kernels.Constant() to learn them."
            )
        known = known_part(given, "source", self.n_states, 1)
        return known if isinstance(given, nn.Parameter) else known.to(self.output_offset)

    def _adopted_sensor(self, given: Array) -> Part | None:
        """Return the part for a new sensor, and keep the count and the names in step with it."""
        sizes = (self.n_states, self.n_inputs, self.output_offset)
        part = None if given is None else known_sensor(given, *sizes)
        self.n_sensors = 0 if part is None else count_readings(part, *sizes)
        if len(self.names.sensors) != self.n_sensors:
            self.names = replace(self.names, sensors=complete_names(None, 0, 0, self.n_sensors).sensors)
        return part

    def _arriving(self, u: Array) -> Tensor:
        return self.port_input(torch.zeros_like(self.output_offset) if u is None else u)

    def _point(self, x: Array, u: Array) -> tuple[Tensor, Tensor]:
        """Return the states and the port's input, with the same leading axes."""
        x, v = self._states(x), self._arriving(u)
        try:
            batch = batch_shape(x, v)
        except RuntimeError:
            raise ValueError(
                f"x has shape {tuple(x.shape)} but u has {tuple(v.shape)}. Give one input for each state, "
                "or one for all."
            ) from None
        return x.expand(*batch, -1), v.expand(*batch, -1)

    def _arguments(self, role: str, x: Array, u: Array) -> tuple[Tensor, ...]:
        return self._point(x, u) if self.parts[role].steering else (self._states(x),)

    def _states(self, x: Array) -> Tensor:
        return self._signal(x, "x", self.n_states, "states")

    def _inputs(self, u: Array) -> Tensor:
        return self._signal(u, "u", self.n_inputs, "inputs")

    def _signal(self, value: Array, name: str, width: int, what: str) -> Tensor:
        tensor = value
        if not isinstance(value, Tensor):
            tensor = as_tensor(matched_columns(value, self.names, what, what=name), name)
        if tensor.ndim == 0 or tensor.shape[-1] != width:
            # A 1-D array is one column wherever it cannot be one row.
            if width != 1 or tensor.ndim > 1:
                raise ValueError(
                    f"{name} has shape {tuple(tensor.shape)}, but the model has {width} {what}. "
                    f"Give an array shaped (..., {width})."
                )
            tensor = tensor.unsqueeze(-1)
        return tensor.to(self.output_offset)

    def _part(
        self,
        given: Array,
        role: Role,
        features: Features | None,
        free: Tensor | None,
        generator: torch.Generator,
    ) -> Part:
        n = self.n_states
        if given is None:
            raise ValueError(f"{role} is missing. Give a kernel to learn it, an array or a module.")
        if not isinstance(given, Kernel):
            zeros = [] if free is None else (~free).flatten().nonzero()[:, 0].tolist()
            return known_part(given, role, n, self.n_inputs if role == "G" else n, self.n_inputs, zeros)
        if features is None:
            raise ValueError(
                f"{role} is a kernel, so the model needs features=: Exact(x), Nystrom(x, count) or "
                "RandomFourier(count), from torchph.features."
            )
        basis = features.basis(given, n, role)
        device = next((tensor.device for tensor in basis.buffers()), None)

        def gain(pattern: Tensor) -> Tensor:
            return pattern.to(device, torch.float64).repeat(basis.size, 1, 1)

        part: Expansion
        if free is None:
            part = Energy(basis, gain(torch.ones(1, 1)))
        elif role == "J":
            part = Interconnection(basis, gain(free.triu(1)))
        elif role == "R":
            part = Dissipation(basis, gain(factor_pattern(free, n * basis.size)))
        else:
            part = InputMatrix(basis, gain(free))
        # All zeros would be a saddle point, which gradient descent never leaves.
        noise = torch.randn(part.gain.shape, dtype=torch.float64, generator=generator)
        part.weight.data.copy_(0.1 * noise.to(part.gain) * part.gain)
        part.mark_fresh()
        return part
