"""`simulate`: from its arguments to a system, its commands and an engine."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchph.data.arrays import Array, all_finite, as_columns, require_finite
from torchph.data.trajectory import Trajectory
from torchph.errors import SimulationError
from torchph.model import PortHamiltonian
from torchph.model.known import needs_two_arguments
from torchph.simulation import arguments
from torchph.simulation.arguments import by_run
from torchph.simulation.drive import Stalled
from torchph.simulation.engine import fastest
from torchph.simulation.function_input import FunctionInput
from torchph.simulation.holds import held
from torchph.simulation.in_torch import TorchEngine
from torchph.simulation.inputs import Commands, elapsed, require_hold
from torchph.simulation.policy import Policy, run_policy
from torchph.simulation.results import clock, result
from torchph.simulation.system import System


def simulate(
    model: PortHamiltonian | Callable[..., Tensor],
    x0: Array,
    t: Array | Trajectory,
    u: Array | Callable[[Tensor], Array] = None,
    *,
    u_before: Array = None,
    policy: Policy | None = None,
    controller: Callable[[Tensor], Tensor] | None = None,
    method: str | None = None,
    hold: str | None = None,
    rtol: float | None = None,
    atol: Array = None,
    adjoint: bool = False,
) -> Trajectory:
    """Integrate dx/dt = model(x, u(t − delay)) from x0, and return the run at the times t.

    The delay is `model.delay`. Gradients flow to the model's parameters, to x0, to u, and through the policy
    and the controller, but not to t or the delay. pandas tables are matched with the model by name and unit.

    Args:
        model: A `PortHamiltonian`, or any module or function from states (N, n) and inputs (N, m) to dx/dt.
        x0: The states at t[0], shaped (..., n). Its leading axes broadcast with those of t and u.
        t: Increasing times, shaped (T,), or (..., T) for runs that each have their own. Steps may be uneven,
            and the clock may start anywhere. A log gives both t and u, in the model's order and units.
        u: One row for each time, shaped (..., T, m); or a function of one time that returns a number,
            (m,) or (..., m); or None for a command of zero.
        u_before: What was commanded before t[0], and so arrives first under a delay: a number, or (..., m).
            The default is the first command.
        policy: A sampled controller `policy(t, x, z)`, which returns commands (..., m). It is called once a
            row, in order, with the whole batch; z is None without sensors. Its command is added to u and held
            for the row, and passes through the delay and the input map.
        controller: Continuous state feedback from states (N, n) to inputs (N, m), which is added to u. Its
            delay is taken as the Padé approximant of order 8.
        method: None runs in compiled loops wherever it can, with error control, and implicitly where the
            model is stiff. "radau" is implicit throughout. torchdiffeq's "dopri5", "dopri8" and "bosh3"
            control their error too. Its "rk4", "midpoint" and "euler" step from row to row, so t sets their
            accuracy. So does "discrete_gradient", which is implicit and keeps the energy balance exactly.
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
    if torch.compiler.is_compiling():
        feedback = {"u_before": u_before, "policy": policy, "controller": controller}
        options = {"method": method, "hold": hold, "rtol": rtol, "atol": atol, "adjoint": adjoint}
        return torch.compiler.disable(simulate)(model, x0, t, u, **feedback, **options)
    model = arguments.unwrapped(model)
    if policy is not None and hold not in (None, "zero"):
        raise ValueError(f"A policy's command is held for its row, so hold cannot be {hold!r}.")
    hold = "zero" if policy is not None else getattr(model, "hold", "zero") if hold is None else hold
    require_hold(hold)
    arguments.require_options(model, method, rtol, adjoint)
    if isinstance(t, Trajectory):
        t, u = arguments.commands_of(model, t, u)
    t, x0 = arguments.times(model, t), arguments.states(model, x0, "x0")
    if not all_finite(x0):
        raise ValueError("x0 holds NaN or an infinite value. Give every state a first value.")
    given = _input(model, u, t.to(x0.device), x0)
    m = _count_inputs(model, given, x0, policy, controller)
    if u_before is not None and not all_finite(
        u_before := arguments.one_command(model, u_before, m, x0, "u_before")
    ):
        raise ValueError("u_before holds NaN or an infinite value.")
    batch = arguments.runs(
        x0=x0.shape[:-1],
        u=None if given is None else given.shape[: -2 if isinstance(given, Tensor) else -1],
        t=t.shape[:-1],
        u_before=None if u_before is None else u_before.shape[:-1],
    )
    x0, before = by_run(x0, batch, 1), None if u_before is None else by_run(u_before, batch, 1)
    grids = (t[None] if t.ndim == 1 else by_run(t, batch, 1)).to(x0.device)
    delay = model.delay if isinstance(model, PortHamiltonian) else None

    function, sent = None, None
    if isinstance(given, FunctionInput):
        commands, sent = given.commands(batch, delay, before), given.sent(len(x0))
        function = given if policy is None else None
    elif given is None:
        commands = Commands.of(grids, x0.new_zeros(len(x0), 1, 1, m), delay, before)
    else:
        sent = by_run(given, batch, 2).clone()
        commands = Commands.of(grids, held(grids, sent, hold), delay, before)
    system = System(model, x0.new_empty(0), x0.shape[1], m, controller, function)
    if method == "discrete_gradient" and system.size > system.n:
        raise ValueError(
            "discrete_gradient cannot delay a controller. Give it as policy=, or leave method out."
        )
    in_torch = TorchEngine(system, rtol, arguments.absolute_tolerance(atol, x0), method, adjoint)
    engine = fastest(in_torch, m if function is None else commands.pieces.shape[-1])
    first, times = system.first_states(x0, commanded=before is None), elapsed(grids)
    try:
        if policy is None:
            rows = engine.run(first, times, commands)
        else:
            rows, sent = run_policy(policy, engine, system, first, grids, batch, sent, delay, before)
            commands = Commands.of(grids, sent.unsqueeze(2), delay, before)
    except Stalled as error:
        raise SimulationError(
            f"The run cannot go on past {clock(t, error.args[0])}: {error.args[1]}."
        ) from None
    arrived = commands.at(times) if sent is None or function is not None or commands.delay.any() else sent
    signals = engine.signals(rows if rows.shape[-1] == system.size else rows[..., : system.size], arrived)
    return result(system, t, batch, rows, signals, sent)


def _input(model: Any, u: Any, t: Tensor, x0: Tensor) -> Tensor | FunctionInput | None:
    if u is None:
        return None
    given: Tensor | FunctionInput
    if callable(u):
        if needs_two_arguments(u):
            raise ValueError(
                "A function for u takes the time alone. Give feedback as policy= or controller=."
            )
        if t.ndim > 1:
            raise ValueError("A function for u needs the same times for all runs. Give u as rows instead.")
        given = FunctionInput(u, t, x0)
    else:
        given = as_columns(arguments.named(model, u, "inputs", "u"), "u").to(x0)
    if (m := getattr(model, "n_inputs", given.shape[-1])) != given.shape[-1]:
        what = f"u(t) has {given.shape[-1]} values" if callable(u) else f"u has shape {tuple(given.shape)}"
        raise ValueError(f"{what}, but the model has {m} inputs. Give one column for each input.")
    if isinstance(given, Tensor):
        if given.shape[-2] != t.shape[-1]:
            raise ValueError(
                f"u has {given.shape[-2]} rows but t has {t.shape[-1]}. Give one input row for each time; "
                "the last one is held to the end."
            )
        require_finite(given, "u")
    return given


def _count_inputs(model: Any, u: Any, x0: Tensor, policy: Policy | None, controller: Any) -> int:
    m = getattr(model, "n_inputs", None if u is None else u.shape[-1])
    if m == 0 and (policy is not None or controller is not None):
        raise ValueError("The model has no inputs, so no policy or controller can act on it.")
    if m is None and controller is not None:
        return controller(states := x0.reshape(-1, x0.shape[-1])).numel() // len(states)
    if m is None and policy is not None:
        raise ValueError(
            "A policy needs to know the number of inputs. Give the model n_inputs, or u as zeros."
        )
    return m or 0
