"""Runs of a linear model on an even grid, and their sensitivities.

It has blocks [[0, ω], [−ω, −d]] and [−d], with a row as the unit of time. Time is the last axis.
"""

import math

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.jit import inner, loop

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_NUDGE = 1e-6


@inner
def _discretise(turn: float, decay: float, paired: bool, share: float, G: ndarray) -> None:
    """Add `share` times: ∫ e^{A(1 − θ)} θʲ dθ to G[j] for j up to 3, e^A to G[4], and A to G[5]."""
    turn, half = turn * paired, decay / 2
    gap = half * half - turn * turn
    root = math.sqrt(abs(gap)) + 1e-100
    for q in range(len(_NODES) + 1):
        theta = (_NODES[q] + 1) / 2 if q < len(_NODES) else 0.0
        t = 1 - theta
        if not paired:
            even, odd = math.exp(-decay * t), 0.0
        elif gap > 0:
            even, odd = (
                math.exp(-half * t) * math.cosh(root * t),
                math.exp(-half * t) * math.sinh(root * t) / root,
            )
        else:
            even, odd = (
                math.exp(-half * t) * math.cos(root * t),
                math.exp(-half * t) * math.sin(root * t) / root,
            )
        weight = share * _WEIGHTS[q] / 2 if q < len(_NODES) else share
        for j in range(0 if q < len(_NODES) else 4, 4 if q < len(_NODES) else 5):
            G[j, 0, 0] += weight * (even + odd * half)
            G[j, 0, 1] += weight * odd * turn
            G[j, 1, 0] -= weight * odd * turn
            G[j, 1, 1] += weight * (even - odd * half)
            weight *= theta
    G[5, 0, 0] -= share * decay * (not paired)
    G[5, 0, 1] += share * turn
    G[5, 1, 0] -= share * turn
    G[5, 1, 1] -= share * decay


@inner
def _add(target: ndarray, factor: float, source: ndarray) -> None:
    for t in range(len(target) if factor != 0 else 0):
        target[t] += factor * source[t]


@inner
def _clear(s: ndarray) -> None:
    for i in range(len(s)):
        row = s[i]
        for t in range(len(row)):
            row[t] = 0.0


@inner
def _drive(G: ndarray, first: float, second: float, U: ndarray, terms: int, s: ndarray) -> None:
    """Add to s (2, T) what an input's polynomials U (4, T) give over each row, through (first, second)."""
    for j in range(terms):
        for i in range(2):
            _add(s[i], G[j, i, 0] * first + G[j, i, 1] * second, U[j])


@inner
def _respond(Phi: ndarray, a: float, b: float, s: ndarray) -> None:
    """Replace the gains s (2, T) by the states that they lead to from (a, b)."""
    p, q, r, w, one, two = Phi[0, 0], Phi[0, 1], Phi[1, 0], Phi[1, 1], s[0], s[1]
    for t in range(len(one)):
        gain_a, gain_b, one[t], two[t] = one[t], two[t], a, b
        # The small constant keeps a dying response from numbers that the processor is slow with.
        a, b = p * a + (q * b + (gain_a + 1e-100)), r * a + (w * b + (gain_b + 1e-100))


@inner
def _read(C: ndarray, s: ndarray, out: ndarray) -> None:
    for channel in range(len(out)):
        for i in range(2):
            _add(out[channel], C[channel, i], s[i])


@loop
def run_blocks(
    model: tuple[ndarray, ndarray, ndarray, ndarray, ndarray],
    paired: ndarray,
    inputs: tuple[ndarray, ndarray, ndarray, ndarray],
    x: ndarray,
    readouts: ndarray,
    slots: ndarray,
    J: ndarray,
) -> None:
    """Fill the states x (K, 2, T) and the readouts (c, T), and add the latter's slopes to J (·, c, T).

    `model` is log ω and log d (K, 2), the first states (K, 2), B (K, 2, M), C (K, c, 2) and D (c, M).
    `inputs` is each row's polynomial (M, 4, T), its number of terms (M,), and its value and slope (M, T).
    `slots` gives the row of J, or −1, for each number in `model` and then for each input's delay.
    """
    (rates, firsts, B, C, D), (U, terms, values, slopes) = model, inputs
    blocks, _, count = B.shape
    G, s, way = np.empty((2, 6, 2, 2)), np.empty((2, x.shape[2])), np.empty((len(D), 2))
    at_B, at_C, at_D = 4 * blocks, 4 * blocks + B.size, 4 * blocks + B.size + C.size
    at_delay = at_D + D.size
    _clear(readouts)
    for k in range(blocks):
        turn, decay, own = math.exp(rates[k, 0]), math.exp(rates[k, 1]), x[k]
        for j in range(6):
            _clear(G[0, j])
        _discretise(turn, decay, paired[k], 1.0, G[0])
        _clear(own)
        for j in range(count):
            _drive(G[0], B[k, 0, j], B[k, 1, j], U[j], terms[j], own)
        _respond(G[0, 4], firsts[k, 0], firsts[k, 1], own)
        _read(C[k], own, readouts)
        for i in range(2 if len(J) else 0):
            slot = slots[2 * k + i]
            if slot >= 0:
                for j in range(6):
                    _clear(G[1, j])
                for sign in (-1.0, 1.0):
                    more = 1 + sign * _NUDGE
                    _discretise(
                        turn * (more if i == 0 else 1),
                        decay * (more if i else 1),
                        paired[k],
                        sign / (2 * _NUDGE),
                        G[1],
                    )
                _clear(s)
                _read(G[1, 4], own, s)
                for j in range(count):
                    _drive(G[1], B[k, 0, j], B[k, 1, j], U[j], terms[j], s)
                _respond(G[0, 4], 0.0, 0.0, s)
                _read(C[k], s, J[slot])
            slot = slots[2 * (blocks + k) + i]
            if slot >= 0:
                _clear(s)
                _respond(G[0, 4], 1.0 - i, 1.0 * i, s)
                _read(C[k], s, J[slot])
            for j in range(count):
                slot = slots[at_B + (2 * k + i) * count + j]
                if slot >= 0:
                    _clear(s)
                    _drive(G[0], 1.0 - i, 1.0 * i, U[j], terms[j], s)
                    _respond(G[0, 4], 0.0, 0.0, s)
                    _read(C[k], s, J[slot])
                    # A delay moves the response to its input back in time.
                    slot = slots[at_delay + j]
                    if slot >= 0:
                        for channel in range(len(D)):
                            for a in range(2):
                                way[channel, a] = -B[k, i, j] * (
                                    C[k, channel, 0] * G[0, 5, 0, a] + C[k, channel, 1] * G[0, 5, 1, a]
                                )
                            _add(J[slot, channel], -C[k, channel, i] * B[k, i, j], values[j])
                        _read(way, s, J[slot])
            for channel in range(len(D)):
                slot = slots[at_C + (k * len(D) + channel) * 2 + i]
                if slot >= 0:
                    _add(J[slot, channel], 1.0, own[i])
    for channel in range(len(D)):
        for j in range(count):
            _add(readouts[channel], D[channel, j], values[j])
            slot = slots[at_D + channel * count + j]
            if len(J) and slot >= 0:
                _add(J[slot, channel], 1.0, values[j])
            slot = slots[at_delay + j]
            if len(J) and slot >= 0:
                _add(J[slot, channel], -D[channel, j], slopes[j])
