"""The commands as they are sent, and as they arrive after their delays."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

HOLD_WORDS = {
    "zero": "held constant",
    "linear": "joined by straight lines",
    "cubic": "joined by a cubic spline",
}
HOLDS = tuple(HOLD_WORDS)
# Times that differ by more than this share of the usual step are distinct, however coarse the clock.
_MOST_ROUNDING = 0.01


def require_hold(hold: str) -> None:
    """Raise unless `hold` names a way to fill in the input."""
    if hold not in HOLDS:
        raise ValueError(f"hold must be 'zero', 'linear' or 'cubic', not {hold!r}.")


def elapsed(t: Tensor) -> Tensor:
    """Return times (..., T) in float64, counted from the first."""
    return t.double() - t[..., :1].double()


class Commands(NamedTuple):
    """The commands of B runs. Times are float64, and their axis G is 1 if the runs share them, and else B.

    Attributes:
        knots: When each piece is sent, shaped (G, K). The first one arrives no later than any time asked for.
        pieces: Polynomials in θ, from 0 at one knot to 1 at the next, shaped (B, K, degree + 1, m).
            The last one is constant.
        delay: How much later each command arrives, shaped (m,).
        rounding: An arrival that misses another time by no more than this is at that time. So a delay of
            whole rows gives each row exactly the value of an earlier one.
    """

    knots: Tensor
    pieces: Tensor
    delay: Tensor
    rounding: float = 0.0

    @classmethod
    def of(
        cls, t: Tensor, pieces: Tensor, delay: Tensor | None = None, before: Tensor | None = None
    ) -> "Commands":
        """Send the pieces at the first K of the times t (G, T), on a clock that starts from 0.

        Until its first piece arrives, a command is `before` (B, m), or else that piece's first value. Give t
        in the dtype that it was logged in, which tells a delay of whole rows from one that is nearly so.
        """
        times = elapsed(t)
        knots = times[:, : pieces.shape[1]]
        if delay is None or not delay.any():
            return cls(knots, pieces, knots.new_zeros(pieces.shape[-1]))
        longest, usual = float(delay.max()), float(times.diff().median()) if t.shape[1] > 1 else 0.0
        # The delay may have been cast to float32 at some time.
        rounding = (
            2 * torch.finfo(t.dtype).eps * float(t.abs().max()) + torch.finfo(torch.float32).eps * longest
        )
        first = pieces[:, :1, :1] if before is None else before[:, None, None].to(pieces)
        pieces = torch.cat([pad(first, (0, 0, 0, pieces.shape[2] - 1)), pieces], 1)
        knots = pad(knots, (1, 0), value=-2 * longest)
        return cls(knots, pieces, delay.detach().to(knots), min(rounding, _MOST_ROUNDING * usual))

    def numbers(self, times: Tensor) -> Tensor:
        """Return which piece of each command holds at the times. Shapes: (G, S) -> (G, S, m)."""
        sent = times[..., None] - self.delay + self.rounding
        found = torch.searchsorted(self.knots.contiguous(), sent.flatten(1), right=True)
        return found.view(sent.shape) - 1

    def laws(self, start: Tensor, end: Tensor) -> Tensor:
        """Return the polynomials from each start to its end. Shapes: (G, S) -> (B, S, degree + 1, m)."""
        k, (runs, _, count, _) = self.numbers(start), self.pieces.shape
        chosen = self.pieces.gather(1, k.unsqueeze(2).expand(runs, -1, count, -1))
        if count == 1:
            return chosen
        edges = pad(self.knots, (0, 1), value=torch.inf)
        low, high = (edges.gather(1, own.flatten(1)).view(k.shape) for own in (k, k + 1))
        into = start[..., None] - self.delay - low
        theta = (into * (into > self.rounding) / (high - low)).to(chosen)
        growth, terms = ((end - start)[..., None] / (high - low)).to(chosen), list(chosen.unbind(2))
        # Horner's scheme moves each polynomial's origin to theta.
        for done in range(count - 1):
            for j in reversed(range(done, count - 1)):
                terms[j] = terms[j] + theta * terms[j + 1]
        return torch.stack([term * growth**j for j, term in enumerate(terms)], 2)

    def at(self, times: Tensor) -> Tensor:
        """Return the commands that arrive at the times. Shapes: (G, S) -> (B, S, m)."""
        return self.laws(times, times)[:, :, 0]

    def grid(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Return the times (G, T) with all arrivals between them (G, ·), and where the former stand there.

        A run with fewer arrivals than another repeats some times.
        """
        grid = times.contiguous()
        for lag in self.delay.unique().tolist():
            arrivals = (self.knots + lag).clamp(times[:, :1], times[:, -1:])
            after = torch.searchsorted(grid, arrivals - self.rounding).clamp_max(grid.shape[1] - 1)
            nearest = grid.gather(1, after)
            arrivals = nearest.where(nearest <= arrivals + self.rounding, arrivals)
            grid = torch.cat([grid, arrivals], 1).sort().values
            grid = grid[:, pad((grid.diff() > 0).any(0), (1, 0), value=True)].contiguous()
        return grid, torch.searchsorted(grid, times.contiguous())
