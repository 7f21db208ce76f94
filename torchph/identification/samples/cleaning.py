"""Bad cells in samples, which have no neighbours in time. A sample with one is left out whole."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.cleaning.faults import SLIGHT, WORTH_A_REFIT, Fault, merged
from torchph.cleaning.outliers import wild
from torchph.cleaning.series import LEAST_READINGS
from torchph.data import Samples
from torchph.model import PortHamiltonian
from torchph.solvers.jacobian import predict

# A state or an input this many times the range of the others away from them would get a term of its own.
_APART = 1.0
# An outlier's miss is this many times the one that nine in ten stay below: 8 deviations of a white noise.
_OUTLYING = 5.0
# It is also this many times the median miss of its nearest samples, which would share an error of the model.
_ALONE, _NEIGHBOURS = 4.0, 5
# The neighbours are looked for among about this many samples.
_SEARCHED = 20_000
_CHUNK = 4096


def wild_samples(samples: Samples) -> list[Fault]:
    """Return the cells that are far from all others of their column, with no echo in their own sample.

    A far state or input with an unusual derivative may be real.
    """
    split, names = samples.n_states + samples.n_inputs, _names(samples)
    far = [wild(column, _APART) for column in islice(_columns(samples), split)]
    driven, echoed, faults = np.any(far, 0), np.zeros(len(samples), bool), []
    for name, column in islice(zip(names, _columns(samples), strict=True), split, None):
        bad = wild(column) & ~driven
        usual = column[~(driven | bad)]
        echoed |= (column < usual.min(initial=np.inf)) | (column > usual.max(initial=-np.inf))
        faults.append(Fault(0, name, "sample", np.flatnonzero(bad)))
    faults += [
        Fault(0, name, "sample", np.flatnonzero(flags & ~echoed))
        for name, flags in zip(names, far, strict=False)
    ]
    return merged(faults)


def missed_samples(
    samples: Samples, faults: Sequence[Fault], model: PortHamiltonian, size: Tensor
) -> list[Fault]:
    """Return the outliers that weigh on a fit, besides the known `faults`. `size` is that of dx and y."""
    rows, kept = _sound_rows(samples, faults), without_rows(samples, faults)
    if len(kept) < LEAST_READINGS:
        return []
    misses = np.concatenate([abs(sample_misses(model, chunk, size)) for chunk in kept.chunks(_CHUNK)])
    suspect = misses > np.maximum(_OUTLYING * np.quantile(misses, 0.9, axis=0), SLIGHT)
    found = []
    for name, own, flags in zip(_names(samples)[-len(size) :], misses.T, suspect.T, strict=True):
        if (own[flags] ** 2).sum() > WORTH_A_REFIT * (own**2).sum():
            at = np.flatnonzero(flags)
            at = at[own[at] > _ALONE * np.median(own[_nearest(kept, at)], 1)]
            if (own[at] ** 2).sum() > WORTH_A_REFIT * (own**2).sum():
                found.append(Fault(0, name, "sample", rows[at]))
    return found


def sample_misses(model: PortHamiltonian, samples: Samples, size: Tensor) -> ndarray:
    """Return dx and any y as predicted less as measured, over their `size`."""
    own = samples.to(size)
    measured = own.dx if own.y is None else torch.cat([own.dx, own.y - model.output_offset], 1)
    return ((predict(model, own.x, own.u)[:, : len(size)] - measured) / size).detach().cpu().numpy()


def without_rows(samples: Samples, faults: Sequence[Fault]) -> Samples:
    return samples[torch.from_numpy(_sound_rows(samples, faults))] if faults else samples


def _sound_rows(samples: Samples, faults: Sequence[Fault]) -> ndarray:
    sound = np.ones(len(samples), bool)
    for fault in faults:
        sound[fault.rows] = False
    return np.flatnonzero(sound)


def _nearest(samples: Samples, at: ndarray) -> ndarray:
    """Return the rows (len(at), k) of the samples nearest to some, in x and u."""
    stride = 1 + len(samples) // _SEARCHED
    asked, among = (
        (own.x if own.u is None else torch.cat([own.x, own.u], 1)).detach().cpu().double()
        for own in (samples[torch.from_numpy(at)], samples[::stride])
    )
    scale = among.std(0).clamp_min(1e-300)
    nearest = [
        torch.cdist((chunk - among[0]) / scale, (among - among[0]) / scale)
        .topk(_NEIGHBOURS + 1, largest=False)
        .indices
        for chunk in asked.split(256)
    ]
    return stride * torch.cat(nearest)[:, 1:].numpy()


def _names(samples: Samples) -> list[str]:
    names = samples.names
    outputs = () if samples.y is None else names.outputs
    return [*names.states, *names.inputs, *(f"d{name}/dt" for name in names.states), *outputs]


def _columns(samples: Samples) -> Iterator[ndarray]:
    for table in (samples.x, samples.u, samples.dx, samples.y):
        for column in () if table is None else table.unbind(1):
            yield column.detach().cpu().double().numpy()
