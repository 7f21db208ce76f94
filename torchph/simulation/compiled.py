"""The compiled path: a run that needs no gradient, of a model whose parts are all built in."""

from concurrent.futures import CancelledError, ThreadPoolExecutor
from itertools import chain
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.errors import SimulationError
from torchph.model import PortHamiltonian
from torchph.model.region import Region
from torchph.simulation.system import Outcome, SampledInput, System
from torchph.simulation.tracking import plain

if TYPE_CHECKING:
    from torchph.compiled import Lowered

# The errors of the steps add up. With this share of rtol for each, a run is about as exact as under torch.
_SHARE = 0.05
# A batch of fewer operations than this, at one step a row, is over before threads have started.
_WORTH_THREADS = 1e6
# Torch's matrix products win where a model has more weights than this. Without machine code, they also win
# where one evaluation of the whole batch takes more operations than this.
_LARGE = 250_000
# In fewer rows than this, counted over all runs, machine code does not make up for its making.
_BRIEF = 20_000


def compiled_run(system: System, x0: Tensor, rtol: float, atol: Tensor | None) -> Outcome | None:
    """Return the runs from x0 (B, n), or None if they are for torch to make."""
    model, drive = system.model, system.drive
    if type(model) is not PortHamiltonian or not isinstance(drive, SampledInput):
        return None
    weight = next(model.parameters(), x0) if torch.is_grad_enabled() else x0
    if system.controller is not None or not plain(x0, drive.pieces, weight):
        return None
    # Importing Numba takes a while, which a program that never gets here is spared.
    import numba

    from torchph.compiled import NotBuiltIn
    from torchph.compiled.kept import Contents
    from torchph.compiled.native import LONGEST

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    try:
        contents = Contents.of(model)
        if not plain(*contents.tensors) or contents.weights > _LARGE:
            return None
        with contents.lowered(model) as lowered:
            length, brief = len(lowered.field.code), len(x0) * len(drive.rows) < _BRIEF
            if length * len(x0) > _LARGE and (brief or length > LONGEST):
                return None
            rows = _rows(system, drive, lowered, x0, rtol, atol)
            readings = lowered.readings.bind()(rows) if model.n_inputs + model.n_sensors else rows[:, :0]
    except NotBuiltIn:
        return None
    signals = rows[:, : model.n_states], readings[:, : model.n_inputs], readings[:, model.n_inputs :]
    runs = x0.shape[0], drive.rows.shape[0]
    x, y, z = (torch.from_numpy(own.reshape(*runs, own.shape[1]).copy()).to(x0) for own in signals)
    if x.dtype != torch.float64 and not x.isfinite().all():
        raise SimulationError(f"The run cannot go on: its states overflow {x0.dtype}.")
    return Outcome(x, y, z, _outside(model.region, x))


def _rows(
    system: System, drive: SampledInput, lowered: "Lowered", x0: Tensor, rtol: float, atol: Tensor | None
) -> ndarray:
    """Return x and the delayed u of all runs, laid end to end. Shape: (B T, n + m)."""
    from torchph.compiled import Schedule, integrate

    n, m, knots, length = x0.shape[1], len(lowered.u), drive.elapsed.numpy(), len(drive.rows)
    floor, abandoned = np.zeros(n) if atol is None else _numbers(atol.expand(n)), Event()

    def pause() -> None:
        if abandoned.is_set():
            raise CancelledError

    def run(firsts: Tensor, pieces: Tensor) -> ndarray:
        count = len(firsts)
        windows = (np.arange(count)[:, None] + [0, 1, 0, 1]) * [length, length, len(knots), len(knots)]
        laws = _numbers(pieces.flatten(0, 1)) if pieces.shape[-1] else np.zeros((count * len(knots), 1, m))
        result = integrate(
            lowered,
            Schedule(np.tile(knots[drive.rows.numpy()], count), np.tile(knots, count), laws, windows),
            _numbers(firsts),
            rtol=rtol * _SHARE,
            atol=floor,
            delay=np.zeros(m),
            most_steps=1e9 + 1e3 * count * length,
            pause=pause,
        )
        if result.stopped == 0 and not system.field(x0, drive.samples[0]).isfinite().all():
            raise SimulationError("The model's dx/dt is NaN or infinite at x0, so the run cannot start.")
        if result.stopped is not None:
            raise SimulationError(
                f"The run cannot go on at {system.clock(result.stopped)}: it diverges, or no step succeeds."
            )
        return result.rows

    pieces, threads = drive.pieces.transpose(0, 1), min(len(x0), torch.get_num_threads())
    if threads == 1 or 6 * len(x0) * length * len(lowered.field.code) < _WORTH_THREADS:
        return run(x0, pieces)
    with ThreadPoolExecutor(threads) as pool:
        try:
            return np.concatenate(list(pool.map(run, x0.chunk(threads), pieces.chunk(threads))))
        finally:
            abandoned.set()


def _numbers(tensor: Tensor) -> ndarray:
    from torchph.compiled.forms import array

    return np.ascontiguousarray(array(tensor))


def _outside(region: Any, x: Tensor) -> Tensor | None:
    from torchph.compiled.loops.regions import mark_lonely

    if type(region) is not Region or any(chain(region._forward_hooks, region._forward_pre_hooks)):
        return region and region(x)
    box = map(_numbers, (region.centre, region.half_width, region.periodic, region.landmarks))
    outside = np.empty(x.shape[:-1], bool)
    mark_lonely(_numbers(x.flatten(0, 1)), *box, float(region.radius), outside.reshape(-1))
    return torch.from_numpy(outside)
