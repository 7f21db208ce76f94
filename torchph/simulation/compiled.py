"""The compiled path: a run that needs no gradient, of a model whose parts are all built in."""

from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchph.errors import SimulationError
from torchph.model import PortHamiltonian
from torchph.model.region import Region
from torchph.simulation.implicit import under_torch_func
from torchph.simulation.system import Outcome, SampledInput, System


def compiled_run(system: System, x0: Tensor, rtol: float, atol: Tensor | None) -> Outcome | None:
    """Return the runs from x0 (B, n), or None if only torch can make them."""
    model, drive = system.model, system.drive
    if not isinstance(model, PortHamiltonian) or not isinstance(drive, SampledInput):
        return None
    if system.controller is not None or not _plain(x0, drive.pieces, *model.parameters(), *model.buffers()):
        return None
    # Importing Numba takes a while, which a program that never gets here is spared.
    from torchph.compiled import Lowered, NotBuiltIn, Schedule, integrate

    try:
        # The model is read afresh for every run, so that no change to it can be missed.
        lowered = Lowered(model)
    except NotBuiltIn:
        return None
    (runs, n), knots, rows = x0.shape, drive.elapsed.numpy(), len(drive.rows)
    pieces = _numbers(drive.pieces.transpose(0, 1).flatten(0, 1))
    if model.n_inputs and not pieces.shape[2]:
        # No input at all leaves the ports without one, which an input map would not.
        lowered, pieces = Lowered(model, driven=False), np.zeros((len(pieces), 1, model.n_inputs))
    windows = (np.arange(runs)[:, None] + [0, 1, 0, 1]) * [rows, rows, len(knots), len(knots)]
    schedule = Schedule(np.tile(knots[drive.rows], runs), np.tile(knots, runs), pieces, windows)
    result = integrate(
        lowered,
        schedule,
        _numbers(x0),
        rtol=rtol / 20,
        atol=np.zeros(n) if atol is None else _numbers(atol.expand(n)),
        delay=np.zeros(model.n_inputs),
        most_steps=1e9 + 1e3 * len(schedule.t),
    )
    if result.stopped == 0 and not model(x0).isfinite().all():
        raise SimulationError("The model's dx/dt is NaN or infinite at x0, so the run cannot start.")
    if result.stopped is not None:
        raise SimulationError(
            f"The run cannot go on at {system.clock(result.stopped)}: it diverges, or no step succeeds."
        )
    readings = lowered.tape(lowered.graph.join([lowered.y, lowered.z])).bind()
    y, z = np.split(readings(result.rows), [model.n_inputs], 1)
    x, y, z = (torch.from_numpy(a).to(x0).unflatten(0, (runs, rows)) for a in (result.rows[:, :n], y, z))
    if not x.isfinite().all():
        raise SimulationError(f"The run cannot go on: its states overflow {x0.dtype}.")
    return Outcome(x.contiguous(), y, z, _outside(model.region, x))


def _plain(*tensors: Tensor) -> bool:
    """Return whether the tensors are ordinary numbers on the CPU, which nothing tracks or traces."""
    if under_torch_func() or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not tracked and all(
        tensor.is_cpu and type(tensor) in (Tensor, torch.nn.Parameter) and unpack_dual(tensor).tangent is None
        for tensor in tensors
    )


def _numbers(tensor: Tensor) -> np.ndarray:
    return np.array(tensor.detach().double().numpy(), order="C")


def _outside(region: Any, x: Tensor) -> Tensor | None:
    from torchph.compiled.loops.regions import mark_lonely

    if type(region) is not Region or any(chain(region._forward_hooks, region._forward_pre_hooks)):
        return region and region(x)
    z, landmarks = (_numbers(region.relative(points)) for points in (x.flatten(0, 1), region.landmarks))
    outside = np.empty(len(z), bool)
    mark_lonely(z, landmarks, float(region.radius), outside)
    return torch.from_numpy(outside).reshape(x.shape[:-1])
