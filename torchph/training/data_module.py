"""Samples or logs as a `LightningDataModule`."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchph.data import Names, Samples, Trajectory
from torchph.data.matching import matched
from torchph.data.trajectory import as_logs
from torchph.features.limits import checked_count
from torchph.simulation.inputs import require_hold
from torchph.solvers.delayed import delayed_differences, unknown_start
from torchph.training.batches import Batches, Share
from torchph.training.first_states import Guess
from torchph.training.windows import WindowTable

Data: TypeAlias = Samples | Trajectory | Sequence[Trajectory]
Serving = Literal["samples", "windows", "everything"]
Delay = tuple[float, ...]
_PROBE_ROWS = 4096


class PortHamiltonianDataModule(LightningDataModule):
    """Serves data to a `PortHamiltonianModule`, in the form that its loss or solver needs.

    Signals are matched with the model's by name, and converted to their units. Memory-mapped samples that
    need neither stay on disk, and only each batch is read.

    Args:
        data: `Samples`, a `Trajectory` or a list of those logs.
        validation: The share to hold out, or the data to validate on. Samples are held out at random.
            Of logs, the end of each is held out, or whole logs if there are enough of them.
        batch_size: Samples or windows in a step, over all processes together.
        window: The steps in a window of the rollout loss.
        span: The steps of a log that one difference covers. More average more noise away.
        hold: How a log's input behaves between rows: "zero", "linear" or "cubic". None takes the model's.
        seed: Seeds the split and the order of the batches.
    """

    def __init__(
        self,
        data: Data,
        *,
        validation: float | Data = 0.1,
        batch_size: int = 256,
        window: int = 10,
        span: int = 1,
        hold: str | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size, self.window = (
            checked_count(batch_size, "batch_size"),
            checked_count(window, "window"),
        )
        self.span, self.seed = checked_count(span, "span"), checked_count(seed, "seed", least=0)
        if hold is not None:
            require_hold(hold)
        self.hold = hold
        self._training, self._validation = _split(_Subset.of(data), validation, self.seed)
        self.names: Names = self._training.first.names
        self._batches: list[Batches] = []

    def samples(self, rows: int | None = None) -> Samples:
        """Return the training samples, or at most `rows` spread evenly through them. Logs are differenced."""
        return self._training.samples(rows, self.hold or "zero", (), self.span)

    def training_data(self) -> Samples | list[Trajectory]:
        """Return the data that is not held out. What `identify` finds in it is validated fairly."""
        data = self._training.data
        return self.samples() if isinstance(data, Samples) else list(data)

    def train_dataloader(self) -> Batches:
        return self._served()[0]

    def val_dataloader(self) -> Any:
        return self._served()[1:]

    def state_dict(self) -> dict[str, int]:
        # Lightning restores a loader's own state too late once the length of the run has been asked for.
        return self._served()[0].state_dict()

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._served()[0].load_state_dict(state_dict)

    def _matched(self, names: Names) -> "PortHamiltonianDataModule":
        """Return a copy with the order and the units of a model's names. It serves through this module."""
        twin, held = copy.copy(self), self._validation
        twin._training = self._training.matched(names, "The data")
        if held is not None:
            shared = held.data is self._training.data
            twin._validation = (
                _Subset(twin._training.data, held.rows)
                if shared
                else held.matched(names, "The validation data")
            )
        twin.names = twin._training.first.names
        return twin

    def _serve(
        self, serving: Serving, hold: str, share: Share, delay: Delay = (), guess: Guess | None = None
    ) -> Samples:
        """Lay out the batches of one run, and return some samples that stand for the training data.

        `guess` gives the states of logs that do not measure them all.
        """
        self._batches.clear()
        known = self._training
        for subset, name in ((self._training, "training"), (self._validation, "validation")):
            if subset is None:
                continue
            training = subset is self._training
            table: Samples | WindowTable
            if serving == "windows":
                guessed = None if guess is None else subset.guessed(guess, self.window, name)
                table = subset.windows(self.window, hold, delay, name, guessed)
                known = guessed if guessed is not None and training else known
                rows = torch.arange(0, len(table), 1 if training else self.window)
            else:
                table, rows = subset.table(hold, delay, self.span, name)
            if training and serving == "everything":
                # A solver casts its samples a chunk at a time.
                batches = Batches(table, rows, size=len(rows), seed=None, share=share._replace(dtype=None))
            else:
                batches = Batches(
                    table, rows, size=self.batch_size, seed=self.seed if training else None, share=share
                )
            self._batches.append(batches)
        return known.samples(_PROBE_ROWS, hold, delay, self.span)

    def _for_scoring(self) -> Batches:
        """Return the validation batches, or else some from all over the training data, for one process."""
        own = self._served()[-1]
        rows = own.rows if own.seed is None else own.rows[:: 1 + len(own.rows) // _PROBE_ROWS]
        return Batches(own.table, rows, size=own.size, seed=None, share=own.share._replace(rank=0, world=1))

    def _everything(self) -> list[Samples | list[Trajectory]]:
        """Return the training and the validation data. Samples that are split by rows come once."""
        held = self._validation
        return [
            self._training.data,
            *([] if held is None or held.data is self._training.data else [held.data]),
        ]

    def _served(self) -> list[Batches]:
        if not self._batches:
            raise ValueError("The batches are laid out by a PortHamiltonianModule. Give both to a Trainer.")
        return self._batches


class _Subset:
    """Some rows of samples, or some logs."""

    def __init__(self, data: Samples | list[Trajectory], rows: Tensor | None = None) -> None:
        self.data, self.rows = data, rows
        self.first = data if isinstance(data, Samples) else data[0]
        self._differences: dict[tuple[str, Delay, int], Samples] = {}

    @classmethod
    def of(cls, data: Any) -> "_Subset":
        return cls(data if isinstance(data, Samples) else as_logs(data))

    def matched(self, names: Names, what: str, owner: str = "the model") -> "_Subset":
        if isinstance(self.data, Samples):
            return _Subset(matched(self.data, names, what=what, owner=owner), self.rows)
        return _Subset([matched(log, names, what=what, owner=owner) for log in self.data])

    def layout(self) -> str:
        first = self.first
        sensors = f"{len(first.names.sensors)} sensors, " if first.names.sensors else ""
        outputs = "no outputs" if first.y is None else "outputs"
        return f"{first.n_states} states, {sensors}{first.n_inputs} inputs and {outputs}"

    def guessed(self, guess: Guess, window: int, name: str) -> "_Subset":
        """Return the logs with guesses of all states for x, and nothing else but u and y."""
        logs = self.logs(name)
        states = [guess(log).to(log.x) if len(log) > window else None for log in logs]
        n = max((x.shape[1] for x in states if x is not None), default=1)
        guessed = [log[:] for log in logs]
        for log, x in zip(guessed, states, strict=True):
            log.x, log.z = log.x.new_full((len(log), n), torch.nan) if x is None else x, None
            log.names = replace(log.names, states=(), sensors=())
        return _Subset(guessed)

    def samples(self, most: int | None, hold: str, delay: Delay, span: int) -> Samples:
        table, rows = self.table(hold, delay, span, "training")
        if most is not None and checked_count(most, "rows") < len(rows):
            rows = rows[torch.arange(most) * len(rows) // most]
        return table if len(rows) == len(table) else table[rows]

    def table(self, hold: str, delay: Delay, span: int, name: str) -> tuple[Samples, Tensor]:
        if isinstance(self.data, Samples):
            return self.data, torch.arange(len(self.data)) if self.rows is None else self.rows
        if not self.first.n_states:
            raise ValueError("The logs measure no state, so they give no samples.")
        lag = torch.tensor(delay, dtype=torch.float64)
        if (key := (hold, delay if any(delay) else (), span)) not in self._differences:
            logs = [log[:] for log in self.data]
            for log in logs:
                log.z = None
            try:
                self._differences[key] = delayed_differences(logs, lag, hold=hold, span=span)
            except ValueError as error:
                raise ValueError(f"The {name} data is too short. {error}") from None
        samples = self._differences[key]
        return samples, torch.arange(len(samples))

    def windows(
        self, length: int, hold: str, delay: Delay, name: str, guessed: "_Subset | None"
    ) -> WindowTable:
        states = None if guessed is None else [log.x for log in guessed.logs(name)]
        # The caller reports inputs that are not the model's.
        late = any(delay) and len(delay) == self.first.n_inputs
        lag = torch.tensor(delay, dtype=torch.float64) if late else None
        table = WindowTable(self.logs(name), length=length, hold=hold, delay=lag, states=states)
        if not len(table):
            raise ValueError(
                f"The {name} data holds no window of {length} steps without a gap or a missing input. "
                f"Use a shorter window, or more {name} data."
                + (
                    ""
                    if states is None
                    else " The first rows of each log only serve to find the hidden states."
                )
                + ("" if lag is None else f" {unknown_start(lag)}")
            )
        return table

    def logs(self, name: str) -> list[Trajectory]:
        if isinstance(self.data, Samples):
            raise ValueError(
                f"The rollout loss needs logs, but the {name} data is samples, which have no order in time. "
                "Give logs, or use the derivative loss."
            )
        return self.data


def _split(whole: _Subset, validation: Any, seed: int) -> tuple[_Subset, _Subset | None]:
    if not isinstance(validation, Real):
        other = _Subset.of(validation).matched(whole.first.names, "validation", "the data")
        if other.layout() != whole.layout():
            raise ValueError(f"validation has {other.layout()}, but the data has {whole.layout()}.")
        return whole, other
    share, data = float(validation), whole.data
    if not 0 <= share < 1:
        raise ValueError(f"validation must be a share from 0 to below 1, or data, not {validation!r}.")
    if share == 0:
        return whole, None
    if isinstance(data, Samples):
        count = max(1, round(share * len(data)))
        if count >= len(data):
            raise ValueError(f"validation={share} leaves none of the {len(data)} samples to train on.")
        order = torch.from_numpy(np.random.default_rng(seed).permutation(len(data)))
        return _Subset(data, order[count:].sort().values), _Subset(data, order[:count].sort().values)
    if (count := math.floor(share * len(data))) > 0:
        held = {(2 * i + 1) * len(data) // (2 * count) for i in range(count)}
        return _Subset([log for i, log in enumerate(data) if i not in held]), _Subset(
            [data[i] for i in sorted(held)]
        )
    cuts = [(log, len(log) - round(share * len(log))) for log in data]
    return _Subset([log[:cut] for log, cut in cuts]), _Subset([log[cut:] for log, cut in cuts])
