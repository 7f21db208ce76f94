"""What a search reports while it runs."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from torchph.identification.selection.evidence import Fit

# The least seconds between two reports of a stage that takes no step.
_BEAT = 0.5


@dataclass
class Progress:
    """Collects the sentences and the history for the summary, and tells `callback` how far the work is."""

    callback: Callable[[str, float], None] | None = None
    choices: list[str] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    _stage: str = ""
    _done: float = 0.0
    _end: float = 0.0
    _told: float = 0.0
    _before: float = 0.0

    def begin(self, stage: str, end: float) -> None:
        """Start a stage that will have brought the work to the share `end`."""
        self._stage, self._done, self._end = stage, self._end, max(end, self._end)
        self._tell()

    def step(self, fit: Fit) -> None:
        self.history.append(fit.error)
        self._advance(1 / 5)

    def beat(self) -> None:
        """Show that the work goes on."""
        if time.monotonic() > self._told + _BEAT:
            self._advance(1 / 12)

    def start_over(self) -> None:
        """Forget what a search has reported. The next one shares out the work that is left."""
        self.choices, self.history, self._before = [], [], self._share
        self._done = self._end = 0.0

    def finish(self) -> None:
        self._stage, self._done = "Done", 1.0
        self._tell()

    def _advance(self, share: float) -> None:
        self._done += share * (self._end - self._done)
        self._tell()

    def _tell(self) -> None:
        self._told = time.monotonic()
        if self.callback is not None:
            self.callback(self._stage, self._share)

    @property
    def _share(self) -> float:
        return min(self._done + self._before * (1 - self._done), 1.0)
