"""Tanks, valves and pistons."""

import math

from benchmarks.simulated.family import Array, Family

# Below this head the flow is laminar, so Torricelli's square root has a finite slope at an empty tank.
LAMINAR = 0.005


def tanks(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """A pump fills a tank that drains into a second."""
    pump, upper_hole, lower_hole, area = p
    upper, lower = x
    between = upper_hole * upper / math.sqrt(abs(upper) + LAMINAR)
    dx[0] = pump * v[0] - between
    dx[1] = (between - lower_hole * lower / math.sqrt(abs(lower) + LAMINAR)) / area
    y[0], y[1] = lower, upper


def valve_piston(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """A spool valve with a dead zone feeds a leaky cylinder, whose piston works against a spring."""
    lag, overlap, flow, bulk, leak, stiffness, damping = p
    spool, pressure, position, speed = x
    opening = max(spool - overlap, 0.0) + min(spool + overlap, 0.0)
    dx[0] = (v[0] - spool) / lag
    dx[1] = bulk * (flow * opening - speed - leak * pressure)
    dx[2] = speed
    dx[3] = pressure - stiffness * position - damping * speed
    y[0], y[1], y[2] = position, pressure, speed


FAMILIES = (
    Family(
        tanks,
        states=2,
        signals=2,
        parameters={
            "pump": (1.2, 2.2),
            "upper_hole": (0.9, 1.6),
            "lower_hole": (0.9, 1.6),
            "area": (0.6, 1.6),
        },
        inputs=((0.05, 1.0),),
        pace=4.0,
    ),
    Family(
        valve_piston,
        states=4,
        signals=3,
        parameters={
            "lag": (0.15, 0.5),
            "overlap": (0.08, 0.3),
            "flow": (0.8, 2.0),
            "bulk": (1.0, 3.0),
            "leak": (0.2, 0.7),
            "stiffness": (0.4, 1.2),
            "damping": (0.3, 1.0),
        },
        pace=2.5,
    ),
)
