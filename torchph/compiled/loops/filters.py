"""One extended Kalman filter that finds its own noise levels, leaves out spikes and follows jumps.

Its N states are the model's, followed by the disturbances. For each row:

1. The mean moves by the exact flow, and the covariance by P = F (P + W dt / 2) F' + W dt / 2. F = exp(A dt),
   where A is the Jacobian at the middle between the first and the last state, under the command that arrives
   at the start. W = FIXED + level * (ADAPTED + lasting * diag(LOAD)).
2. The signals are linearised once, at the moved mean.
3. `_correct` takes in the readings one by one.

Three things are learned from the innovations. A gain depends only on the ratio of the noises, so each signal
has a SCALE, by which its variances are multiplied before an innovation is judged. And the level follows the
gradient of the prediction error: RESPONSE is how the mean would differ had all gains been a little larger.
Where that would have helped to predict a reading, the level rises, and otherwise it falls. `lasting`
rises while the innovations lean to one side, and otherwise falls, so a passing force is no load.
"""

import math

import numpy as np
from numpy import ndarray

from torchph.compiled.loops import runs
from torchph.compiled.loops.fields import STATE, Field, Table
from torchph.compiled.loops.jit import inner, loop, whole
from torchph.compiled.loops.operations import evaluate
from torchph.compiled.loops.steps import Systems

# The columns of `signals`, which has a row for each. SIZE is its spread, and PERIOD is 0 but for an angle.
# A reading further than REACH from the last BELIEVED one is not plausible. SCALE is at least LEAST, and rests
# on COUNT innovations. MISSES counts the latest readings that were left out, of which LAST is the latest.
# LEAN is the recent mean of the innovations, each in standard deviations and cut off at one.
VARIANCE, PERIOD, SIZE, REACH, BELIEVED, SCALE, LEAST, COUNT, MISSES, LAST, LEAN, COLUMNS = range(12)
# The rows of `vectors`. UNIT is each state's spread, and JUMP the variance that it gains at most in a jump.
# LOAD is zero but for the loads.
MEAN, MOVED, RESPONSE, UNIT, JUMP, LOAD, _GAIN, VECTORS = range(8)
# The entries of `matrices`. EXPONENT is A dt.
COVARIANCE, FIXED, ADAPTED, EXPONENT, _TRANSITION, _PRODUCT, MATRICES = range(7)
# The entries of `scalars`. The level stays between FLOOR and 1. With a FLOOR of 0, nothing is learned.
TIME, LEVEL, LASTING, FLOOR, SCALARS = range(5)

# An innovation of more standard deviations than the gate is a spike, once the scale rests on so many.
GATE, SETTLED = 3.5, 4
# So many spikes in a row are a jump. The states may then have moved by several times as large a share of
# their spread as the reading did, and the scale is learned afresh, as if from so few innovations.
CONFIRMED, JUMP_VARIANCE, RECOUNT = 3, 30.0, 2
# A spike that repeats exactly, this many spreads from the last good reading, is an error value and no jump.
FAR = 10.0
# The scale is a geometric mean over this many innovations. The bias is minus the mean logarithm of the
# square of a standard normal number, and one spike counts as at most this logarithm.
MEMORY, LOG_BIAS, MOST_SURPRISE = 50, 1.2704, 4.0
# The most that one reading changes the logarithm of a level by, and the least value of `lasting`.
LEVEL_STEP, LEAST_LASTING = 0.6, 1e-4
# LEAN is a mean over so many innovations. Its square is about half of CHANCE if they are white.
LEAN_MEMORY, CHANCE, LEAN_PACE = 20, 0.03, 3.0
# A signal is taken to have at least this share of the noise that was assumed. Where that was a guess in
# unknown units, it may have as little as the second share of its largest change from row to row.
LEAST_SHARE, LEAST_OF_CHANGE = 1e-2, 1e-3
# The relative error of a step, and the most evaluations of dx/dt between two rows.
TOLERANCE, _MOST_EFFORT = 1e-9, 10_000_000


@inner
def _times(left: ndarray, right: ndarray, product: ndarray) -> None:
    """Replace `right` by the transpose of `product` = left right. Twice over, that gives left right left'."""
    n = len(left)
    for i in range(n):
        for j in range(n):
            product[i, j] = 0.0
        for k in range(n):
            factor = left[i, k]
            for j in range(n):
                product[i, j] += factor * right[k, j]
    for i in range(n):
        for j in range(n):
            right[j, i] = product[i, j]


@inner
def _exponentiate(matrices: ndarray, unit: ndarray) -> None:
    """Set the transition to the exponential of the exponent, by scaling and squaring."""
    A, E, product, n = matrices[EXPONENT], matrices[_TRANSITION], matrices[_PRODUCT], len(unit)
    norm = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(A[i, j]) * unit[j] / unit[i]
            E[i, j] = i == j
        norm = max(norm, total)
    squarings, share = 0, 1.0
    while share * norm > 0.25 and squarings < 60:
        squarings, share = squarings + 1, share / 2
    # Horner's scheme for Taylor's series, then the squarings.
    for turn in range(-7, squarings):
        _times(A if turn < 0 else E, E, product)
        for i in range(n):
            for j in range(n):
                E[i, j] = (i == j) - product[i, j] * share / turn if turn < 0 else product[i, j]


@inner
def _carry(elapsed: float, scalars: ndarray, vectors: ndarray, matrices: ndarray) -> None:
    """Take the mean, its response and the covariance to the next row."""
    _exponentiate(matrices, vectors[UNIT])
    P, F, n = matrices[COVARIANCE], matrices[_TRANSITION], vectors.shape[1]
    for side in range(2):
        for i in range(n):
            for j in range(i + 1):
                adapted = matrices[ADAPTED, i, j] + (i == j) * scalars[LASTING] * vectors[LOAD, i]
                gained = (matrices[FIXED, i, j] + scalars[LEVEL] * adapted) * elapsed
                P[i, j] = P[j, i] = (P[i, j] + P[j, i] + gained) / 2
        for _ in range(0 if side else 2):
            _times(F, P, matrices[_PRODUCT])
    for i in range(n):
        vectors[MEAN, i], vectors[_GAIN, i] = vectors[MOVED, i], vectors[RESPONSE, i]
    for i in range(n):
        vectors[RESPONSE, i] = 0.0
        for j in range(n):
            vectors[RESPONSE, i] += F[i, j] * vectors[_GAIN, j]


@inner
def _project(P: ndarray, C: ndarray, gain: ndarray) -> float:
    """Set gain = P C', and return C P C'."""
    variance = 0.0
    for i in range(len(gain)):
        gain[i] = 0.0
        for j in range(len(gain)):
            gain[i] += P[i, j] * C[j]
        variance += C[i] * gain[i]
    return max(variance, 0.0)


@inner
def _adapted(level: float, slope: float, floor: float) -> float:
    return min(max(level * math.exp(LEVEL_STEP * min(max(slope, -1.0), 1.0)), floor), 1.0)


@inner
def _correct(
    value: float, C: ndarray, signal: ndarray, scalars: ndarray, vectors: ndarray, P: ndarray
) -> None:
    """Take in one reading. C holds the signal's slopes at vectors[MOVED], followed by its value there."""
    n, gain, period = len(P), vectors[_GAIN], signal[PERIOD]
    innovation, effect = value - C[n], 0.0
    innovation -= period * np.floor(innovation / period + 0.5) if period else 0.0
    for i in range(n):
        innovation -= C[i] * (vectors[MEAN, i] - vectors[MOVED, i])
        effect += C[i] * vectors[RESPONSE, i]
    variance = _project(P, C, gain) + signal[VARIANCE]
    surprise = innovation * innovation / (variance * signal[SCALE])
    settled, change = signal[COUNT] >= SETTLED, abs(value - signal[BELIEVED])
    if change == change:
        wild = change > signal[REACH] and (period > 0 or surprise > GATE * GATE)
    else:
        # With nothing to hold a first reading against, only the customary error values are known.
        wild, change = value == -999 or value == -9999, np.inf
    weight, repeated = 1.0, value == signal[LAST] and change > FAR * signal[SIZE]
    signal[LAST] = value
    if wild or (settled and surprise > GATE * GATE):
        signal[MISSES] += not repeated
        if signal[MISSES] < CONFIRMED:
            if wild or repeated:
                return
            weight = GATE * GATE / surprise
        else:
            share = min(JUMP_VARIANCE * surprise * variance / signal[SIZE] ** 2, 1.0)
            for i in range(n):
                P[i, i] += share * vectors[JUMP, i]
                vectors[RESPONSE, i] = 0.0
            variance, effect, settled = _project(P, C, gain) + signal[VARIANCE], 0.0, False
            signal[COUNT] = min(signal[COUNT], RECOUNT)
            signal[REACH] = max(signal[REACH], FAR * change if change < np.inf else 0.0)
    if weight == 1:
        signal[MISSES], signal[BELIEVED] = 0, value
        least = (LEAST_OF_CHANGE * change) ** 2 / signal[VARIANCE] if change < np.inf else 0.0
        signal[LEAST] = max(signal[LEAST], min(least, LEAST_SHARE * LEAST_SHARE))
    for i in range(n):
        share = weight * gain[i] / variance
        vectors[MEAN, i] += share * innovation
        vectors[RESPONSE, i] += share * (innovation - effect)
        for j in range(n):
            P[i, j] -= share * gain[j]
    if scalars[FLOOR] == 0:
        return
    if settled:
        pull = weight * innovation / (variance * signal[SCALE])
        scalars[LEVEL] = _adapted(scalars[LEVEL], pull * effect, scalars[FLOOR])
        side = math.copysign(math.sqrt(min(surprise, 1.0)), innovation)
        signal[LEAN] += (side - signal[LEAN]) / LEAN_MEMORY
        scalars[LASTING] = _adapted(scalars[LASTING], LEAN_PACE * (signal[LEAN] ** 2 - CHANCE), LEAST_LASTING)
    signal[COUNT] = min(signal[COUNT] + 1, MEMORY)
    if signal[COUNT] > 0:
        # A reading that was predicted exactly counts as one at the least scale.
        step = math.log(max(surprise, signal[LEAST] / signal[SCALE] / 100)) + LOG_BIAS
        step = min(step, MOST_SURPRISE) if signal[COUNT] > SETTLED else step
        signal[SCALE] = max(signal[SCALE] * math.exp(step / signal[COUNT]), signal[LEAST])


@inner
def _tabulate(tape: Table, x: ndarray, u: ndarray, factor: float, into: ndarray) -> None:
    code, registers, outputs = tape
    for i in range(len(x) + len(u)):
        registers[i] = x[i] if i < len(x) else u[i - len(x)]
    evaluate(code, registers)
    for i in range(len(into)):
        for j in range(into.shape[1]):
            into[i, j] = factor * registers[outputs[i * into.shape[1] + j]]


@loop
def filter_rows(
    field: Field,
    slopes: Field,
    sensors: Table,
    integrator: tuple[ndarray, ndarray, ndarray, Systems],
    commands: tuple[ndarray, ndarray, ndarray],
    t: ndarray,
    readings: ndarray,
    signals: ndarray,
    scalars: ndarray,
    vectors: ndarray,
    matrices: ndarray,
    linear: ndarray,
    rows: ndarray,
) -> int:
    """Take in the readings (T, p) at the times t, and return how many rows went well.

    `rows` (T, N + m) gets the estimates and the commands as they arrive. `integrator` is the memory of
    `runs.advance`. The tape `sensors` fills `linear` (p, N + 1) with each signal's slopes and value. Without
    tapes, t is one time, and the caller has filled `linear`, vectors[MOVED] and matrices[EXPONENT].
    """
    (place, clock, work, systems), n = integrator, vectors.shape[1]
    span, ends, none = np.empty(2), np.zeros((2, rows.shape[1])), np.zeros(n)
    window = np.array([[0, 2, 0, len(commands[0])]])
    record = np.empty((0, 3, n)), np.empty(0), np.empty(0, np.int64)
    for row in range(len(t)):
        span[0], span[1], elapsed = scalars[TIME], t[row], t[row] - scalars[TIME]
        if len(field[2]):
            # The run goes on from a new state, with the length and the kind of step that it had found.
            place[runs.WINDOW] = place[runs.ROW] = 0
            clock[runs.TIME], clock[runs.FACTORISED] = span[0], 0.0
            for i in range(n):
                work[STATE, i] = vectors[MEAN, i]
            status = runs.advance(
                field, slopes, commands, span, window, vectors, TOLERANCE, none,
                whole(_MOST_EFFORT), place, clock, work, systems, ends, record,
            )  # fmt: skip
            if status != runs.DONE:
                return row
            for i in range(n):
                vectors[MOVED, i], vectors[_GAIN, i] = ends[1, i], (ends[0, i] + ends[1, i]) / 2
            _tabulate(slopes[:3], vectors[_GAIN], ends[0, n:], elapsed, matrices[EXPONENT])
            _tabulate(sensors, vectors[MOVED], ends[1, n:], 1.0, linear)
        scalars[TIME] = t[row]
        _carry(elapsed, scalars, vectors, matrices)
        for j in range(len(linear)):
            if readings[row, j] == readings[row, j]:
                _correct(readings[row, j], linear[j], signals[j], scalars, vectors, matrices[COVARIANCE])
        for i in range(rows.shape[1]):
            rows[row, i] = vectors[MEAN, i] if i < n else ends[1, i]
            if i < n and not abs(rows[row, i]) + matrices[COVARIANCE, i, i] < np.inf:
                return row
    return whole(len(t))
