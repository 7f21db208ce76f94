"""The result of `simulate`."""

import warnings
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchph.data.arrays import all_finite
from torchph.data.names import Names
from torchph.data.trajectory import Trajectory
from torchph.errors import DataWarning, SimulationError
from torchph.model.region import Region
from torchph.simulation.system import System
from torchph.simulation.tracking import plain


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


def result(
    system: System, t: Tensor, batch: torch.Size, rows: Tensor, signals: Tensor, u: Tensor | None
) -> Trajectory:
    """Put together what an engine gave for B runs, and the input (B, T, m) that was sent from outside."""

    def shaped(signal: Tensor | None) -> Any:
        return None if signal is None or not signal.numel() else signal.reshape(*batch, *signal.shape[1:])

    model, x = system.model, rows if rows.shape[-1] == system.n else rows[..., : system.n]
    y, z, feedback = signals.split(system.widths, -1)
    if system.controller is not None:
        u = feedback if u is None else u + feedback
    if any(not all_finite(own) and own.isinf().any() for own in (x, signals)):
        raise SimulationError(f"The run's signals overflow {x.dtype}.")
    names = getattr(model, "names", None)
    names = names if isinstance(names, Names) and len(names.inputs) == system.m else None
    y = y + model.output_offset if system.widths[0] else y
    kind = BalancedRun if rows.shape[-1] > system.size else Trajectory
    t_by_run = t if t.ndim == 1 else t.expand(*batch, -1)
    # These signals are known to pass the constructor's checks.
    run = kind.__new__(kind)
    run.t, run.x, run.u, run.y, run.z = t_by_run, shaped(x), shaped(u), shaped(y), shaped(z)
    run._name(names)
    if isinstance(run, BalancedRun):
        run.supplied, run.dissipated, run.sourced = shaped(rows[..., system.size :]).unbind(-1)
    if (region := getattr(model, "region", None)) is not None and system.ported:
        run.outside = _outside(region, run.x.detach())
        if run.outside.any():
            first = int(run.outside.reshape(-1, len(run)).any(0).nonzero()[0])
            warnings.warn(
                DataWarning(
                    f"The run leaves the region of the data at {clock(t, float(_first_run(t)[first]))}, "
                    f"and {int(run.outside.sum())} of its {run.outside.numel()} rows lie outside. "
                    "The model is passive there too, but it may be far from the real system.",
                    "outside_region",
                ),
                stacklevel=3,
            )
    return run


def clock(t: Tensor, elapsed: float) -> str:
    """Say when, on the user's clock."""
    origin = float(t.flatten()[0])
    if t.ndim > 1 or abs(origin) > 1e3 * float(t[-1] - t[0]):
        return f"t = t[0] + {elapsed:.6g}"
    return f"t = {origin + elapsed:.6g}"


def _first_run(t: Tensor) -> Tensor:
    own = t.reshape(-1, t.shape[-1])[0].double()
    return own - own[0]


def _outside(region: Any, x: Tensor) -> Tensor:
    if (
        type(region) is not Region
        or any(chain(region._forward_hooks, region._forward_pre_hooks))
        or not plain(x)
    ):
        return region(x)
    from torchph.compiled.forms import array
    from torchph.compiled.loops.regions import mark_lonely

    box = (x.flatten(0, -2), region.centre, region.half_width, region.periodic, region.landmarks)
    outside = np.empty(x.shape[:-1], bool)
    mark_lonely(*(np.ascontiguousarray(array(own)) for own in box), float(region.radius), outside.reshape(-1))
    return torch.from_numpy(outside)
