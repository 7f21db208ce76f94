"""What an experiment cannot show, however it is fitted. It needs no model, and is said before the search."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from torchph.cleaning.series import numbers
from torchph.data import Samples, Trajectory
from torchph.errors import DataWarning
from torchph.identification.diagnostics.feedback import feedback_in_logs, feedback_in_samples
from torchph.identification.diagnostics.rates import Lag
from torchph.identification.diagnostics.regression import unexplained
from torchph.identification.terms.term import PriorKnowledge
from torchph.model.findings import listing

# A change below this share of a value is rounding, even in single precision.
_ROUNDING = 5e-7
# With only this share of its own, an input's gain is seven times less certain than it could be.
_OWN_SHARE = 0.15


def log_doubts(
    logs: Sequence[Trajectory], knowledge: PriorKnowledge, lags: Sequence[Lag]
) -> list[DataWarning]:
    found = [lag.warning(logs[0].names.states) for lag in lags]
    if logs[0].u is not None and "G" not in knowledge.known:
        # The last command of a log moves nothing.
        u = np.vstack([numbers(log.u)[:-1] for log in logs])
        found += [*_poor_inputs(u, logs[0].names.inputs, knowledge), *feedback_in_logs(logs)]
    return found


def sample_doubts(samples: Samples, knowledge: PriorKnowledge) -> list[DataWarning]:
    # Sampled outputs give G by themselves, as y = Gᵀ∇H.
    if samples.u is None or "G" in knowledge.known or knowledge.with_y:
        return []
    return [*_poor_inputs(numbers(samples.u), samples.names.inputs, knowledge), *feedback_in_samples(samples)]


def never_changes(table: ndarray) -> ndarray:
    """Tell which columns are constant but for rounding."""
    low, high = np.fmin.reduce(table, initial=np.inf), np.fmax.reduce(table, initial=-np.inf)
    return high - low <= _ROUNDING * np.maximum(abs(low), abs(high))


def _poor_inputs(u: ndarray, names: Sequence[str], knowledge: PriorKnowledge) -> Iterator[DataWarning]:
    constant = never_changes(u)
    for port in np.flatnonzero(constant).tolist():
        # A log of outputs alone is given inputs of zero.
        if (level := np.fmax.reduce(u[:, port], initial=-np.inf)) or not knowledge.with_y:
            yield DataWarning(
                f"{names[port]} never changes from {level:.6g}, so its effect cannot be told from a constant "
                "load, and the model holds for that value only. Record it at several levels, and start the "
                "log before its first step.",
                "constant_input",
            )
    moving = np.flatnonzero(~constant)
    shares = {names[j]: unexplained(u[:, j], u[:, moving[moving != j]]) for j in moving.tolist()}
    if (least := min(shares.values(), default=1.0)) < _OWN_SHARE:
        together = [name for name, share in shares.items() if share < max(_OWN_SHARE, 5 * least)]
        yield DataWarning(
            f"{listing(together)} move together: only {least:.1%} of one is its own. Their effects cannot be "
            "told apart, so the model holds only while they keep that relation. Move each on its own.",
            "collinear_inputs",
        )
