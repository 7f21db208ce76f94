"""`check`: whether a new log still comes from the rig that a model describes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchph.data import Trajectory
from torchph.fitting.given import working_copy, workspace
from torchph.model import PortHamiltonian


class Shift(NamedTuple):
    """A constant as the model has it and as the new log has it, with the latter's standard deviation."""

    before: float
    after: float
    std: float


@dataclass(frozen=True, kw_only=True)
class Check:
    """What `check` found. Print it.

    Attributes:
        changed: Whether the rig differs from the model by more than noise and the model's own error explain.
        moved: The names of the constants or terms that moved, clearest first. It is empty if nothing has
            changed, or if none of them explains the change.
        shifts: For each of those that is one number, its (before, after, std).
        errors: The RMS error of the model's free runs on the log, for each signal in its own units.
        expected: The same on the held-out rows of the model's own fit, if it has a `summary`.
        remaining: What is left of `errors` once the `moved` have their new values.
        outside: The share of the rows whose states lie outside the data that the model was fitted to.
    """

    changed: bool
    moved: Sequence[str]
    shifts: Mapping[str, Shift]
    errors: Mapping[str, float]
    expected: Mapping[str, float]
    remaining: Mapping[str, float]
    outside: float

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        if not self.changed:
            yield "The rig has not changed, as far as this log shows."
        elif not self.moved:
            yield "The rig has changed, in a way that none of the model's constants or terms explains."
        else:
            yield "The rig has changed. What moved, clearest first:"
        for name in self.moved:
            if (own := self.shifts.get(name)) is None:
                yield f"  {name}"
            else:
                share = f" ({100 * (own.after / own.before - 1):+.1f}%)" if own.before else ""
                yield f"  {name}: from {own.before:.4g} to {own.after:.4g} +/- {own.std:.2g}{share}"
        yield "RMS error of the free runs"
        for name, error in self.errors.items():
            notes = [f"{self.expected[name]:.3g} expected"] if name in self.expected else []
            notes += [f"{self.remaining[name]:.3g} with what moved"] if self.moved else []
            yield f"  {name}: {error:.3g}" + (f" ({', '.join(notes)})" if notes else "")
        if self.changed and self.outside >= 0.01:
            yield (
                f"{100 * self.outside:.0f}% of the rows lie outside the data that the model was fitted to. "
                "There it may be wrong without any change of the rig."
            )


def check(model: PortHamiltonian, logs: Trajectory | Sequence[Trajectory]) -> Check:
    """Score new logs, say whether the rig has changed, and name what moved. The model stays as it is.

    Each constant or term is refitted alone, while the others keep within their posterior. So are a few
    terms that the model lacks: a loss, dry friction, a constant source and a sensor's offset. One has moved
    if its likelihood ratio is significant at 1% over all of them, and if it also removes more error than the
    model had of its own. `identify(logs, start=model)` then gives an updated model.

    Args:
        model: Any model. Without a `summary`, its weights are taken as exact.
        logs: A log or a list of logs. Signals meet the model's by name and unit.

    Raises:
        FitError: The model cannot be run on these logs.

    Warns:
        DataWarning: A log was repaired.
    """
    # Importing Numba takes a while, which a program that never gets here is spared.
    from torchph.fitting.changes import changes
    from torchph.fitting.workers import Workers

    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"model must be a PortHamiltonian, not {type(model).__name__}.")
    if model.fresh:
        raise ValueError("The model has kernel parts that were never fitted. Fit it before you check it.")
    with workspace(), Workers() as workers:
        return changes(working_copy(model), logs, workers)
