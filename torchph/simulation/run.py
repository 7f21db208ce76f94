"""`simulate`: its arguments, its choice of method and its result."""

import warnings
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, all_finite, as_columns, as_tensor
from torchph.data.names import Names
from torchph.data.trajectory import Trajectory, as_times
from torchph.errors import DataWarning, SimulationError
from torchph.model import PortHamiltonian
from torchph.model.delay import warn_of_delay
from torchph.simulation import implicit
from torchph.simulation.compiled import compiled_run
from torchph.simulation.explicit import ADAPTIVE, FIXED, Explicit, StalledError
from torchph.simulation.inputs import require_hold
from torchph.simulation.system import (
    FunctionInput,
    Outcome,
    SampledInput,
    System,
    by_rows,
    needs_two_arguments,
)
from torchph.simulation.tolerance import Tolerance
from torchph.simulation.tracking import under_torch_func

_IMPLICIT = ("radau", "discrete_gradient")
_METHODS = (*_IMPLICIT, *ADAPTIVE, *FIXED)


class BalancedRun(Trajectory):
    """A run with its energy accounts (..., T): H(x) − H(x[0]) = supplied + sourced − dissipated."""

    supplied: Tensor
    dissipated: Tensor
    sourced: Tensor

    def __getitem__(self, rows: slice) -> "BalancedRun":
        other = super().__getitem__(rows)
        other.supplied, other.dissipated, other.sourced = (
            total[..., rows] - total[..., rows][..., :1]
            for total in (self.supplied, self.dissipated, self.sourced)
        )
        return other


def simulate(
    model: PortHamiltonian | Callable[..., Tensor],
    x0: Array,
    t: Array,
    u: Array | Callable[[Tensor], Array] = None,
    *,
    controller: Callable[[Tensor], Tensor] | None = None,
    method: str | None = None,
    hold: str | None = None,
    rtol: float | None = None,
    atol: Array = None,
    adjoint: bool = False,
) -> Trajectory:
    """Integrate dx/dt = model(x, u(t − delay) + controller(x)) from x0, and return the run at the times t.

    The delay is `model.delay`, and before t[0] the input has its first value. Gradients flow to the
    model's parameters, to x0, to u and to the controller, but not to t or the delay.

    Args:
        model: A `PortHamiltonian`, or any module or function from states (N, n) and inputs (N, m) to dx/dt.
        x0: The states at t[0], shaped (..., n). Its leading axes broadcast with those of u.
        t: Increasing times, shaped (T,). Steps may be uneven, and the clock may start anywhere.
        u: One row for each time, shaped (..., T, m); or a function of one time that returns a number,
            (m,) or (..., m); or None for no input.
        controller: State feedback from states (N, n) to inputs (N, m), which is added to u. A run with
            a controller leaves the model's delay out, and warns of that.
        method: "radau" (implicit, parallel over time), or torchdiffeq's "dopri5", "dopri8" or "bosh3",
            which all control their error. None takes compiled loops if it can: on the CPU, for built-in
            parts and a sampled u, with no controller, and where no gradient is needed, as under
            `torch.no_grad()`. Otherwise it picks "radau" for long or stiff runs and "dopri5" for the rest.
            "rk4", "midpoint", "euler" and "discrete_gradient" step from sample to sample, so t sets
            their accuracy. The last is implicit and keeps the energy balance exactly.
        hold: How u is filled in between its rows: "zero", "linear" or "cubic". None takes `model.hold`.
        rtol: The error allowed in a step, relative to the most that each state has reached so far.
            The default is 1e-7, or 1e-5 in float32.
        atol: A further error allowed, in the states' units: one number, or one for each state.
        adjoint: Get gradients from torchdiffeq's adjoint equation, which stores no steps.

    Returns:
        A `Trajectory` with x (..., T, n), the whole input u as it was sent, the readings z if the model has
        sensors, and y as it would be measured, that is with `model.output_offset`. After
        "discrete_gradient" it also has `supplied`, `dissipated` and `sourced`.

    Raises:
        SimulationError: The run diverged, or the method could not go on.

    Warns:
        DataWarning: The run left the region that the model was identified in. `outside` says when.
    """
    hold = getattr(model, "hold", "zero") if hold is None else hold
    _check_options(model, method, hold, rtol, adjoint)
    times = as_times(t).detach()
    x0 = _first_state(model, x0)
    clock = times.to(x0.device, torch.float64)
    if controller is not None and isinstance(model, PortHamiltonian):
        warn_of_delay(model, range(model.n_inputs), "the model", stacklevel=2)
    drive, batch = _drive(model, u, times.to(x0.device), hold, x0, fed_back=controller is not None)
    system = System(model, clock, drive, controller)
    x0 = x0.expand(*batch, -1).reshape(-1, x0.shape[-1])
    rtol, atol = rtol or (1e-7 if x0.dtype == torch.float64 else 1e-5), _absolute_tolerance(atol, x0)
    outcome = compiled_run(system, x0, rtol, atol) if method is None and not adjoint else None
    run = _result(system, times, batch, outcome or _torch_run(system, x0, rtol, atol, method, adjoint))
    if run.outside is not None and run.outside.any():
        first = int(run.outside.reshape(-1, len(run)).any(0).nonzero()[0])
        warnings.warn(
            DataWarning(
                f"The run leaves the region of the data at {system.clock(float(clock[first] - clock[0]))}, "
                f"and {int(run.outside.sum())} of its {run.outside.numel()} rows lie outside. "
                "The model is passive there too, but it may be far from the real system.",
                "outside_region",
            ),
            stacklevel=2,
        )
    return run


def _torch_run(
    system: System, x0: Tensor, rtol: float, atol: Tensor | None, method: str | None, adjoint: bool
) -> Outcome:
    model, drive = system.model, system.drive
    x, balance = x0[None], x0.new_zeros(1, len(x0), 3)
    if len(drive.rows) > 1:
        differentiable = _needs_gradients(system, x0)
        with torch.no_grad():
            tolerance = Tolerance(system, x0.detach(), rtol, atol)
        if method == "discrete_gradient":
            x, balance = implicit.discrete_gradient(system, x0, tolerance, differentiable=differentiable)
        else:
            x = _integrate(system, x0, tolerance, method, differentiable, adjoint and differentiable)
    x = x[drive.rows].transpose(0, 1)
    if not isinstance(model, PortHamiltonian):
        return Outcome(x)
    z, arrived = None, drive.samples[drive.rows].transpose(0, 1)
    if model.n_sensors:
        arrived = by_rows(system.command, x, arrived)
        z = by_rows(model.reading, x, arrived) if arrived.shape[-1] else by_rows(model.reading, x)
    y = by_rows(model.output, x) if model.n_inputs else None
    accounts = balance[drive.rows].transpose(0, 1) if method == "discrete_gradient" else None
    return Outcome(x, y, z, None if model.region is None else model.region(x), accounts)


def _integrate(
    system: System, x0: Tensor, tolerance: Tolerance, method: str | None, differentiable: bool, adjoint: bool
) -> Tensor:
    if method is None and not adjoint:
        # Newton's method evaluates the model at many more states, which pays while the batch is narrow.
        long = len(system.elapsed) > 32 and len(x0) * (x0.shape[-1] + 2) <= 160 and x0.shape[-1] <= 48
        if not long and not under_torch_func():
            try:
                quick = Explicit(system, tolerance, "dopri5", differentiable=differentiable, budget=60)
                return quick.run(x0, adjoint=False)
            except StalledError:
                pass
        method = "radau"
    if method == "radau":
        return implicit.radau(system, x0, tolerance, differentiable=differentiable)
    if under_torch_func():
        raise ValueError("torchdiffeq does not work under torch.func. Leave method and adjoint out.")
    explicit = Explicit(system, tolerance, method or "dopri5", differentiable=differentiable, budget=10_000)
    return explicit.run(x0, adjoint=adjoint)


def _check_options(model: Any, method: str | None, hold: str, rtol: float | None, adjoint: bool) -> None:
    if not callable(model):
        raise TypeError(f"simulate(model, x0, t, u) needs a model first, not {type(model).__name__}.")
    require_hold(hold)
    if method is not None and method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}.")
    if method == "discrete_gradient" and not isinstance(model, PortHamiltonian):
        raise ValueError(f"discrete_gradient needs a PortHamiltonian's energy, not a {type(model).__name__}.")
    if adjoint and method in _IMPLICIT:
        raise ValueError(f"{method} always differentiates by its own discrete adjoint. Leave adjoint out.")
    if rtol is not None and not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol!r}.")


def _absolute_tolerance(atol: Array, x0: Tensor) -> Tensor | None:
    if atol is None:
        return None
    given = as_tensor(atol, "atol").detach().to(x0)
    if given.shape not in ((), x0.shape[-1:]) or not (given.isfinite() & (given >= 0)).all():
        raise ValueError(
            f"atol must be one number that is not negative, or {x0.shape[-1]} of them: {atol!r}."
        )
    return given


def _first_state(model: Any, x0: Array) -> Tensor:
    x0 = torch.atleast_1d(as_tensor(x0, "x0"))
    n = getattr(model, "n_states", x0.shape[-1])
    if n == 1 and x0.ndim == 1 and len(x0) > 1:
        x0 = x0[:, None]
    if x0.shape[-1] != n or x0.numel() == 0:
        hidden = getattr(model, "n_hidden", 0)
        advice = f" The last {hidden} are hidden: initial_state(model, log) finds them." if hidden else ""
        raise ValueError(f"x0 has shape {tuple(x0.shape)}, but the model has {n} states.{advice}")
    if not all_finite(x0):
        raise ValueError("x0 holds NaN or an infinite value. Give every state a first value.")
    tensors = chain(model.buffers(), model.parameters()) if isinstance(model, nn.Module) else ()
    return x0.to(next((tensor for tensor in tensors if tensor.is_floating_point()), x0))


def _drive(
    model: Any, u: Any, t: Tensor, hold: str, x0: Tensor, *, fed_back: bool
) -> tuple[SampledInput | FunctionInput, torch.Size]:
    """Return the input, and the shape of the batch of runs."""
    m = getattr(model, "n_inputs", None)
    if fed_back and m == 0:
        raise ValueError("The model has no inputs, so a controller cannot act on it.")
    if u is None:
        nothing = x0.new_zeros(len(t), m if m and fed_back else 0)
        return SampledInput(t, nothing, "zero", x0.shape[:-1]), x0.shape[:-1]
    if callable(u) and needs_two_arguments(u):
        raise ValueError("A function for u takes the time alone. Give state feedback as controller=.")
    given = (
        FunctionInput.value(u, t[0].double(), x0).unsqueeze(-2) if callable(u) else as_columns(u, "u").to(x0)
    )
    if m is not None and given.shape[-1] != m:
        what = f"u(t) has {given.shape[-1]} values" if callable(u) else f"u has shape {tuple(given.shape)}"
        raise ValueError(f"{what}, but the model has {m} inputs. Give one column for each input.")
    try:
        batch = torch.Size(np.broadcast_shapes(x0.shape[:-1], given.shape[:-2]))
    except ValueError:
        raise ValueError(
            f"x0 holds runs shaped {tuple(x0.shape[:-1])} but u holds {tuple(given.shape[:-2])}. "
            "Give one of each, or the same number."
        ) from None
    delay = model.delay if isinstance(model, PortHamiltonian) and not fed_back else None
    if callable(u):
        return FunctionInput(t, u, x0.new_empty(*batch, given.shape[-1]), delay), batch
    return SampledInput(t, given, hold, batch, delay), batch


def _needs_gradients(system: System, x0: Tensor) -> bool:
    flow = system.field(x0, system.drive.samples[0])
    if not flow.isfinite().all():
        raise SimulationError("The model's dx/dt is NaN or infinite at x0, so the run cannot start.")
    tracked = flow.requires_grad or x0.requires_grad or system.drive.samples.requires_grad
    return under_torch_func() or (tracked and torch.is_grad_enabled())


def _result(system: System, t: Tensor, batch: torch.Size, outcome: Outcome) -> Trajectory:
    def by_run(signal: Tensor | None) -> Any:
        return None if signal is None or not signal.numel() else signal.reshape(*batch, *signal.shape[1:])

    model, u = system.model, system.drive.given.transpose(0, 1)
    u = u.clone() if system.controller is None else by_rows(system.command, outcome.x, u)
    x, y, z, outside, accounts = map(by_run, outcome)
    names, y = getattr(model, "names", None), None if y is None else y + model.output_offset
    if not isinstance(names, Names) or (y is None and len(names.inputs) != u.shape[-1]):
        names = None
    for signal in (x, None if system.controller is None else u, y, z):
        if signal is not None and not all_finite(signal) and signal.isinf().any():
            raise SimulationError(f"The run's signals overflow {x.dtype}.")
    run = (Trajectory if accounts is None else BalancedRun)._of_checked(t, x, by_run(u), y, z, names)
    if isinstance(run, BalancedRun):
        run.supplied, run.dissipated, run.sourced = accounts.unbind(-1)
    run.outside = outside
    return run
