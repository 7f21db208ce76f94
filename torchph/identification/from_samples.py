"""The search on samples of dx/dt."""

import torch
from torch import Tensor

from torchph.data import Samples
from torchph.errors import FitError
from torchph.identification.derivative_error import DerivativeError
from torchph.identification.effort import Effort
from torchph.identification.evidence import Fit, Noise, place, settle, with_own_noise
from torchph.identification.journal import Journal
from torchph.identification.offers import Scope
from torchph.identification.search import Search
from torchph.identification.shapes import ONE
from torchph.identification.starts import linear_terms, patterns
from torchph.identification.terms import Brief, Vocabulary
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


def fit_samples(samples: Samples, order: Tensor, brief: Brief, journal: Journal, *, input_map: bool) -> Fit:
    """Choose terms on a spread of the samples, look again on more, and fit the weights to all."""
    few = spread(samples, order, min(SEARCH_ROWS, _SEARCH_VALUES // samples.n_states))
    effort, scope = Effort(limit=2 * _BUDGET), Scope(2, input_map)
    search = Search(effort, thorough=few.n_states <= _FEW_STATES)
    journal.begin("Choosing powers", 0.4)
    fit = first_fit(few, brief, search, journal, rounds=20 + few.n_states, input_map=input_map)
    journal.begin("Choosing kernels", 0.7)
    effort.allow(_BUDGET)
    fit = search.climb(fit, scope, 12, journal.step)
    if (own := with_own_noise(fit)) is not fit:
        effort.allow(_BUDGET)
        fit = search.climb(search.prune(own), scope, 12, journal.step)
    if len(samples) == len(few):
        return fit

    journal.begin("Looking for fainter terms", 0.85)
    more = spread(samples, order, max(_REVIEW_VALUES // len(fit.noise.level), 2 * SEARCH_ROWS))
    search = Search(effort, trials=2, iterations=12, thorough=False)
    effort.allow(_BUDGET)
    fit = search.climb(search.prune(with_own_noise(_refit(fit, more))), scope, 8, journal.step)
    if len(samples) > len(more):
        journal.choices.append(f"Most terms were chosen on {len(more):,} of the {len(samples):,} samples.")
        journal.begin("Fitting all samples", 1.0)
        if any(term.shape != ONE for term in fit.terms):
            most = spread(
                samples, order, max(_LAST_LOOK // len(fit.noise.level) // len(fit.vector), len(more))
            )
            effort.allow(_BUDGET)
            fit = search.climb(_refit(fit, most, iterations=3), Scope(1, series=True), 3, journal.step)
        fit = _refit(fit, samples, iterations=3)
        journal.step(fit)
    return fit


def first_fit(
    samples: Samples,
    brief: Brief,
    search: Search,
    journal: Journal,
    *,
    rounds: int,
    input_map: bool,
    temper: float = 1.0,
    floor: float = Noise._field_defaults["floor"],
) -> Fit:
    """Climb through constants and powers from a few linear models, and return the more probable end."""
    vocabulary = vocabulary_for(samples, brief)
    residual = DerivativeError.of(samples, vocabulary.scales.signals, search.effort)
    noise = Noise(torch.full_like(residual.size, 0.1), residual.counts, temper, floor=floor)
    best, history = None, []
    for pattern in patterns(vocabulary, samples):
        if best is not None and search.effort.exhausted:
            break
        fit = settle(place(vocabulary, linear_terms(vocabulary, samples, pattern), noise, residual))
        if fit is None:
            continue
        before = len(journal.history)
        journal.step(fit)
        # Only nonlinear terms show which of a full model's many equivalent forms is the right one.
        fit = fit if pattern.get("H") is None else search.prune(fit)
        fit = search.prune(search.climb(fit, Scope(1, input_map), rounds, journal.step))
        steps, journal.history = journal.history[before:], journal.history[:before]
        if best is None or fit.score < best.score - 0.1:
            best, history = fit, steps
    if best is None:
        raise FitError("Not even a linear model could be evaluated on this data. Check the known parts.")
    journal.history += history
    return best


def vocabulary_for(samples: Samples, brief: Brief) -> Vocabulary:
    u = samples.x[:, :0] if samples.u is None else samples.u
    return Vocabulary(brief, measure(samples, brief.known, brief.angles), samples.x, u)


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
    vocabulary = fit.assembly.vocabulary
    residual = DerivativeError.of(samples, vocabulary.scales.signals, fit.residual.effort)
    start = place(vocabulary, fit.table(), fit.noise._replace(counts=residual.counts), residual)
    if (settled := settle(start, iterations=iterations)) is None:
        raise FitError("The model could not be evaluated on all the samples. Check the known parts.")
    return settled
