"""Implicit steps, solved in parallel over time.

One call of the model costs about as much for a hundred states as for one. So Newton's method works on a
window of many steps at once: one batched call linearises them all, and a scan carries each correction on
to the later steps. Steps that have converged leave the front of the window, and new ones join its back.
"""

import math

import torch
from torch import Tensor

from torchph.errors import SimulationError
from torchph.simulation.guess import repeat_cycle
from torchph.simulation.scan import affine_scan
from torchph.simulation.steps import Scheme, Steps, divide
from torchph.simulation.system import System
from torchph.simulation.tolerance import Tolerance

# Newton's matrices for one window hold at most this many numbers.
_NUMBERS = 2**19
# A step whose last correction was below this share of the states' size is near enough to be judged.
_TRUSTED = 0.05
# The window grows while steps converge in fewer corrections than this, and shrinks when they need more.
_USUAL_AGE = 7
# A run is given up if this many corrections cover next to none of it, and it is not gathering speed.
_REVIEW = 400
# How many past states of a narrow batch are searched for a cycle.
_MEMORY = 2048


def carry(own: Tensor, carried: Tensor) -> Tensor:
    """Return δZ = own + carried δx, shaped (K, B, s, n), where δx is the last δZ of the step before."""
    n = carried.shape[-1]
    ends = affine_scan(carried[..., -n:, :].transpose(0, 1), own[..., -n:, :].transpose(0, 1)).transpose(0, 1)
    starts = torch.cat([torch.zeros_like(ends[:1]), ends[:-1]])
    return (own + carried @ starts).squeeze(-1).unflatten(-1, (-1, n))


def step_inputs(system: System, scheme: Scheme, start: Tensor, end: Tensor) -> Tensor:
    """Return the input where the scheme reads it, shaped (K, B, ·, m)."""
    piece = torch.searchsorted(system.elapsed, start.contiguous(), right=True) - 1
    return system.drive.within(piece, torch.lerp(start[:, None], end[:, None], scheme.input_nodes))


class Sweep:
    """Finds the steps of one batch of runs. None passes a time in `breaks`, or is longer than `longest`."""

    def __init__(
        self, system: System, scheme: Scheme, tolerance: Tolerance, x0: Tensor, breaks: Tensor, longest: float
    ) -> None:
        self.system, self.scheme, self.tolerance = system, scheme, tolerance
        self.breaks, self.longest, self.finish = breaks, longest, float(breaks[-1])
        self.time, self.x = 0.0, x0
        # The most that each state has reached so far, and the most in any trusted step ahead as well.
        self.size = self.reach = x0.abs()
        self.most = max(8, _NUMBERS // (len(x0) * (len(scheme.nodes) * x0.shape[-1]) ** 2))
        self.least = max(4, min(self.most, 32 // x0.numel()))
        self.count, self.width = min(4 * self.least, self.most), longest
        self._best, self._idle = math.inf, 0
        self._changes = system.elapsed[system.drive.breaks()]
        self._past = (breaks[:1], x0[None])

    def run(self, first_width: float) -> Steps:
        self.width = min(first_width, self.longest)
        done: list[Steps] = []
        window = self._fresh(self.time, self.x, self.count)
        corrections, reviewed, covered = 0, 0.0, 0.0
        while True:
            converged, excess = self._correct(window)
            ready = int((converged & (excess <= 1)).cumprod(0).sum())
            self._resize(window, ready)
            if ready:
                done.append(window[:ready])
                self.time, self.x = float(window.end[ready - 1]), window.stages[ready - 1, :, -1]
                self.size = self.size.maximum(window.stages[:ready].abs().amax((0, 2)))
                if self.time == self.finish:
                    return Steps.join(done)
                self._past = self._remembered(window[:ready])
            window = self._advance(window[ready:], excess[ready:], moved=ready > 0)
            corrections += 1
            if corrections % _REVIEW == 0:
                if self.time - reviewed <= min(2 * covered, 1e-4 * (self.finish - self.time)):
                    raise self._failure()
                reviewed, covered = self.time, self.time - reviewed

    def _correct(self, window: Steps) -> tuple[Tensor, Tensor]:
        """Take one Newton step in place. Return which steps have converged, and error / allowed error."""
        size = self._sizes(window.stages)
        equations = self.scheme.linearise(window.first_states(self.x), window, self.tolerance.nudge(size))
        sides = torch.cat([-equations.residual.unsqueeze(-1), equations.by_start], -1)
        gains = torch.linalg.solve_ex(equations.by_stages, sides).result
        correction = carry(gains[..., :1], gains[..., 1:])
        stages = window.stages + correction
        size = self._sizes(stages)
        # Zero times an infinite size is NaN, so a state that has overflowed never counts as converged.
        beyond_noise = (correction.abs().amax(2) - self.tolerance.noise(size)).clamp_min(0) + 0 * size
        change = (beyond_noise / (size + self.tolerance.grain)).amax((1, 2)).nan_to_num(math.inf, math.inf)
        change = change.cummax(0).values
        rate = (change / window.change).nan_to_num(1.0).clamp(1e-3, 1)
        # Corrections that are tiny and no longer shrink are the rounding errors of a stiff or noisy model.
        stuck = (rate > 0.5) & (change < self.tolerance.eps**0.5) & (window.age > 1)
        converged = (change * rate <= self.scheme.precision) | stuck
        trusted = int((change < _TRUSTED).sum())
        if trusted:
            self.reach = self.reach.maximum(size[trusted - 1])
        # Far from the front a correction can be wild, and Newton's method is slow to return from afar.
        if trusted + 1 < len(window):
            bound = 2 * self.reach.maximum(size[0])
            tame = stages[trusted + 1 :].nan_to_num(0.0)
            old = (window.age[trusted + 1 :] > 0)[:, None, None, None]
            stages[trusted + 1 :] = torch.where(old, tame.clamp(-bound[:, None], bound[:, None]), tame)
        window.stages, window.change, window.age = stages, change.clamp_max(2), window.age + 1
        if equations.error is None:
            return converged, torch.zeros_like(change)
        excess = (equations.error / self.tolerance(size)).amax((1, 2)).nan_to_num(1e30, 1e30)
        self._choose_width(window[:trusted], excess[:trusted])
        return converged, excess

    def _sizes(self, stages: Tensor) -> Tensor:
        """Return the size of the states at each step. One that starts from zero borrows from its future."""
        return stages.abs().amax(2).cummax(0).values.maximum(self.size.maximum(1e-3 * self.reach))

    def _shortening(self, excess: Tensor) -> Tensor:
        """Return how many times shorter a step must be for its error to be the allowed one."""
        return excess ** (1 / (len(self.scheme.nodes) + 1))

    def _choose_width(self, trusted: Steps, excess: Tensor) -> None:
        """Set the length of new steps to what has suited most of the time of late."""
        if len(trusted):
            h = trusted.end - trusted.start
            suited = h / self._shortening(excess).clamp(0.1, 100)
            self.width = min(0.8 * math.exp((h * suited.log()).sum() / h.sum()), self.longest)

    def _resize(self, window: Steps, ready: int) -> None:
        if ready and window.age[ready - 1] <= _USUAL_AGE:
            self.count = min(self.count + ready, self.most)
        elif ready < len(window) and window.age[ready] > _USUAL_AGE + 2:
            self.count = max(int(0.8 * self.count), self.least)

    def _advance(self, window: Steps, excess: Tensor, *, moved: bool) -> Steps:
        """Return the next window: coarse steps cut up, and new steps added."""
        if moved:
            self._best, self._idle = math.inf, 0
            self.width = self.width if self.scheme.controls_error else 2 * self.width
        if not len(window):
            return self._fresh(self.time, self.x, self.count)
        front = float(window.change[0])
        self._best, self._idle = (front, 0) if front < 0.9 * self._best else (self._best, self._idle + 1)
        if self._idle > 5 + self.x.shape[-1] or not window.stages[0].isfinite().all():
            # Newton's method is lost on the very first step. On a shorter one it starts nearer the answer.
            self._best, self._idle = math.inf, 0
            self.width = float(window.end[0] - window.start[0]) / 4
            return self._fresh(self.time, self.x, self.least)
        # An error estimate is only as good as the stages that it came from.
        coarse = (excess > 1) & (window.change < (1e2 * excess * self.tolerance.rtol).clamp_max(_TRUSTED))
        if coarse.any():
            pieces = torch.where(coarse, (1.2 * self._shortening(excess)).ceil().clamp_max(8), 1)
            window = self._cut(window, pieces.double())
            self._best, self._idle = (math.inf, 0) if coarse[0] else (self._best, self._idle)
        trusted = int((window.change < _TRUSTED).sum())
        if 0 < trusted < len(window) and window.age[trusted] > _USUAL_AGE and self._steady(window.end[-1]):
            # Lost steps would lead the new ones astray too. The past cycle gives them all a better start.
            window = window[:trusted]
        if len(window) < self.count and window.end[-1] < self.finish:
            tail = (float(window.end[-1]), window.stages[-1, :, -1])
            more = self._fresh(*tail, self.count - len(window), window[:trusted])
            return Steps.join([window, more])
        return window[: 2 * self.count]

    def _cut(self, window: Steps, pieces: Tensor) -> Steps:
        parent, start, end = divide(window.start, window.end, pieces, 2 * self.count)
        finer, new = window[parent], pieces[parent] > 1
        finer.start, finer.end = start, end
        if new.any():
            self._require_progress(start[new], end[new])
            times = torch.lerp(start[new, None], end[new, None], self.scheme.nodes)
            finer.stages[new] = window.between(self.x, self.scheme.nodes, parent[new], times)
            finer.u[new] = step_inputs(self.system, self.scheme, start[new], end[new])
        finer.change = finer.change.masked_fill(new.cummax(0).values, 0.0)
        return finer

    def _fresh(self, time: float, x: Tensor, count: int, trusted: Steps | None = None) -> Steps:
        """Return up to `count` steps from the given time, guessed to repeat the past or else to stay at x."""
        after = int(torch.searchsorted(self.breaks, time, right=True))
        ends = self.breaks[after : after + count]
        starts = torch.cat([ends.new_tensor([time]), ends[:-1]])
        _, start, end = divide(starts, ends, ((ends - starts) / self.width).ceil().clamp_min(1), count)
        self._require_progress(start, end)
        stages = x[None, :, None].repeat(len(start), 1, len(self.scheme.nodes), 1)
        if steady := self._steady(end[-1]):
            times, states = self._past if trusted is None else self._remembered(trusted)
            if (recent := times >= self.time - steady).sum() > 4:
                future = torch.lerp(start[:, None], end[:, None], self.scheme.nodes)
                guess = repeat_cycle(times[recent], states[recent], future.flatten(), x)
                stages = guess.unflatten(0, future.shape).transpose(1, 2)
        u = step_inputs(self.system, self.scheme, start, end)
        return Steps(start, end, stages, u, x.new_zeros(len(start)), torch.zeros_like(start))

    def _steady(self, until: Tensor) -> float:
        """Return for how long the input has kept its law, or 0 if it changes before the given time."""
        return max(self.time - float(self._changes[torch.searchsorted(self._changes, until) - 1]), 0.0)

    def _remembered(self, steps: Steps) -> tuple[Tensor, Tensor]:
        """Return the latest times (P,) and states (P, B, n), with those of these steps added."""
        times = torch.lerp(steps.start[:, None], steps.end[:, None], self.scheme.nodes).flatten()
        states = steps.stages.transpose(1, 2).flatten(0, 1)
        kept = min(_MEMORY, 8 + 16 * _MEMORY // self.x.numel())
        return torch.cat([self._past[0], times])[-kept:], torch.cat([self._past[1], states])[-kept:]

    def _require_progress(self, start: Tensor, end: Tensor) -> None:
        if not (end > start).all() or end[0] < 1e-30 * self.finish:
            raise self._failure()

    def _failure(self) -> SimulationError:
        run = int(self.x.abs().amax(-1).argmax())
        state = ", ".join(f"{value:.3g}" for value in self.x[run].tolist())
        return SimulationError(
            f"The run cannot go on past {self.system.clock(self.time)}, where x = ({state}). It diverges "
            "there, or the model's dx/dt is NaN or jumps. Check the first state and the size of the input."
        )
