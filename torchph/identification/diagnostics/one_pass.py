"""A single log that runs a store down, or fills it, in step with the time."""

import numpy as np

from torchph.errors import DataWarning
from torchph.identification.selection.evidence import Fit
from torchph.model import PortHamiltonian

# A reading with this correlation to a state mostly shows that state.
_SHOWN = 0.8
# A state with this correlation to the time could stand for the time.
_IN_STEP = 0.95


def store_in_step(fit: Fit) -> int | None:
    """Return a hidden store that keeps pace with the clock, if any does. A free position may well do so."""
    library, x = fit.assembly.library, fit.residual.states
    stores = {term.column for term in (*fit.terms, *library.fixed) if term.place == "bowl"}
    moving = (i for i in sorted(stores) if i >= library.n - library.hidden and np.ptp(x[:, i]) > 0)
    return next((i for i in moving if abs(np.corrcoef(np.arange(len(x)), x[:, i])[0, 1]) > _IN_STEP), None)


def one_pass(fit: Fit, model: PortHamiltonian) -> list[DataWarning]:
    if not model.n_inputs or (state := store_in_step(fit)) is None:
        return []
    # A state that only adds a slight drift to the readings does no such harm.
    readings = np.concatenate([record.joined() for record in fit.residual.windows.records])
    moving = readings[:, np.ptp(readings, axis=0) > 0]
    if not (abs(np.corrcoef(fit.residual.states[:, state], moving.T)[0, 1:]) > _SHOWN).any():
        return []
    guess = ", and the model assumes none" if state == fit.assembly.library.integrator else ""
    message = (
        f"The log crosses the range of {model.names.states[state]} only once, in step with the time. So a "
        f"slow leak or drift cannot be told from a curve of that state{guess}. Runs at another pace may be "
        "far off. Add a log at another mean input, or with a long rest."
    )
    return [DataWarning(message, "one_pass")]
