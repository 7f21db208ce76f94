"""The state at the start of a log, estimated from its first rows."""

import copy

import torch
from torch import Tensor

from torchph.data import Trajectory
from torchph.errors import SimulationError
from torchph.identification.records import as_record
from torchph.identification.runs import Runs
from torchph.model import PortHamiltonian
from torchph.model.region import Region
from torchph.solvers.scales import typical_size


@torch.no_grad()
def initial_state(model: PortHamiltonian, log: Trajectory) -> Tensor:
    """Return the state (n,) at `log.t[0]` whose run best explains every row of the log.

    The log holds the measured states, the outputs, or both, and may have missing readings. Give it a
    warm-up such as `log[:50]`. Hidden states that it does not show stay at their mean in the data.
    """
    n, k = model.n_states, log.n_states
    if log.x.ndim != 2 or k > n or (k and k < n - model.n_hidden):
        raise ValueError(
            f"log.x has shape {tuple(log.x.shape)}, but must be one run of the model's "
            f"{n - model.n_hidden} measured states."
        )
    if log.u is not None and log.n_inputs != model.n_inputs:
        raise ValueError(f"The log has {log.n_inputs} inputs, but the model has {model.n_inputs}.")
    if log.u is None and model.n_inputs:
        log = Trajectory(t=log.t, x=log.x, u=log.x.new_zeros(len(log), model.n_inputs))
    if log.u is not None and not log.u.isfinite().any(0).all():
        raise ValueError("An input is missing in every row of the warm-up.")
    like = model.output_offset
    model = model if like.dtype == torch.float64 else copy.deepcopy(model).double()
    region = model.region if isinstance(model.region, Region) else None
    record = as_record(log, region.periodic.nonzero()[:, 0].tolist() if region else ())
    if not record.measured.isfinite().any():
        raise ValueError("The warm-up holds no reading, so it cannot give a first state.")

    size = typical_size(record.measured.nan_to_num(), fallback=torch.ones_like(record.measured[0]))
    centre, scale = size.new_zeros(n), torch.cat([size[:k], size.new_ones(n - k)])
    if region:
        centre, scale = region.landmarks.mean(0), region.half_width / 2
        size[:k] = scale[:k]
        if log.y is not None:
            size[k:] = typical_size(model.output(region.landmarks), fallback=size[k:])
    runs, weights = Runs(k, size), torch.full_like(size, 1e3)
    first = runs.guess([record], centre)[:1]
    # A long run from a wrong start is far from linear in it, so the warm-up grows by stages.
    length, states = 2 * n + 4, first
    while True:
        part = record[:length]
        guess = torch.cat([states, runs.guess([part], states[-1])[len(states) :]])
        error = runs.error(model, scale, [part], guess, hold=model.hold, length=length, weights=weights)
        if error.values is None:
            raise SimulationError("The model diverges on the warm-up, so no first state could be found.")
        if length >= len(record):
            return error.states[0].to(like)
        length, states = 4 * length, error.states
