"""A first guess at the future of a free motion: its latest cycle, repeated."""

import torch
from torch import Tensor


def repeat_cycle(times: Tensor, states: Tensor, future: Tensor, fallback: Tensor) -> Tensor:
    """Return the states at the `future` times (F,), shaped (F, B, n), from the past ones (P,), (P, B, n).

    Newton's method sees about a quarter of a swing ahead from a constant guess, and many swings from
    this one. A run that has not come back near an earlier state gets `fallback` (B, n).
    """
    runs = torch.arange(states.shape[1], device=states.device)
    offset = (states - states[-1]) / (states.amax(0) - states.amin(0)).clamp_min(
        torch.finfo(states.dtype).tiny
    )
    # The nearest point of each chord between two past states.
    chord = offset.diff(dim=0)
    share = (-(offset[:-1] * chord).sum(-1) / chord.square().sum(-1)).nan_to_num(0.0).clamp(0, 1)
    distance = (offset[:-1] + share[..., None] * chord).norm(dim=-1)
    # Only a return counts: the run must have been far away since.
    left = (distance > distance.amax(0) / 3).flip(0).cummax(0).values.flip(0)
    gap, nearest = distance.masked_fill(~left, torch.inf).min(0)
    then = torch.lerp(times[nearest], times[nearest + 1], share[nearest, runs].to(times))
    past = then + (future[:, None] - times[-1]) % (times[-1] - then).clamp_min(1e-300)
    after = torch.searchsorted(times, past).clamp(1, len(times) - 1)
    weight = ((past - times[after - 1]) / (times[after] - times[after - 1])).to(states)[..., None]
    repeated = torch.lerp(states[after - 1, runs], states[after, runs], weight.nan_to_num(0.0))
    return torch.where((gap < 0.1)[:, None], repeated, fallback)
