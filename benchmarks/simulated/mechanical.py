"""Masses, springs and friction."""

import math

from benchmarks.simulated.family import Array, Family

# Dry friction turns over within this speed, which is about a hundredth of the range.
CREEP = 0.01


def hardening_spring(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    stiffness, cubic, damping, push = p
    position, speed = x
    dx[0] = speed
    dx[1] = push * v[0] - stiffness * position - cubic * position**3 - damping * speed
    y[0], y[1], y[2] = position, speed, dx[1]


def yielding_mount(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """Beside the spring is one that yields, with Dahl's hysteresis."""
    stiffness, yielding, strength, damping, push = p
    position, speed, force = x
    dx[0] = speed
    dx[1] = push * v[0] - stiffness * position - force - damping * speed
    dx[2] = yielding * (speed - abs(speed) * force / strength)
    y[0], y[1] = position, speed


def friction_motor(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """No spring holds the shaft, and a constant load pulls on it."""
    viscous, dry, load, torque = p
    position, speed = x
    dx[0] = speed
    dx[1] = torque * v[0] - viscous * speed - dry * math.tanh(speed / CREEP) - load
    y[0], y[1] = position, speed


def two_masses(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """The driven mass is sprung to the ground. It drags a rubbing load by a hardening spring."""
    ground, link, cubic, mass, damping, link_damping, dry, push = p
    position, speed, load_position, load_speed = x
    stretch = position - load_position
    pull = link * stretch + cubic * stretch**3 + link_damping * (speed - load_speed)
    dx[0] = speed
    dx[1] = push * v[0] - ground * position - damping * speed - pull
    dx[2] = load_speed
    dx[3] = (pull - dry * math.tanh(load_speed / (5 * CREEP))) / mass
    y[0], y[1], y[2] = load_position, position, speed


def pendulum(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    gravity, viscous, drag, torque = p
    angle, rate = x
    dx[0] = rate
    dx[1] = torque * v[0] - gravity * math.sin(angle) - viscous * rate - drag * rate * abs(rate)
    y[0], y[1] = angle, rate


def mass_chain(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """Three masses in a row from a wall, with the force on the first. It is linear."""
    k1, k2, k3, m2, m3, damping, link_damping, push = p
    q1, s1, q2, s2, q3, s3 = x
    first = k2 * (q1 - q2) + link_damping * (s1 - s2)
    second = k3 * (q2 - q3) + link_damping * (s2 - s3)
    dx[0], dx[2], dx[4] = s1, s2, s3
    dx[1] = push * v[0] - k1 * q1 - damping * s1 - first
    dx[3] = (first - second) / m2
    dx[5] = second / m3
    y[0], y[1], y[2] = q3, q1, s2


def ringing_frame(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """Two hardly damped floors. The link hardens, which moves each resonance by many of its widths."""
    ground, link, cubic, mass, damping, push = p
    position, speed, top, top_speed = x
    pull = link * (position - top) + cubic * (position - top) ** 3 + damping * (speed - top_speed) / 2
    dx[0], dx[2] = speed, top_speed
    dx[1] = push * v[0] - ground * position - damping * speed - pull
    dx[3] = (pull - damping * top_speed) / mass
    y[0], y[1], y[2] = position, top_speed, dx[3]


FAMILIES = (
    Family(
        hardening_spring,
        states=2,
        signals=3,
        parameters={"stiffness": (0.5, 1.2), "cubic": (0.2, 1.5), "damping": (0.12, 0.8), "push": (0.6, 1.5)},
    ),
    Family(
        yielding_mount,
        states=3,
        signals=2,
        parameters={
            "stiffness": (0.3, 0.8),
            "yielding": (0.6, 1.5),
            "strength": (0.2, 0.8),
            "damping": (0.1, 0.6),
            "push": (0.6, 1.2),
        },
    ),
    Family(
        friction_motor,
        states=2,
        signals=2,
        parameters={"viscous": (0.4, 1.5), "dry": (0.08, 0.3), "load": (0.003, 0.03), "torque": (0.9, 1.5)},
        step=(0.05, 0.25),
    ),
    Family(
        two_masses,
        states=4,
        signals=3,
        parameters={
            "ground": (0.7, 1.5),
            "link": (0.4, 1.2),
            "cubic": (0.1, 1.5),
            "mass": (0.4, 1.2),
            "damping": (0.25, 0.8),
            "link_damping": (0.04, 0.2),
            "dry": (0.01, 0.1),
            "push": (0.9, 1.6),
        },
    ),
    Family(
        pendulum,
        states=2,
        signals=2,
        parameters={"gravity": (0.9, 1.3), "viscous": (0.05, 0.3), "drag": (0.08, 0.5), "torque": (0.5, 0.9)},
        limit=2.4,
    ),
    Family(
        mass_chain,
        states=6,
        signals=3,
        parameters={
            "k1": (0.8, 2.0),
            "k2": (0.6, 1.5),
            "k3": (0.5, 1.5),
            "m2": (0.5, 1.2),
            "m3": (0.4, 1.0),
            "damping": (0.3, 0.9),
            "link_damping": (0.04, 0.2),
            "push": (0.8, 1.5),
        },
        step=(0.2, 0.5),
    ),
    Family(
        ringing_frame,
        states=4,
        signals=3,
        parameters={
            "ground": (0.8, 1.6),
            "link": (0.6, 1.5),
            "cubic": (0.1, 0.8),
            "mass": (0.5, 1.2),
            "damping": (0.015, 0.05),
            "push": (0.4, 0.9),
        },
        step=(0.25, 0.5),
        pace=1.0,
    ),
)
