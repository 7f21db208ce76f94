"""What a search reports while it runs."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torchph.identification.evidence import Fit


@dataclass
class Journal:
    """Collects the sentences and the history for the summary, and tells `progress` how far the work is."""

    progress: Callable[[str, float], None] | None = None
    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    _stage: str = ""
    _done: float = 0.0
    _end: float = 0.0

    def begin(self, stage: str, end: float) -> None:
        """Start a stage that will have brought the work to the share `end`."""
        self._stage, self._done, self._end = stage, self._end, max(end, self._end)
        self._tell()

    def step(self, fit: Fit) -> None:
        self.history.append(fit.error)
        self._done += (self._end - self._done) / 5
        self._tell()

    def finish(self) -> None:
        self._stage, self._done = "Done", 1.0
        self._tell()

    def _tell(self) -> None:
        if self.progress is not None:
            self.progress(self._stage, self._done)
