"""Logs that disagree with each other, and models that disagree although they fit one log."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchph.errors import DataWarning
from torchph.fitting.stages import criterion_of
from torchph.identification.diagnostics.regression import ROWS_PER_COLUMN
from torchph.identification.diagnostics.residuals import SMALL, Residuals
from torchph.identification.fresh_runs import fresh_runs
from torchph.identification.problem import carried
from torchph.identification.selection.evidence import Fit
from torchph.identification.validation import Finalist
from torchph.model.findings import listing

# Logs disagree if weights of their own leave less than this share of the error that they have together.
_APART = 0.5
_ITERATIONS = 10
# Only this many logs are fitted again, those with the largest errors.
_MOST_LOGS = 6
# Finalists disagree if their runs differ by this share of a signal.
_PART_WAYS = 0.2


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


def finalists_disagree(finalists: Sequence[Finalist], names: Sequence[str]) -> Iterator[DataWarning]:
    """Yield a warning if models that fit about equally well part ways under fresh commands."""
    if len(finalists) < 2 or not finalists[0].candidate.problem.is_whole(finalists[0].candidate.length):
        return
    _, (best, *others) = fresh_runs([own.fit for own in finalists])
    gaps = np.sqrt(np.nanmean((np.array(others) - best) ** 2, (1, 2))) / finalists[0].fit.residual.size
    gap, name = max(zip(np.nanmedian(gaps, 0), names, strict=True))
    if gap > _PART_WAYS:
        yield DataWarning(
            f"Other models fit this log about as well, but under fresh commands their {name} "
            f"differs by {gap:.0%} of its spread. The log does not settle the model. Record more, "
            "or let next_experiment design the commands.",
            "finalists_disagree",
        )
