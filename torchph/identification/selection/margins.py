"""Keeps the data well inside the range beyond which a model's terms level off.

That range is set from a start's states. But hidden states have no fixed scale or zero, and wander as the
weights are fitted.
"""

import torch
from numpy import ndarray

from torchph.fitting.evidence import settle
from torchph.fitting.stages import affordable
from torchph.identification.selection.evidence import Fit, place
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.shapes import typical_rows

# The share of the usual margin that must be left.
_LEAST_ROOM = 0.7


def covering(library: TermLibrary, rows: ndarray) -> TermLibrary:
    """Return the library, or a wider one if it is too narrow for rows of states and then commands."""
    x, u = torch.from_numpy(rows[typical_rows(rows)]).tensor_split([library.n], 1)
    cramped = library.matrices.room(x)[library.n - library.hidden :] < _LEAST_ROOM
    return library.covering(x, u) if cramped.any() else library


def with_margins(fit: Fit) -> Fit:
    """Return the fit in a library that covers its states. It is refitted if it had used the levelling off."""
    library = covering(fit.assembly.library, fit.residual.rows)
    if library is fit.assembly.library:
        return fit
    wider = place(library, fit.table(), fit.noise, fit.residual)
    if abs(wider.cost - fit.cost) < 0.5:
        return wider.with_moments(fit.moments)
    settled = settle(wider, iterations=affordable(fit, 8))
    return settled if settled is not None and settled.error < 1.2 * fit.error else fit
