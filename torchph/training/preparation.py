"""What happens to a model before the first step."""

import copy

import torch

from torchph.data import Names, Samples
from torchph.data.names import complete_names
from torchph.features.limits import require_memory
from torchph.model import PortHamiltonian
from torchph.solvers.objective import Penalties, learned_parts, require_matching
from torchph.solvers.problem import Problem, Start
from torchph.solvers.scales import Scales, measure


def require_fitting(model: PortHamiltonian, samples: Samples) -> None:
    """Raise unless the model's signals are those of the data."""
    if model.n_hidden:
        raise ValueError(
            f"The model has {model.n_hidden} hidden states, and training needs every state measured. "
            "Fit it with identify(hidden=)."
        )
    require_matching(model, samples)
    for group in ("states", "inputs"):
        ours, theirs = getattr(model.names, group), getattr(samples.names, group)
        if ours != theirs and set(ours) == set(theirs):
            raise ValueError(f"The data has its {group} in the order {theirs}, but the model has {ours}.")


def require_room(model: PortHamiltonian, evaluations: int) -> None:
    """Raise if the features' Gram matrices, or their values at so many states, cannot fit in memory."""
    sizes = [part.basis.size for part in learned_parts(model)]
    largest = max(sizes, default=0)
    require_memory(4 * largest**2, f"Training with a feature count of {largest:,}", "Use a smaller count.")
    require_memory(
        4 * evaluations * sum(sizes),
        f"A step that evaluates {sum(sizes):,} features at {evaluations:,} states",
        "Use a smaller batch_size, window or count.",
    )


def names_for(model: PortHamiltonian, samples: Samples) -> Names:
    """Return the data's names, or the model's if the data's are only numbered."""
    numbered = samples.names == complete_names(None, model.n_states, model.n_inputs)
    return model.names if numbered else samples.names


@torch.no_grad()
def move_to_start(model: PortHamiltonian, samples: Samples, start: Start) -> None:
    """Set the learned parts as `fit` does before its first iteration."""
    if start != "current":
        problem = Problem(model, samples, Penalties(0.0, 0.0, 0.0), start)
        problem.begin()
        model.load_state_dict(problem.solved().state_dict())


@torch.no_grad()
def model_scales(model: PortHamiltonian, samples: Samples) -> Scales:
    """Return the sizes of the signals, with the unit of energy that the model has now."""
    return measure(samples.to("cpu").to(torch.float64), {"H": copy.deepcopy(model.parts["H"]).cpu().double()})
