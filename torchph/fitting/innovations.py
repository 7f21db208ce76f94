"""The loops of a linear Kalman filter, whose readings are taken one at a time.

The state s has d entries, and moves from row to row by s ← F s + noise. The c readings are C s + noise.
"""

from numpy import ndarray, zeros

from torchph.compiled.loops.jit import loop


@loop
def gains(F: ndarray, Q: ndarray, C: ndarray, R: ndarray, seen: ndarray, K: ndarray, S: ndarray) -> None:
    """Fill in the gain K (T, c, d) of each reading that is `seen`, and its innovation's variance S (T, c).

    F is (T, d, d) and C (T, c, d). Q (T, d) and R (c,) are the variances of the two noises.
    """
    d = F.shape[1]
    P, moved, along = zeros((d, d)), zeros((d, d)), zeros(d)
    for row in range(len(F)):
        for i in range(d):
            for j in range(d):
                total = 0.0
                for k in range(d):
                    total += F[row, i, k] * P[k, j]
                moved[i, j] = total
        for i in range(d):
            for j in range(i + 1):
                total = Q[row, i] if i == j else 0.0
                for k in range(d):
                    total += moved[i, k] * F[row, j, k]
                P[i, j] = P[j, i] = total
        for c in range(C.shape[1]):
            if seen[row, c]:
                spread = 0.0
                for i in range(d):
                    total = 0.0
                    for k in range(d):
                        total += P[i, k] * C[row, c, k]
                    along[i], spread = total, spread + C[row, c, i] * total
                S[row, c] = variance = R[c] + max(spread, 0.0)
                for i in range(d):
                    K[row, c, i] = along[i] / variance
                    for j in range(d):
                        P[i, j] -= along[i] * along[j] / variance


@loop
def innovate(F: ndarray, C: ndarray, K: ndarray, forcing: ndarray, misses: ndarray) -> None:
    """Filter P columns at once, in place.

    `misses` (T, c, P) holds the predictions less the readings where s is zero, and gets the innovations.
    `forcing` (T, n, P) is added to the first n entries of s in each row, and gets their corrected values.
    """
    d, (n, width) = F.shape[1], forcing.shape[1:]
    s, before = zeros((d, width)), zeros((d, width))
    for row in range(len(F)):
        s, before = before, s
        for i in range(d):
            for p in range(width):
                s[i, p] = forcing[row, i, p] if i < n else 0.0
            for k in range(d):
                factor = F[row, i, k]
                for p in range(width if factor != 0 else 0):
                    s[i, p] += factor * before[k, p]
        for c in range(C.shape[1]):
            for i in range(d):
                factor = C[row, c, i]
                for p in range(width if factor != 0 else 0):
                    misses[row, c, p] += factor * s[i, p]
            for i in range(d):
                factor = K[row, c, i]
                for p in range(width):
                    s[i, p] -= factor * misses[row, c, p]
        for i in range(d):
            for p in range(width):
                # A response that has died away would sink to numbers too small for the processor's fast path.
                s[i, p] = 0.0 if abs(s[i, p]) < 1e-100 else s[i, p]
                if i < n:
                    forcing[row, i, p] = s[i, p]
