"""From a fit to a model that knows its names, its region and its posterior."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from itertools import count, islice

import torch
from torch import Tensor

from torchph.data import Names
from torchph.data.names import complete_names
from torchph.fitting.posterior import posterior_of
from torchph.fitting.region import region_of
from torchph.identification.selection.evidence import Fit
from torchph.model import PortHamiltonian
from torchph.model.known import UserPart

REGION_ROWS = 20_000


def finished(fit: Fit, names: Names, hold: str, visited: Tensor, x: Tensor, u: Tensor) -> PortHamiltonian:
    """Return the fit's model, with the region of the `visited` states and a posterior anchored at (x, u)."""
    model, library = fit.model, fit.assembly.library
    model.names, model.hold = complete_names(names, model.n_states, model.n_inputs, model.n_sensors), hold
    model.region = region_of(visited, library.scales.centre, library.knowledge.angles)
    model.n_hidden = library.hidden
    model.posterior = posterior_of(model, fit, fit.root, x, u, with_y=library.knowledge.with_y)
    # Other fits of the same terms share these modules. A known part stays the user's own.
    return copy.deepcopy(model, {id(part): part for part in library.knowledge.known.values()})


def check_known(known: Mapping[str, torch.nn.Module], x: Tensor, n_inputs: int) -> None:
    """A user's function is first checked near zero, and here again where the data is."""
    for role, part in known.items():
        if isinstance(part, UserPart):
            part.check(x, n_inputs if role == "G" else x.shape[1])
            if not part(x).isfinite().all():
                raise ValueError(f"The given {role} is NaN or infinite at some of the data's states.")


def with_hidden(names: Names, hidden: int) -> Names:
    taken = {
        name.casefold() for name in (names.time, *names.states, *names.inputs, *names.outputs, *names.sensors)
    }
    fresh = (name for k in count(1) if (name := f"hidden{k}") not in taken)
    return replace(names, states=(*names.states, *islice(fresh, hidden)))
