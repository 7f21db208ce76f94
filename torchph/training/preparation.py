"""What happens to a model before the first step."""

import copy
from dataclasses import replace
from itertools import count, islice

import torch
from torch import Tensor

from torchph.data import Names, Samples, Trajectory
from torchph.data.names import is_numbered
from torchph.features.limits import require_memory
from torchph.features.ridges import Ridges
from torchph.model import PortHamiltonian
from torchph.model.typical import typical
from torchph.solvers.objective import Penalties, learned_parts
from torchph.solvers.problem import Problem, Start, restarted
from torchph.solvers.scales import Scales, measure, typical_size
from torchph.solvers.unknowns import trainable
from torchph.training.windows import Channels


def require_fitting(
    model: PortHamiltonian, data: Samples | Trajectory, *, rollout: bool, window: int
) -> Channels:
    """Return what the data measures of the model, or raise if the two do not belong together."""
    k, sensors = data.n_states, data.n_sensors if isinstance(data, Trajectory) else 0
    if not rollout and (model.n_hidden or sensors):
        what = f"The model has {model.n_hidden} hidden states" if model.n_hidden else "The log has sensors"
        raise ValueError(f"{what}, which only the rollout loss can train on. Give logs, and loss='rollout'.")
    if not model.n_states - model.n_hidden <= k <= model.n_states:
        hidden = f", of which {model.n_hidden} are hidden" if model.n_hidden else ""
        advice = " If the last ones are not measured, set model.n_hidden." if k < model.n_states else ""
        raise ValueError(f"The data has {k} states, but the model has {model.n_states}{hidden}.{advice}")
    outputs = 0 if data.y is None else data.n_inputs
    if k < model.n_states and window * (k + outputs + sensors) <= model.n_states:
        raise ValueError(
            f"A window of {window} steps has no more readings than its {model.n_states} first states can "
            "explain, so it says nothing of the model. Use a longer window."
        )
    angles = [i for i in range(k) if typical(model).periodic[i]] if rollout else []
    return Channels(k, outputs, sensors, angles)


def require_read_sensor(model: PortHamiltonian, channels: Channels) -> None:
    """Raise if the sensor has weights to learn, on which the loss does not depend."""
    weights = () if model.sensor is None or channels.sensors else model.sensor.parameters()
    if any(weight.requires_grad for weight in weights):
        raise ValueError(
            "The model's sensor has weights to learn, but the data has no readings z. To keep it as it is, "
            "call model.sensor.requires_grad_(False)."
        )


def sensor_sizes(data: Samples | list[Trajectory]) -> Tensor:
    """Return the spread of each sensor's readings, shaped (c,)."""
    if isinstance(data, Samples) or not data[0].n_sensors:
        return torch.zeros(0, dtype=torch.float64)
    z = torch.cat([log.z for log in data if log.z is not None]).detach().cpu().double()
    mean = z.nanmean(0)
    if mean.isnan().all():
        raise ValueError("The sensors have no reading in the training data.")
    spread = (z - mean).square().nanmean(0).sqrt()
    return typical_size(spread.nan_to_num()[None], fallback=mean.nan_to_num(1.0).abs())


def require_room(model: PortHamiltonian, evaluations: int) -> None:
    """Raise if the features' Gram matrices, or their values at so many states, cannot fit in memory."""
    sizes = [part.basis.size for part in learned_parts(model)]
    largest = max(sizes, default=0)
    require_memory(4 * largest**2, f"Training with a feature count of {largest:,}", "Use a smaller count.")
    require_memory(
        4 * evaluations * sum(sizes),
        f"A step that evaluates {sum(sizes):,} features at {evaluations:,} states",
        "Use a smaller batch_size or count.",
    )


def names_for(model: PortHamiltonian, given: Names) -> Names:
    """Return the model's names, with the data's in each group that is only numbered."""
    names, groups = model.names, ("states", "inputs", "outputs", "sensors")
    taken = {
        group: theirs
        for group in groups
        if is_numbered(names, group)
        and not is_numbered(given, group)
        and len(theirs := getattr(given, group)) <= len(getattr(names, group))
        and (group == "states" or len(theirs) == len(getattr(names, group)))
    }
    if states := taken.pop("states", ()):
        hidden = names.states[len(states) :]
        clash = {*hidden} & {*states}
        taken["states"] = with_hidden(given, len(hidden)).states if clash else (*states, *hidden)
    if names.time == Names().time and not names.unit(names.time):
        taken["time"] = given.time
    return replace(names, **taken)


def with_hidden(names: Names, hidden: int) -> Names:
    """Return the names, with so many more states."""
    taken = {names.time, *names.states, *names.inputs, *names.outputs, *names.sensors}
    fresh = (name for k in count(1) if (name := f"hidden{k}") not in taken)
    return replace(names, states=(*names.states, *islice(fresh, hidden)))


def moving_weights(model: PortHamiltonian, train_kernels: bool) -> set[Tensor]:
    """Return the parameters to train."""
    ridges = (module.weight for module in model.modules() if isinstance(module, Ridges))
    found = model.parameters() if train_kernels else (*trainable(model).values(), *ridges)
    return {weight for weight in found if weight.requires_grad}


def start_of(model: PortHamiltonian, wanted: Start) -> Start:
    """Return the start that moves the kernel parts which were never fitted, and no others."""
    if wanted == "current" or not (fresh := restarted(model, "auto")):
        return "current"
    return "paper" if wanted == "paper" and fresh == restarted(model, "linear") else "auto"


@torch.no_grad()
def move_to_start(model: PortHamiltonian, samples: Samples, start: Start) -> None:
    """Set the parts that were never fitted as `fit` does at its start. The others count as known."""
    if start != "current":
        twin = copy.deepcopy(model)
        for weight in set(twin.parameters()) - {part.weight for part in restarted(twin, "auto")}:
            weight.requires_grad_(False)
        problem = Problem(twin, samples, Penalties(0.0, 0.0, 0.0), start)
        problem.begin()
        model.load_state_dict(problem.solved().state_dict())


@torch.no_grad()
def model_scales(model: PortHamiltonian, samples: Samples) -> Scales:
    """Return the sizes of the signals, with the unit of energy that the model has now."""
    return measure(samples.to("cpu").to(torch.float64), {"H": copy.deepcopy(model.parts["H"]).cpu().double()})
