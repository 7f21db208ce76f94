"""Extended Kalman filters that differ only in their process noise, weighed by how well each predicts.

They interact as in Blom and Bar-Shalom's IMM, and share one linearisation, about their weighted mean. A
`bank` is (means, covariances, weights, drifts), shaped (K + 1, n), (K + 1, n, n), (K,) and (K, n, n). The
last mean and covariance are those of the mixture. A drift is the covariance gained in one unit of time.

A filter's gain depends only on the ratio of its noises. So each is judged after its variances are scaled by
a factor, which it estimates from its own innovations. A noise level that is too high then does no harm.
"""

import math

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.commands import END, command, seek
from torchph.compiled.loops.jit import inner, loop, whole
from torchph.compiled.loops.operations import evaluate

Table = tuple[ndarray, ndarray, ndarray]
Bank = tuple[ndarray, ndarray, ndarray, ndarray]

# The columns of `signals`, which has a row for each signal. From FACTORS on, they hold the logarithm of
# each filter's factor, which rests on the last COUNT innovations and is at least LEAST.
VARIANCE, PERIOD, COUNT, LEAST, FACTORS = range(5)
# The entries of `clock`. FACTOR is that of the mixture, and is infinite until there is one.
TIME, STEP, FACTOR = range(3)
# The rows of `vectors`, after the stages of a step. _REACHED is the most that each state has been.
_STAGES = 6
NEXT, _TRIAL, _SPARE, _REACHED, VECTORS = range(_STAGES, _STAGES + 5)
# The entries of `matrices`.
TRANSITION, _SLOPES, _EXPONENT, _POWER, _PRODUCT, MATRICES = range(6)

# The chance in each row that the process noise changes, and the most that one reading can count for. So it
# takes several rows in a row, and not one outlier, to move the weights far.
_SWITCH, _MOST_EVIDENCE = 1e-4, 3.0
# Innovations are judged by Student's distribution, with these degrees of freedom.
_FREEDOM = 6.0
_MEMORY = 50
# Minus the mean logarithm of the square of a standard normal number.
_LOG_BIAS = 1.2704
# A step's error, over the spread of each state, and the most steps between two rows.
_TOLERANCE, _MOST_TRIES = 1e-6, 1_000_000

# RODAS, the L-stable Rosenbrock method of order 4 by Hairer and Wanner. Its last stage is its error.
_DIAGONAL = 0.25
_NODE = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
_LEAD = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_REACH = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1],
    ]
)
_CARRY = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
)


@inner
def _run(tape: Table, x: ndarray, laws: ndarray, time: float) -> None:
    code, r, _ = tape
    for i in range(len(x) + len(laws)):
        r[i] = x[i] if i < len(x) else command(laws, i - len(x), time)
    evaluate(code, r)


@inner
def _times(left: ndarray, right: ndarray, spare: ndarray) -> None:
    """Replace `right` by (left right)ᵀ. Twice over, that gives left right leftᵀ."""
    n = len(left)
    for i in range(n):
        for j in range(n):
            spare[i, j] = 0.0
        for k in range(n):
            factor = left[i, k]
            for j in range(n):
                spare[i, j] += factor * right[k, j]
    for i in range(n):
        for j in range(n):
            right[j, i] = spare[i, j]


@inner
def _attempt(
    field: Table, slopes: Table, laws: ndarray, x: ndarray, time: float, h: float, k: ndarray, lu: ndarray
) -> None:
    """Take a step from x into k[_TRIAL]. The registers of `slopes` hold ∂dx/∂(x, u) at its start."""
    (_, F, entries), n, m = slopes, len(x), len(laws)
    # A short enough step needs no pivoting, and one that did is rejected for its error.
    for i in range(n):
        for j in range(n):
            value = (i == j) / (_DIAGONAL * h) - F[entries[i * (n + m) + j]]
            for r in range(min(i, j)):
                value -= lu[i, r] * lu[r, j]
            lu[i, j] = value / lu[j, j] if j < i else value
        k[_SPARE, i] = 0.0
        for j in range(m):
            rise = command(laws, j, time + 1e-3 * h) - command(laws, j, time - 1e-3 * h)
            k[_SPARE, i] += F[entries[i * (n + m) + n + j]] * rise / 2e-3
    for s in range(_STAGES):
        for i in range(n):
            k[_TRIAL, i] = x[i]
            for r in range(s):
                k[_TRIAL, i] += _REACH[s, r] * k[r, i]
        _run(field, k[_TRIAL], laws, time + _NODE[s] * h)
        for i in range(n):
            value = field[1][field[2][i]] + _LEAD[s] * k[_SPARE, i]
            for r in range(s):
                value += _CARRY[s, r] * k[r, i] / h
            for j in range(i):
                value -= lu[i, j] * k[s, j]
            k[s, i] = value
        for i in range(n - 1, -1, -1):
            for j in range(i + 1, n):
                k[s, i] -= lu[i, j] * k[s, j]
            k[s, i] /= lu[i, i]
    for i in range(n):
        k[_TRIAL, i] += k[_STAGES - 1, i]


@inner
def _compound(matrices: ndarray, spread: ndarray) -> None:
    """Multiply the transition by the exponential of the exponent, and clear that."""
    A, E, spare, n = matrices[_EXPONENT], matrices[_POWER], matrices[_PRODUCT], len(spread)
    norm = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(A[i, j]) * spread[j] / spread[i]
            E[i, j] = i == j
        norm = max(norm, total)
    squarings, share = 0, 1.0
    while share * norm > 0.25 and squarings < 60:
        squarings, share = squarings + 1, share / 2
    # Horner's scheme for Taylor's series, then the squarings, then the transition.
    for turn in range(-6, squarings + 1):
        into = matrices[TRANSITION] if turn == squarings else E
        _times(A if turn < 0 else E, into, spare)
        for i in range(n):
            for j in range(n):
                into[i, j] = (i == j) - spare[i, j] * share / turn if turn < 0 else spare[i, j]
    for i in range(n):
        for j in range(n):
            A[i, j] = 0.0


@inner
def _move(
    field: Table,
    slopes: Table,
    laws: ndarray,
    goal: float,
    clock: ndarray,
    spread: ndarray,
    vectors: ndarray,
    matrices: ndarray,
) -> bool:
    """Take vectors[NEXT] on to the time `goal`, and add the integral of ∂dx/∂x to the exponent."""
    (_, F, entries), x, n, time = slopes, vectors[NEXT], len(spread), clock[TIME]
    taken, gathered, varied = 0.0, 0.0, 0.0
    for _ in range(_MOST_TRIES):
        if taken or not gathered:
            _run(slopes, x, laws, time)
            for i in range(n):
                for j in range(n):
                    slope, before = F[entries[i * (n + len(laws)) + j]], matrices[_SLOPES, i, j]
                    if taken:
                        matrices[_EXPONENT, i, j] += taken * (slope + before) / 2
                        varied += abs(slope - before) * spread[j] / spread[i]
                    matrices[_SLOPES, i, j] = slope
            gathered += taken
            # Slopes that differ do not commute, so they may be summed only over a short time.
            if varied * gathered > 0.02:
                _compound(matrices, spread)
                gathered = varied = 0.0
        if time == goal:
            clock[TIME] = goal
            return True
        steps = max(np.ceil((goal - time) / clock[STEP] - 0.05), 1.0)
        h, error = (goal - time) / steps, 1e-16
        if not time + h > time:
            break
        _attempt(field, slopes, laws, x, time, h, vectors, matrices[_PRODUCT])
        for i in range(n):
            # The spread of a model without data is a guess, which may be far too large.
            vectors[_REACHED, i] = max(vectors[_REACHED, i], abs(x[i]), 1e-9 * spread[i])
            size = min(spread[i], vectors[_REACHED, i]) + abs(vectors[_TRIAL, i] - x[i])
            allowed = _TOLERANCE * size + 1e-10 * abs(x[i])
            ratio = abs(vectors[_STAGES - 1, i]) / allowed
            error = max(error, ratio) if ratio < np.inf else np.inf
        growth = min(max(0.85 / math.sqrt(math.sqrt(error)), 0.1), 6.0)
        # A step that was cut short to land on the goal says little about a longer one.
        clock[STEP], taken = max(h * growth, clock[STEP] if growth > 1 else 0.0), 0.0
        if error <= 1:
            time, taken = goal if steps == 1 else time + h, h
            for i in range(n):
                x[i] = vectors[_TRIAL, i]
    return False


@inner
def _carry(bank: Bank, elapsed: float, factor: float, vectors: ndarray, matrices: ndarray) -> None:
    """Mix each filter with the others, and take it to the next row."""
    means, covariances, weights, drifts = bank
    K, n, gap, transition = len(weights), means.shape[1], vectors[_SPARE], matrices[TRANSITION]
    for k in range(K):
        weights[k] += _SWITCH * (1 / K - weights[k])
        mixed, P = _SWITCH / K / weights[k], covariances[k]
        for i in range(n):
            gap[i] = means[k, i] - means[K, i]
        for side in range(2):
            # Half of the drift is gained before the transition, and half after it.
            for i in range(n):
                for j in range(0 if side else n):
                    apart = (1 - mixed) * gap[i] * gap[j] / factor
                    P[i, j] += (
                        mixed * (covariances[K, i, j] - P[i, j] + apart) + drifts[k, i, j] * elapsed / 2
                    )
            _times(transition, P, matrices[_PRODUCT])
        for i in range(n):
            means[k, i] = vectors[NEXT, i]
            for j in range(n):
                means[k, i] += transition[i, j] * gap[j] * (1 - mixed)
            for j in range(i + 1):
                P[i, j] = P[j, i] = (P[i, j] + P[j, i] + drifts[k, i, j] * elapsed) / 2


@inner
def _correct(bank: Bank, miss: float, C: ndarray, signal: ndarray, vectors: ndarray, scores: ndarray) -> None:
    """Take in one reading, which is `miss` above its value at vectors[NEXT], and has the slopes C there."""
    means, covariances, weights, _ = bank
    n, gain = means.shape[1], vectors[_SPARE]
    best, signal[COUNT] = -np.inf, min(signal[COUNT] + 1, _MEMORY)
    for k in range(len(weights)):
        P, innovation, variance = covariances[k], miss, 0.0
        for i in range(n):
            gain[i] = 0.0
            for j in range(n):
                gain[i] += P[i, j] * C[j]
            innovation -= C[i] * (means[k, i] - vectors[NEXT, i])
            variance += C[i] * gain[i]
        variance = max(variance, 0.0) + signal[VARIANCE]
        for i in range(n):
            means[k, i] += gain[i] * innovation / variance
            for j in range(n):
                P[i, j] -= gain[i] * gain[j] / variance
        variance *= math.exp(signal[FACTORS + k])
        surprise = innovation * innovation / variance
        scores[k] = -(math.log(variance) + (_FREEDOM + 1) * math.log(1 + surprise / _FREEDOM)) / 2
        if signal[COUNT] > 0 and surprise > 0:
            change = (math.log(surprise) + _LOG_BIAS) / signal[COUNT]
            signal[FACTORS + k] = max(signal[FACTORS + k] + change, signal[LEAST])
        best = max(best, scores[k])
    total = 0.0
    for k in range(len(weights)):
        weights[k] *= math.exp(max(scores[k] - best, -_MOST_EVIDENCE)) if signal[COUNT] > 1 else 1.0
        total += weights[k]
    for k in range(len(weights)):
        weights[k] /= total


@loop
def filter_rows(
    field: Table,
    slopes: Table,
    sensors: Table,
    commands: tuple[ndarray, ndarray, ndarray],
    t: ndarray,
    readings: ndarray,
    bank: Bank,
    signals: ndarray,
    spread: ndarray,
    clock: ndarray,
    vectors: ndarray,
    matrices: ndarray,
    linear: ndarray,
    rows: ndarray,
) -> int:
    """Take in the readings (T, p) at the times t, and return how many rows went well.

    `rows` (T, n + m) gets the estimates and the commands as they arrive. The tape `sensors` fills `linear`
    (p, n + 1) with each signal's slopes and value. Without tapes, t is one time, and the caller has filled
    `linear`, vectors[NEXT] and matrices[TRANSITION].
    """
    (knots, pieces, delay), (means, covariances, weights, _) = commands, bank
    K, n, m = len(weights), len(spread), len(delay)
    laws, cursor, scores = np.empty((m, END + 1)), np.empty(m, np.int64), np.empty(K)
    for j in range(m):
        laws[j, END], cursor[j] = -np.inf, 0
    for row in range(len(t)):
        elapsed = t[row] - clock[TIME]
        # A knot and a row that differ only by rounding are one.
        slack = 1e-9 * elapsed + 4e-16 * abs(t[row])
        if len(field[2]):
            for i in range(n):
                vectors[NEXT, i] = means[K, i]
                for j in range(n):
                    matrices[TRANSITION, i, j], matrices[_EXPONENT, i, j] = i == j, 0.0
        else:
            clock[TIME] = t[row]
        while True:
            change = seek(knots, pieces, delay, clock[TIME] + slack, t[row], cursor, laws)
            if clock[TIME] == t[row]:
                break
            goal = change if change < t[row] - slack else t[row]
            if not _move(field, slopes, laws, goal, clock, spread, vectors, matrices):
                return row
        if len(field[2]):
            _compound(matrices, spread)
            _run(sensors, vectors[NEXT], laws, t[row])
            for j in range(len(linear)):
                for i in range(n + 1):
                    linear[j, i] = sensors[1][sensors[2][j * (n + 1) + i]]
        _carry(bank, elapsed, clock[FACTOR], vectors, matrices)
        logarithm = count = 0.0
        for j in range(len(linear)):
            miss, period = readings[row, j] - linear[j, n], signals[j, PERIOD]
            if readings[row, j] == readings[row, j]:
                miss -= period * np.floor(miss / period + 0.5) if period else 0.0
                _correct(bank, miss, linear[j], signals[j], vectors, scores)
            for k in range(K if signals[j, COUNT] > 0 else 0):
                logarithm += signals[j, COUNT] * weights[k] * signals[j, FACTORS + k]
                count += signals[j, COUNT] * weights[k]
        clock[FACTOR] = math.exp(logarithm / count) if count else np.inf
        for i in range(n):
            means[K, i] = 0.0
            for k in range(K):
                means[K, i] += weights[k] * (means[k, i] - vectors[NEXT, i])
            rows[row, i] = means[K, i] = means[K, i] + vectors[NEXT, i]
            for j in range(i + 1):
                total = 0.0
                for k in range(K):
                    apart = (means[k, i] - means[K, i]) * (means[k, j] - means[K, j])
                    total += weights[k] * (covariances[k, i, j] + apart / clock[FACTOR])
                covariances[K, i, j] = covariances[K, j, i] = total
            if not abs(means[K, i]) + covariances[K, i, i] < np.inf:
                return row
        for j in range(m):
            rows[row, n + j] = command(laws, j, t[row])
    return whole(len(t))
