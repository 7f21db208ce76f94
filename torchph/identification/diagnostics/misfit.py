"""A large error: whether it is noise or the model's own, and what its pattern points to."""

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

from torchph.errors import DataWarning
from torchph.identification.diagnostics.regression import MOST_ROWS, powers, standardised
from torchph.identification.diagnostics.residuals import Residuals
from torchph.identification.terms.term import PriorKnowledge
from torchph.model import PortHamiltonian

# Coloured noise and small disturbances reach this share of a signal, and the model is still of use.
_NOTABLE = 0.1
# Half as much is notable too, if it is this many times the white noise.
_ABOVE_NOISE = 3.0
# An error of this share is worth a warning whatever its source. A test is usually somewhat worse still.
_POOR = 0.25
# A residual that lasts is taken for the model's error from this share on, even with no pattern found.
_LASTING = 0.15
# So is an error on held-out rows, if it is this many times that on the fitted ones.
_UNSEEN = 1.5
# A pattern counts if it predicts this share of the residual's variance, in rows that it was not fitted to.
_PATTERN, _FOLDS = 0.1, 4
# The inputs' past is their last few rows, and their averages over these numbers of rows.
_LAGS, _SPANS = 4, (4, 8, 16, 32, 64)
# Products are tried of this many signals at most.
_FEW_SIGNALS = 6


def misfit(
    residuals: Residuals, model: PortHamiltonian, knowledge: PriorKnowledge, *, unstable: bool = False
) -> list[DataWarning]:
    """Return one warning at most, of the worst signal that calls for one.

    The runs of an `unstable` model part from the log whatever its merit.
    """
    errors, white = residuals.errors, residuals.is_white()
    for c in sorted(np.flatnonzero(_notable(residuals)).tolist(), key=lambda c: -errors[c]):
        pattern = _pattern(residuals, c)
        if pattern or (errors[c] > _LASTING and not white[c]):
            noise = "" if white[c] else f", and white noise accounts for only {residuals.white[c]:.1%}"
            message = f"The model leaves {errors[c]:.0%} of {residuals.names[c]} unexplained{noise}. "
            return [DataWarning(message + _advice(pattern, residuals, c, model, knowledge), "misfit")]
    if errors[c := int(errors.argmax())] > _POOR:
        hidden = (
            "or a state or an input that the samples lack"
            if residuals.held_out is None
            else "or of motion faster than the rows"
        )
        message = (
            f"The model leaves {errors[c]:.0%} of {residuals.names[c]} unexplained. That residual shows no "
            f"pattern, which is the mark of heavy noise, {hidden}. Excite the rig harder, or record more."
        )
        return [DataWarning(message, "noisy")]
    if (held_out := residuals.held_out) is None or unstable:
        return []
    poor = held_out * ((held_out > _POOR) | (held_out > np.maximum(_LASTING, _UNSEEN * errors)))
    if poor[c := int(poor.argmax())]:
        message = (
            f"Free runs on held-out rows miss {residuals.names[c]} by {held_out[c]:.0%} of its spread, "
            f"although the fit leaves only {errors[c]:.1%}. The log shows some behaviour only once, or the "
            "motion is sensitive to its start. Record for longer, and visit each operating point often."
        )
        return [DataWarning(message, "poor_prediction")]
    return []


def lacks_a_state(residuals: Residuals) -> bool:
    """Whether a fit to logs leaves a notable error that lasts from row to row, as a missing state does."""
    return bool((_notable(residuals) & ~residuals.is_white()).any())


def _notable(residuals: Residuals) -> ndarray:
    errors = residuals.errors
    return (errors > _NOTABLE) | ((errors > _NOTABLE / 2) & (errors > _ABOVE_NOISE * residuals.white))


def _pattern(residuals: Residuals, channel: int) -> str | None:
    """Return which of a few simple explanations predicts the residual, or None."""
    misses, u = residuals.misses[:, channel], standardised(residuals.u)
    rows = np.flatnonzero(np.isfinite(misses))
    rows = rows[:: 1 + len(rows) // MOST_ROWS]
    signals = np.c_[standardised(residuals.x[rows]), u[rows]]
    tables = {"input": u[rows], "law": powers(signals, 3 if signals.shape[1] <= _FEW_SIGNALS else 1)}
    if residuals.held_out is not None:
        lagged = [u[(rows - lag).clip(0)] for lag in range(_LAGS)]
        averaged = [lfilter([1 / span], [1, 1 / span - 1], u, axis=0)[rows] for span in _SPANS if u.size]
        tables |= {
            "input": np.hstack(lagged[:2]),
            "past": np.hstack([*lagged, *averaged]),
            "drift": rows[:, None] * 1.0,
        }
    shares = {name: _predicted(misses[rows], table) for name, table in tables.items()}
    # The simplest explanation that comes near the best one is the likeliest.
    bar = max(_PATTERN, 0.8 * max(shares.values()))
    return next((name for name in ("drift", "input", "past", "law") if shares.get(name, 0) >= bar), None)


def _predicted(target: ndarray, table: ndarray) -> float:
    """Return the share of the variance that a ridge regression predicts in blocks of unseen rows."""
    if not table.size or len(target) < 2 * _FOLDS:
        return 0.0
    table, target, squares = standardised(table), standardised(target), 0.0
    for unseen in np.array_split(np.arange(len(target)), _FOLDS):
        A, b = np.delete(table, unseen, 0), np.delete(target, unseen)
        weights = np.linalg.solve(A.T @ A + np.eye(A.shape[1]), A.T @ b)
        squares += float(np.sum((target[unseen] - table[unseen] @ weights) ** 2))
    return 1 - squares / len(target)


def _advice(
    pattern: str | None, residuals: Residuals, channel: int, model: PortHamiltonian, knowledge: PriorKnowledge
) -> str:
    from_logs, is_state = residuals.held_out is not None, channel < model.n_states - model.n_hidden
    if not from_logs:
        more = (
            "Look for a state or an input that the samples lack, or give logs, which can have hidden states."
        )
    elif model.n_hidden:
        more = (
            f"Try more than {model.n_hidden} hidden state(s) (hidden=, or --hidden), or log one more signal."
        )
    else:
        more = "Try hidden states (hidden='auto', or --hidden auto)."
    sensor = f" If {residuals.names[channel]} is no state, give it as a sensor (z, or --sensor)." * (
        from_logs and is_state
    )
    given = f" Check the given {' and '.join(knowledge.known)}." * bool(knowledge.known)
    seen = {
        "drift": "The residual drifts with time. Let the rig settle first, or log what drifts as an input.",
        "input": f"The residual follows the input at once.{sensor or ' ' + more}",
        "past": f"The residual follows the past of the input, which points to a missing state or a delay. "
        f"{more}{sensor}",
        "law": "The residual depends on the state, which points to a law that the model lacks. Record more "
        f"where it acts, or fit a narrower range.{sensor}",
        None: ("The inputs do not explain the residual, which" if model.n_inputs else "That")
        + f" points to a missing state, or a disturbance that is not logged. {more}{sensor}",
    }
    return seen[pattern] + given
