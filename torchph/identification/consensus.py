"""The average of several finalists as one model: the best of them, refitted to the median of their runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchph.fitting.stages import LONGEST_WINDOW, fitted_on, unfiltered
from torchph.identification.fresh_runs import fresh_runs
from torchph.identification.problem import carried
from torchph.identification.selection.evidence import Fit
from torchph.identification.validation import Finalist, typical

# The nats that the average must gain on held-out rows.
_CLEARLY_WINS = 4.0


def consensus(finalists: Sequence[Finalist]) -> Fit | None:
    """Return the first finalist as the average of all, or None unless that clearly wins on held-out rows.

    The average is a median, since a mean would follow one that runs away.
    """
    best, folds = finalists[0].fit, list(zip(*(own.held_out.misses for own in finalists), strict=True))
    if len(finalists) < 3 or any(len({len(misses) for misses in fold}) > 1 for fold in folds):
        return None
    alone, together = typical([fold[0] for fold in folds]), typical([np.median(fold, 0) for fold in folds])
    if not finalists[0].held_out.values * np.log(alone.mean() / together.mean()) > _CLEARLY_WINS:
        return None
    error, (records, runs) = best.residual, fresh_runs([own.fit for own in finalists])
    taught = [replace(own, measured=run) for own, run in zip(records, np.nanmedian(runs, 0), strict=True)]
    pupil = carried(unfiltered(best), taught, [LONGEST_WINDOW], 15)
    # One model's terms may be unable to follow the average.
    if pupil is None or pupil.error > (alone.mean() ** 2 - together.mean() ** 2) ** 0.5:
        return None
    return fitted_on(replace(best, vector=pupil.vector), error.on(error.windows, error.states), 0)
