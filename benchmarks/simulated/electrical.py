"""Circuits."""

import math

from benchmarks.simulated.family import Array, Family


def saturating_inductor(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """A series RLC circuit whose coil has an iron core."""
    reluctance, saturation, resistance, capacitance, source = p
    flux, voltage = x
    current = reluctance * flux + saturation * flux**5
    dx[0] = source * v[0] - resistance * current - voltage
    dx[1] = current / capacitance
    y[0], y[1] = voltage, current


def diode_ladder(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """Three RC stages, with a diode and its series resistance from the middle node to the ground."""
    g1, g2, g3, c2, c3, forward, threshold, softness = p
    first, second, third = x
    over = second - threshold
    diode = forward * (max(over, 0.0) + softness * math.log1p(math.exp(-abs(over) / softness)))
    dx[0] = g1 * (v[0] - first) - g2 * (first - second)
    dx[1] = (g2 * (first - second) - g3 * (second - third) - diode) / c2
    dx[2] = g3 * (second - third) / c3
    y[0], y[1], y[2] = third, second, g1 * (v[0] - first)


def battery(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """The input is the charging current. The voltage is a curve of the charge, plus an RC and an R drop."""
    capacity, slope, plateau, knee, relaxation, polarisation, resistance = p
    charge, drop = x
    dx[0] = v[0] / capacity
    dx[1] = (polarisation * v[0] - drop) / relaxation
    rest = slope * charge + plateau * math.tanh(3 * charge) - knee * math.log1p(math.exp(-5 * charge - 2))
    y[0] = rest + drop + resistance * v[0]


def saturating_amplifier(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """Two low-pass filters of second order, with an amplifier that clips between them."""
    w1, zeta1, w2, zeta2, gain, bias = p
    first, first_rate, second, second_rate = x
    amplified = math.tanh(gain * first + bias)
    dx[0] = w1 * first_rate
    dx[1] = w1 * (v[0] - first - 2 * zeta1 * first_rate)
    dx[2] = w2 * second_rate
    dx[3] = w2 * (amplified - second - 2 * zeta2 * second_rate)
    y[0] = second


def lc_ladder(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """A low-pass filter of fifth order between a source and a load. It is linear."""
    source, c1, l1, c2, l2, c3, load = p
    v1, i1, v2, i2, v3 = x
    dx[0] = ((v[0] - v1) / source - i1) / c1
    dx[1] = (v1 - v2) / l1
    dx[2] = (i1 - i2) / c2
    dx[3] = (v2 - v3) / l2
    dx[4] = (i2 - v3 / load) / c3
    y[0], y[1], y[2] = v3, v1, i1


FAMILIES = (
    Family(
        saturating_inductor,
        states=2,
        signals=2,
        parameters={
            "reluctance": (0.6, 1.2),
            "saturation": (0.3, 3.0),
            "resistance": (0.2, 0.8),
            "capacitance": (0.8, 1.6),
            "source": (0.9, 1.6),
        },
        step=(0.08, 0.3),
    ),
    Family(
        diode_ladder,
        states=3,
        signals=3,
        parameters={
            "g1": (1.5, 4.0),
            "g2": (1.0, 3.0),
            "g3": (0.5, 1.5),
            "c2": (0.4, 1.0),
            "c3": (0.3, 1.0),
            "forward": (1.5, 8.0),
            "threshold": (0.05, 0.3),
            "softness": (0.02, 0.06),
        },
        pace=3.0,
    ),
    Family(
        battery,
        states=2,
        signals=1,
        parameters={
            "capacity": (8.0, 20.0),
            "slope": (0.3, 0.8),
            "plateau": (0.05, 0.3),
            "knee": (0.1, 0.4),
            "relaxation": (0.7, 2.5),
            "polarisation": (0.08, 0.25),
            "resistance": (0.08, 0.25),
        },
        pace=3.0,
    ),
    Family(
        saturating_amplifier,
        states=4,
        signals=1,
        parameters={
            "w1": (0.8, 2.0),
            "zeta1": (0.3, 1.0),
            "w2": (0.8, 2.0),
            "zeta2": (0.2, 1.0),
            "gain": (1.2, 3.0),
            "bias": (0.05, 0.6),
        },
    ),
    Family(
        lc_ladder,
        states=5,
        signals=3,
        parameters={
            "source": (0.6, 1.6),
            "c1": (0.4, 1.2),
            "l1": (0.6, 1.6),
            "c2": (0.7, 2.0),
            "l2": (0.6, 1.6),
            "c3": (0.4, 1.2),
            "load": (0.6, 3.0),
        },
        step=(0.15, 0.5),
    ),
)
