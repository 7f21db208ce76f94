"""Logs that no one model explains, although a model of the same terms explains each."""

from collections.abc import Iterator

import numpy as np

from torchph.errors import DataWarning
from torchph.fitting.stages import criterion_of
from torchph.identification.diagnostics.regression import ROWS_PER_COLUMN
from torchph.identification.diagnostics.residuals import SMALL, Residuals
from torchph.identification.logs.problem import carried
from torchph.identification.selection.evidence import Fit
from torchph.model.findings import listing

# Logs disagree if weights of their own leave less than this share of the error that they have together.
_APART = 0.5
_ITERATIONS = 10
# Only this many logs are fitted again, those with the largest errors.
_MOST_LOGS = 6


def disagreement(fit: Fit, residuals: Residuals) -> Iterator[DataWarning]:
    """Yield a warning if fitting the weights to each log alone removes most of the error."""
    records = residuals.records
    owners = [record.log for record in records]
    if len(set(owners)) < 2:
        return
    owner = np.repeat(owners, [len(record) for record in records])
    counts = np.bincount(owner, np.isfinite(residuals.misses).sum(1))
    together = np.sqrt(np.bincount(owner, np.nansum(residuals.misses**2, 1)) / counts.clip(1))
    asked = (together > SMALL) & (counts >= ROWS_PER_COLUMN * len(fit.vector))
    alone = {}
    for number in sorted(np.flatnonzero(asked).tolist(), key=lambda k: -together[k])[:_MOST_LOGS]:
        own = [record for record in records if record.log == number]
        refit = carried(fit, own, [criterion_of(fit).length], _ITERATIONS)
        if refit is not None and refit.error < _APART * together[number]:
            alone[number] = refit.error
    if alone:
        seen = [f"log {k} from {together[k]:.1%} to {alone[k]:.1%}" for k in sorted(alone)]
        yield DataWarning(
            f"The logs disagree: weights of its own take the error of {listing(seen)} (counting from 0). The "
            "model is a compromise. If the rig or a sensor was changed between logs, fit them apart, or give "
            "the changed parameter as one more column.",
            "logs_disagree",
        )
