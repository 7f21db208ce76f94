"""How far each printed function may be from the model: about as far as the model may be from the truth."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.compiled import Lowered
from torchph.export.lowering import at_points, loss
from torchph.fitting import posterior_band
from torchph.model import PortHamiltonian
from torchph.model.typical import Typical

# Shares of the RMS of dx/dt: the bounds on what a posterior can ask for, and what is taken without one.
_FINEST, _COARSEST, _DEFAULT = 1e-5, 1e-2, 1e-4
_ONE_SIGMA = 0.6827
# The posterior's band costs the square of the number of weights.
_MOST_WEIGHTS = 1500


class Precision(NamedTuple):
    """The RMS error allowed at the typical points, which is NaN where those are not known.

    `parts` has an array for each of dx, y, z, v, J, R, G, source and loss. That for H has an entry for each
    state, which holds for the terms in that state. `share` is the relative error allowed in anything else.
    """

    parts: dict[str, ndarray]
    share: float


def precision(model: PortHamiltonian, source: Lowered, points: Typical) -> Precision:
    known = points._replace(u=np.nan_to_num(points.u))
    effort = source.H.jacobian(source.x)
    flat = loss(source).reshape(1), (source.J - source.R).reshape(-1)
    pieces = [source.dx, effort, source.y, source.z, source.v, *flat]
    table = at_points(source, source.graph.join(pieces), known)
    dx, e, y, z, v, lost, F = np.split(table, np.cumsum([len(piece) for piece in pieces[:-1]]), 1)
    shares = np.full(model.n_states, _DEFAULT)
    if model.posterior is not None and len(model.posterior.factor) <= _MOST_WEIGHTS:
        # A model that was changed since the fit has no posterior any more.
        with suppress(ValueError):
            x, u = np.nan_to_num(known.x[::4]), known.u[::4]
            low, high = (end.cpu().double().numpy() for end in posterior_band(model, x, u, level=_ONE_SIGMA))
            shares = np.nan_to_num(_rms(high - low) / 2 / _rms(dx), nan=_DEFAULT).clip(_FINEST, _COARSEST)
    allowed, share = shares * _rms(dx), min(float(shares.min()), 10 * _DEFAULT)
    # An error in an entry of H, J, R or G is judged by what it does to dx/dt.
    entries = allowed[:, None] / _rms(e)
    efforts = np.fmin.reduce(allowed[:, None] / _rms(F).reshape(len(allowed), -1))
    parts = {
        "dx": allowed,
        "source": allowed[:, None],
        "loss": shares.max() * _rms(lost),
        "H": np.where(np.isfinite(efforts), efforts, share * _rms(e)) * points.x.std(0) / 2,
        "J": np.minimum(entries, entries.T),
        "R": np.minimum(entries, entries.T),
        "G": allowed[:, None] / _rms(v),
        **{name: share * values.std(0) for name, values in {"y": y, "z": z, "v": v}.items()},
    }
    return Precision({name: np.where(np.isfinite(own), own, np.nan) for name, own in parts.items()}, share)


def _rms(values: ndarray) -> ndarray:
    return np.sqrt(np.mean(values**2, 0))
