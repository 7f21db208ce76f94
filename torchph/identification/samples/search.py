"""The search on samples of dx/dt."""

import numpy as np
import torch
from torch import Tensor

from torchph.data import Samples
from torchph.errors import FitError
from torchph.fitting.effort import Effort
from torchph.fitting.evidence import Noise, settle, with_own_noise
from torchph.identification.progress import Progress
from torchph.identification.samples.derivative_error import DerivativeError
from torchph.identification.selection.evidence import Fit, place
from torchph.identification.selection.stepwise import Stepwise
from torchph.identification.terms.candidates import KERNELS, POWERS, Scope
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.linear import linear_terms, patterns
from torchph.identification.terms.shapes import ONE
from torchph.identification.terms.term import PriorKnowledge
from torchph.solvers.scales import measure

SEARCH_ROWS = 1000
# A second search, for terms too faint for the first, sees at most this many values of dx and y.
_REVIEW_VALUES = 60_000
# The next powers of the series in use get a last look, on a Jacobian of at most this many numbers.
_LAST_LOOK = 10_000_000
_SEARCH_VALUES = 10_000
# The effort after which a stage tries no more terms.
_BUDGET = 4e7
_FEW_STATES = 6
_SCAN_ROWS = 65536


def fit_samples(
    samples: Samples, order: Tensor, knowledge: PriorKnowledge, progress: Progress, *, input_map: bool
) -> Fit:
    """Choose terms on a spread of the samples, look again on more, and fit the weights to all."""
    few = spread(samples, order, min(SEARCH_ROWS, _SEARCH_VALUES // samples.n_states))
    effort, scope = Effort(limit=2 * _BUDGET), Scope(KERNELS, input_map)
    search = Stepwise(effort, thorough=few.n_states <= _FEW_STATES)
    progress.begin("Choosing powers", 0.4)
    fit = first_fit(
        few, library_for(few, knowledge), search, progress, rounds=20 + few.n_states, input_map=input_map
    )
    progress.begin("Choosing kernels", 0.7)
    effort.allow(_BUDGET)
    fit = search.select(fit, scope, 12, progress.step)
    if (own := with_own_noise(fit)) is not fit:
        effort.allow(_BUDGET)
        fit = search.select(search.prune(own), scope, 12, progress.step)
    if len(samples) == len(few):
        return fit

    progress.begin("Looking for fainter terms", 0.85)
    more = spread(samples, order, max(_REVIEW_VALUES // len(fit.noise.level), 2 * SEARCH_ROWS))
    search = Stepwise(effort, trials=2, spare=2, iterations=12, thorough=False)
    effort.allow(_BUDGET)
    fit = search.select(search.prune(with_own_noise(_refit(fit, more))), scope, 8, progress.step)
    if len(samples) > len(more):
        progress.choices.append(f"Most terms were chosen on {len(more):,} of the {len(samples):,} samples.")
        progress.begin("Fitting all samples", 1.0)
        if any(term.shape != ONE for term in fit.terms):
            most = spread(
                samples, order, max(_LAST_LOOK // len(fit.noise.level) // len(fit.vector), len(more))
            )
            effort.allow(_BUDGET)
            fit = search.select(_refit(fit, most, iterations=3), Scope(POWERS, series=True), 3, progress.step)
        fit = _refit(fit, samples, iterations=3)
        progress.step(fit)
    return fit


def first_fit(
    samples: Samples,
    library: TermLibrary,
    search: Stepwise,
    progress: Progress,
    *,
    rounds: int,
    input_map: bool,
    effective: float = 1.0,
    floor: float = Noise._field_defaults["floor"],
) -> Fit:
    """Select constants and powers from each of a few linear models, and return the more probable end."""
    residual = DerivativeError.of(samples, library.scales.signals, search.effort)
    noise = Noise(np.full(len(residual.size), 0.1), residual.counts, effective, floor=floor)
    best, history = None, []
    for pattern in patterns(library, samples):
        if best is not None and search.effort.exhausted:
            break
        fit = settle(place(library, linear_terms(library, samples, pattern), noise, residual))
        if fit is None:
            continue
        before = len(progress.history)
        progress.step(fit)
        # Only nonlinear terms show which of a full model's many equivalent forms is the right one.
        fit = fit if pattern.get("H") is None else search.prune(fit)
        fit = search.prune(search.select(fit, Scope(POWERS, input_map), rounds, progress.step))
        steps, progress.history = progress.history[before:], progress.history[:before]
        if best is None or fit.score < best.score - 0.1:
            best, history = fit, steps
    if best is None:
        raise FitError("Not even a linear model could be evaluated on this data. Check the known parts.")
    progress.history += history
    return best


def library_for(samples: Samples, knowledge: PriorKnowledge) -> TermLibrary:
    u = samples.x[:, :0] if samples.u is None else samples.u
    return TermLibrary(knowledge, measure(samples, knowledge.known, knowledge.angles), samples.x, u)


def canonical_order(samples: Samples) -> Tensor:
    """Sort the rows along one slanted direction, which depends on neither their order nor their units."""

    def table(chunk: Samples) -> Tensor:
        return torch.cat(
            [c.detach().double() for c in (chunk.x, chunk.u, chunk.dx, chunk.y) if c is not None], 1
        )

    ends = torch.cat([torch.stack(table(chunk).aminmax(dim=0)) for chunk in samples.chunks(_SCAN_ROWS)])
    low, width = ends.amin(0), ends.amax(0) - ends.amin(0)
    slant = (1 + torch.arange(len(low)).to(low) * 2**0.5).sin() / width.masked_fill(width == 0, 1)
    return torch.cat([(table(chunk) - low) @ slant for chunk in samples.chunks(_SCAN_ROWS)]).argsort(
        stable=True
    )


def spread(samples: Samples, order: Tensor, count: int) -> Samples:
    """Return at most `count` rows, evenly spaced along the order, in float64."""
    if len(order) > count:
        order = order[(torch.arange(count, device=order.device) * (len(order) - 1)) // (count - 1)]
    return samples[order].to(torch.float64)


def _refit(fit: Fit, samples: Samples, iterations: int = 12) -> Fit:
    library = fit.assembly.library
    residual = DerivativeError.of(samples, library.scales.signals, fit.residual.effort)
    start = place(library, fit.table(), fit.noise._replace(counts=residual.counts), residual)
    if (settled := settle(start, iterations=iterations)) is None:
        raise FitError("The model could not be evaluated on all the samples. Check the known parts.")
    return settled
