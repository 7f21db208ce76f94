"""What a fit found out besides the parameters. The model carries it, and so does its file."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from torch import Tensor, nn

from torchph.errors import UNKNOWN_CAUSE
from torchph.released import Record


class Repair(NamedTuple):
    """Cells of one column that were not the signal, and that the fit left out.

    Attributes:
        log: The number of the log, from 0. Samples count as log 0.
        column: The name of the signal.
        cause: That of its warning: "outliers", "held_readings" or "clipped".
        rows: Ranges (start, stop) as in a slice: from 0, and without `stop`.
    """

    log: int
    column: str
    cause: str
    rows: Sequence[tuple[int, int]]


class Constant(NamedTuple):
    """A fitted constant and its standard deviation, which is infinite if the data does not fix it."""

    value: float
    std: float


class Drift(NamedTuple):
    """A disturbance that was not logged: a random first-order process with a mean of zero.

    Attributes:
        place: "port" if it adds to what a port receives, after any input map. "reading" if it adds to one.
        signal: The name of that input, or the reading's key in `Summary.noise`.
        std: Its standard deviation, in that signal's units.
        time: The time over which it forgets its past, in the units of t.
    """

    place: str
    signal: str
    std: float
    time: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Summary(Record):
    """What `identify` or `fit` found, in words. Print it.

    Attributes:
        depends_on: For each of "H", "J", "R" and "G" that was learned, the states that it varies with.
        noise: The RMS residual of each fitted signal, in its own units.
        memory: For each signal of a log, the share of its residual's variance that lasts from row to row,
            and the time over which that fades. `initial_state` weighs a warm-up by it.
        wraps: For each reading that wrapped around in the logs, the range of its counter.
        structure: One sentence for each part.
        choices: The other decisions: features, hold, input map, offsets, windows.
        undetermined: What the data does not pin down.
        warnings: Reasons to distrust the model.
        history: The relative RMS residual after each accepted step of the search.
        validation: For "model" and for "linear", the best linear model, each signal's RMS error in free
            runs over held-out rows, in its own units.
        orders: For each number of states that was tried, (order, relative RMS error, score). A lower
            score is better.
        causes: The `DataWarning.cause` of each of `warnings`.
        repairs: The cells that were left out of the fit, each as (log, column, cause, rows). `rows` holds
            ranges (start, stop) as in a slice.
        constants: The `value` and `std` of each fitted constant of your equations or your own modules.
        drifts: The fit's disturbance model, which is often empty. Each is (place, signal, std, time).
        white: If there are drifts, the standard deviation of each reading's own white noise.
        held_out_rows: The number of rows behind `validation`, or 0 if it was not recorded.
        delay_std: The standard deviation of each delay that was fitted, by the name of its input.
        energy_scale_known: Whether the data or the given parts fix the unit of H and of the powers.
    """

    depends_on: Mapping[str, Sequence[str]] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    structure: Sequence[str] = ()
    choices: Sequence[str] = ()
    undetermined: Sequence[str] = ()
    warnings: Sequence[str] = ()
    history: Sequence[float] = ()
    validation: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    orders: Sequence[tuple[int, float, float]] = ()
    causes: Sequence[str] = ()
    repairs: Sequence[Repair] = ()
    memory: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    wraps: Mapping[str, float] = field(default_factory=dict)
    constants: Mapping[str, Constant] = field(default_factory=dict)
    drifts: Sequence[Drift] = ()
    white: Mapping[str, float] = field(default_factory=dict)
    held_out_rows: int = 0
    delay_std: Mapping[str, float] = field(default_factory=dict)
    energy_scale_known: bool = False

    def __post_init__(self) -> None:
        # Plain numbers in fixed containers, so that they go into a file and come back the same.
        validation = {
            who: {name: float(e) for name, e in own.items()} for who, own in self.validation.items()
        }
        orders = tuple((int(order), float(error), float(score)) for order, error, score in self.orders)
        causes = (*self.causes, *[UNKNOWN_CAUSE] * len(self.warnings))[: len(self.warnings)]
        repairs = tuple(
            Repair(int(log), column, cause, tuple((int(start), int(stop)) for start, stop in rows))
            for log, column, cause, rows in self.repairs
        )
        constants = {name: Constant(*map(float, own)) for name, own in self.constants.items()}
        drifts = tuple(Drift(place, name, float(std), float(time)) for place, name, std, time in self.drifts)
        vars(self).update(validation=validation, orders=orders, causes=causes, repairs=repairs)
        vars(self).update(constants=constants, drifts=drifts)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Summary):
            return NotImplemented
        # A file does not tell a list from a tuple.
        return json.dumps(asdict(self), sort_keys=True) == json.dumps(asdict(other), sort_keys=True)

    def sections(self) -> dict[str, Sequence[str]]:
        """Return the sentences under their headings, leaving out empty sections."""
        sections = {
            "Warnings": self.warnings,
            "Constants, each with its standard deviation": [
                f"{name} = {with_error(*constant)}" for name, constant in self.constants.items()
            ],
            "Structure": self.structure,
            "Choices": self.choices,
            "RMS error on held-out rows": self._held_out(),
            "Not pinned down by the data": self.undetermined,
        }
        return {heading: lines for heading, lines in sections.items() if lines}

    def __str__(self) -> str:
        blocks = ("\n  ".join([heading, *lines]) for heading, lines in self.sections().items())
        return "\n".join(blocks)

    def _held_out(self) -> list[str]:
        linear = self.validation.get("linear", {})
        return [
            f"{name}: {error:.3g}" + (f" (best linear model: {linear[name]:.3g})" if name in linear else "")
            for name, error in self.validation.get("model", {}).items()
        ]


def listing(words: Sequence[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def with_error(value: float, std: float) -> str:
    if not std < math.inf:
        return f"{value:.4g} (not determined)"
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) if value and std > 0 else 4
    return f"{value:.{min(max(digits, 2), 10)}g} +/- {std:.2g}"


class Posterior(nn.Module):
    """A Gaussian over the P free weights, whose covariance is factor factorᵀ.

    `precision` (P,) is the prior's. `x` and `u` are states and inputs typical of the data, and
    `weights` (n + m,) is one over the noise of dx and y there. The weights are the entries `places[i]` of
    each flattened parameter named `owners[i]`. Formats 1 and 2 have None for both, and imply an order.
    """

    factor: Tensor
    precision: Tensor
    x: Tensor
    u: Tensor
    weights: Tensor
    owners: list[str] | None = None
    places: list[list[int]] | None = None

    def __init__(
        self,
        factor: Tensor,
        precision: Tensor,
        x: Tensor,
        u: Tensor,
        weights: Tensor,
        owners: Sequence[str] | None = None,
        places: Sequence[Sequence[int]] | None = None,
    ) -> None:
        super().__init__()
        if owners is not None and places is not None:
            self.owners, self.places = list(owners), [list(map(int, own)) for own in places]
        for name, value in {"factor": factor, "precision": precision, "x": x, "u": u}.items():
            self.register_buffer(name, value)
        self.register_buffer("weights", weights)
