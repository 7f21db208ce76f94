"""From the finalists to one fit of the whole log."""

from typing import NamedTuple

from torchph.cleaning.records import excerpt
from torchph.fitting.disturbance import likely_disturbance, through_predictor
from torchph.fitting.predictor import Disturbance
from torchph.fitting.stages import LONGEST_WINDOW, converged, fitted_on, unfiltered
from torchph.identification.consensus import consensus
from torchph.identification.problem import carried
from torchph.identification.progress import Progress
from torchph.identification.search import Outcome
from torchph.identification.selection.evidence import Fit
from torchph.identification.selection.margins import with_margins
from torchph.identification.starts.families import DENSE_ORDER

# The last fit keeps at most about this many states in memory.
_MOST_STATES = 4_000_000


class Final(NamedTuple):
    """The fit, and the same weights with the error of their free runs.

    `disturbance` acts at ports and readings, as an observer needs it.
    """

    fit: Fit
    plain: Fit
    disturbance: Disturbance | None


def final_fit(outcome: Outcome, progress: Progress) -> Final:
    problem, best = outcome.problem, outcome.finalists[0].candidate
    fit, whole, said = best.fit, problem.is_whole(best.length), progress.choices
    progress.begin("Fitting the whole log", 1.0)
    progress.history += [step.error for step in best.steps]
    if sum(map(len, outcome.records)) > problem.rows:
        lengths = [own for own in problem.lengths if own < best.length]
        lengths.append(LONGEST_WINDOW if whole else best.length)
        records = excerpt(outcome.records, _MOST_STATES // fit.order)
        fit = with_margins(carried(fit, records, lengths, 6) or fit)
    elif whole and not outcome.closed_loop and (average := consensus(outcome.finalists)):
        fit = average
        said.append(f"It follows the median of {len(outcome.finalists)} finalists, which predicts better.")
    else:
        fit = converged(fit)[0]

    plain, disturbance, unstable = unfiltered(fit), None, problem.horizon is not None
    if unstable or (whole and not plain.noise.white and fit.order <= DENSE_ORDER):
        disturbance = likely_disturbance(plain, jitter=unstable)
    if unstable and disturbance and (predictor := through_predictor(plain, disturbance)):
        error = plain.residual.on(plain.residual.windows, predictor.residual.states)
        if runs := fitted_on(predictor, error, 0):
            fit, plain = predictor, runs
    progress.history.append(plain.error)

    count = len(plain.residual.windows.spans)
    span = problem.step * len(plain.residual.windows.t) / count
    how = "prediction" if problem.horizon or best.problem.disturbed else "simulation"
    said.append(
        f"The fit minimises the {how} error of {count} run(s), on average {span:.3g} time units long. "
        f"It started from {best.start.name}, and was chosen by the evidence and by runs on held-out rows."
    )
    said += ["The commands answer the readings, so the fit allows for feedback."] * outcome.closed_loop
    return Final(fit, plain, disturbance)
