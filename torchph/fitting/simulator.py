"""A lowered model as a fit uses it: runs for any weights, and how their readings move with those."""

from collections.abc import Callable, Sequence
from typing import Any

from numpy import ndarray

from torchph.compiled import Lowered, Schedule, integrate
from torchph.compiled.integration import Runs, Steps
from torchph.compiled.lowered import Slopes
from torchph.compiled.sensitivities import Transitions, add_responses
from torchph.fitting.lazy import cached_property
from torchph.fitting.weights import PortWeights

# A model that needs more steps for each row than this is given up.
MOST_STEPS = 30
# A model that is run once will be run about this often.
_RUNS_PER_FIT = 8
# With more weights than this, a tape for the slopes in the states alone pays for its making.
_MANY_WEIGHTS = 100


class Simulator:
    """The tapes of a model with P weights, which every method takes as `numbers`.

    `channels` picks what a log measures from x, y, z and dx/dt, laid end to end. A point is x followed by u.
    """

    def __init__(
        self, model: Lowered, channels: Sequence[int], offsets: PortWeights, delays: PortWeights
    ) -> None:
        self.model: Any = model
        self.channels, self.delays, self._given_delay = list(channels), delays, model.delay
        y = model.y + model.output_offset * [port not in offsets for port in range(len(model.y))]
        for port, (number, unit) in offsets.items():
            y[port] = y[port] + model.weights[number] * unit
        self._readings = model.graph.join([model.x, y, model.z, model.dx])[self.channels]
        self._reading_tape = model.tape(self._readings)

    def delay(self, numbers: ndarray) -> ndarray:
        delay = self._given_delay.copy()
        for port, (number, unit) in self.delays.items():
            delay[port] = abs(numbers[number]) * unit
        return delay

    def run(
        self,
        schedule: Schedule,
        firsts: ndarray,
        numbers: ndarray,
        delay: ndarray,
        *,
        rtol: float,
        atol: ndarray,
        record: bool,
        pause: Callable[[], None],
    ) -> Runs:
        """Run from the states `firsts` (W, n). With `record`, keep the steps, for their sensitivities."""
        return integrate(
            self.model,
            schedule,
            firsts,
            rtol=rtol,
            atol=atol,
            weights=numbers,
            delay=delay,
            record=record,
            most_steps=MOST_STEPS * len(schedule.t) + 1000,
            repeats=_RUNS_PER_FIT,
            pause=pause,
        )

    def read(self, points: ndarray, numbers: ndarray) -> ndarray:
        """Return the channels. Shapes: (T, n + m) -> (T, c)."""
        return self._reading_tape.bind(numbers)(points)

    def read_slopes(self, points: ndarray, numbers: ndarray, out: ndarray, factors: ndarray) -> None:
        """Put the channels' Jacobian in x and the weights, times `factors` (T, c), into `out`."""
        slopes = self._reading_slopes
        out[:, slopes.rows, slopes.columns] = slopes.tape.bind(numbers)(points) * factors[:, slopes.rows]

    def add_responses(
        self,
        runs: Runs,
        numbers: ndarray,
        opens: ndarray,
        fresh: ndarray,
        C: ndarray,
        out: ndarray,
        *,
        disturbed: bool = False,
    ) -> float:
        """Add C S to `out` (T, c, width), and return the number of operations that this took.

        S (n, width) is the state's sensitivity, which is `fresh` where a run `opens`. Its columns are the
        first state's, and then, if there is room, the weights'. If `disturbed`, those of a constant that is
        added to each port follow.
        """
        n, width = fresh.shape
        slopes, given, steps = self._linearised(runs.steps, numbers, disturbed=disturbed, weights=width > n)
        if width == n:
            Transitions(slopes, given, steps, n).add_responses(opens[:, None, None] * fresh, C, out)
            return len(steps.widths) * (900 + 150 * n * n)
        add_responses(slopes, given, steps, opens, fresh, C, out)
        return len(steps.widths) * (3 * len(slopes.tape.code) + 4 * n * (len(slopes.rows) + width) + 500)

    def prepare(self) -> None:
        """Build the tapes of the slopes. Threads may then share them, but must not grow the graph at once."""
        _ = self.field_slopes, self._state_slopes, self._reading_slopes

    def _linearised(
        self, steps: Steps, numbers: ndarray, *, disturbed: bool, weights: bool
    ) -> tuple[Slopes, Any, Steps]:
        """Return a tape of the Jacobian of dx/dt, the weights that it takes, and the points to read it at."""
        slopes = self._disturbed_slopes if disturbed else self.field_slopes if weights else self._state_slopes
        return slopes, numbers, steps

    @cached_property
    def field_slopes(self) -> Slopes:
        return self.model.slopes(self.model.dx)

    @cached_property
    def _state_slopes(self) -> Slopes:
        model = self.model
        many = len(model.weights) > _MANY_WEIGHTS
        return model.sparse(model.dx.jacobian(model.x)) if many else self.field_slopes

    @cached_property
    def _disturbed_slopes(self) -> Slopes:
        model = self.model
        own = model.dx.jacobian(model.graph.join([model.x, model.weights]))
        return model.sparse(model.graph.join([own, model.G], 1))

    @cached_property
    def _reading_slopes(self) -> Slopes:
        return self.model.slopes(self._readings)
