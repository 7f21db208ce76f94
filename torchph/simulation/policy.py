"""Runs under a sampled controller, which is called once a row."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchph.data.arrays import Array, all_finite, as_tensor
from torchph.simulation.engine import Engine
from torchph.simulation.inputs import Commands, elapsed
from torchph.simulation.system import System

Policy = Callable[[Tensor, Tensor, Tensor | None], Array]


def run_policy(
    policy: Policy,
    engine: Engine,
    system: System,
    s: Tensor,
    t: Tensor,
    batch: torch.Size,
    added: Tensor | None,
    delay: Tensor | None,
    before: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Return what the engine gives at the times t (G, T), and the commands (B, T, m) that were sent.

    `added` (B, T, m) is added to them, and `before` (B, m) is what was sent earlier.
    """
    times, (y, sensors, _) = elapsed(t), system.widths
    table = Commands.of(t, s.new_empty(0, t.shape[1], 1, system.m), delay)
    # `sent` begins with the command before the run. That has a knot only under a delay.
    unlisted = 1 - (table.knots.shape[1] - t.shape[1])
    numbers = table.numbers(times) + unlisted
    oldest, newest = numbers.amin((0, 2)).tolist(), numbers.amax((0, 2)).tolist()
    sent, rows = [s.new_zeros(len(s), system.m) if before is None else before], [s]
    clocks = (t[0] if len(t) == 1 else t.reshape(*batch, -1)).unbind(-1)

    def recent(first: int, last: int) -> Commands:
        pieces = sent[first] if first == last else torch.stack(sent[first : last + 1], 1)
        knots = table.knots[:, first - unlisted : last + 1 - unlisted]
        return table._replace(knots=knots, pieces=pieces.reshape(len(s), -1, 1, system.m))

    for k, clock in enumerate(clocks):
        z = None
        if sensors:
            # The sensors are read before the new command can reach them.
            first, last = min(oldest[k], k), min(newest[k], k)
            arrived = sent[first][:, None] if first == last else recent(first, last).at(times[:, k : k + 1])
            z = engine.signals(s[:, None], arrived)[:, 0, y : y + sensors].reshape(*batch, -1)
        x = s if system.size == system.n else s[:, : system.n]
        command = _checked(
            policy(clock, x if len(batch) == 1 else x.reshape(*batch, -1), z), batch, s, system.m, k
        )
        sent.append(command if added is None else command + added[:, k])
        if k == 0 and before is None:
            sent[0] = sent[1]
        if k + 1 < len(clocks):
            commands = recent(oldest[k], min(newest[k + 1], k + 1))
            rows.append(engine.run(s, times[:, k : k + 2], commands)[:, 1])
            s = rows[-1] if rows[-1].shape == s.shape else rows[-1][:, : system.size]
    rows[0] = torch.nn.functional.pad(rows[0], (0, rows[-1].shape[1] - system.size))
    result = torch.stack(rows, 1)
    if result.shape[-1] > system.size:
        result = torch.cat([result[..., : system.size], result[..., system.size :].cumsum(1)], -1)
    return result, torch.stack(sent[1:], 1)


def _checked(value: Array, batch: torch.Size, like: Tensor, m: int, row: int) -> Tensor:
    """Return a copy (B, m) of a command, since a policy may write the next one into the same tensor."""
    command = as_tensor(value, "The policy's command").to(like, copy=True)
    if m == 1 and command.shape in (batch, ()):
        command = command.unsqueeze(-1)
    if command.shape not in ((*batch, m), (m,)):
        raise ValueError(
            f"policy must return commands shaped {(*batch, m)}, one for each run, not {tuple(command.shape)}."
        )
    if not all_finite(command):
        raise ValueError(f"policy returned NaN or an infinite command in row {row} (counting from 0).")
    return command if command.shape == (len(like), m) else command.expand(*batch, m).reshape(len(like), m)
