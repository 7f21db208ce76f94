"""Heat stores. Temperatures count from the surroundings."""

from benchmarks.simulated.family import Array, Family


def radiating_heater(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """The unit of temperature is the absolute temperature of the surroundings."""
    convection, radiation, power = p
    dx[0] = power * v[0] - convection * x[0] - radiation * ((1 + x[0]) ** 4 - 1)
    y[0] = x[0]


def thermal_chain(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """A radiator, a room and a wall, driven by heating, the outdoor air and the sun. It is linear."""
    emitter, inner, outer, draught, radiator_mass, wall_mass, power, window = p
    radiator, room, wall = x
    heating, outdoor, sun = v
    dx[0] = (power * heating - emitter * (radiator - room)) / radiator_mass
    dx[1] = emitter * (radiator - room) - inner * (room - wall) - draught * (room - outdoor) + window * sun
    dx[2] = (inner * (room - wall) - outer * (wall - outdoor)) / wall_mass
    y[0], y[1], y[2] = room, wall, radiator


def heat_exchanger(x: Array, v: Array, p: Array, dx: Array, y: Array) -> None:
    """The inputs are the flow and the temperature of the hot stream, and they act as a product."""
    flow, hot_film, cold_film, wall_mass, cold_flow = p
    hot, wall, cold = x
    taken, given = hot_film * (hot - wall), cold_film * (wall - cold)
    dx[0] = flow * v[0] * (v[1] - hot) - taken
    dx[1] = (taken - given) / wall_mass
    dx[2] = given - cold_flow * cold
    y[0], y[1] = cold, hot


FAMILIES = (
    Family(
        radiating_heater,
        states=1,
        signals=1,
        parameters={"convection": (0.1, 0.4), "radiation": (0.02, 0.08), "power": (0.8, 2.0)},
        inputs=((0.0, 1.0),),
        step=(0.05, 0.25),
    ),
    Family(
        thermal_chain,
        states=3,
        signals=3,
        parameters={
            "emitter": (0.5, 1.5),
            "inner": (0.5, 1.5),
            "outer": (0.3, 0.8),
            "draught": (0.1, 0.4),
            "radiator_mass": (0.2, 0.6),
            "wall_mass": (3.0, 10.0),
            "power": (1.0, 2.5),
            "window": (0.2, 0.8),
        },
        inputs=((0.0, 1.0), (-1.0, 1.0), (0.0, 1.0)),
        step=(0.15, 0.5),
        pace=4.0,
    ),
    Family(
        heat_exchanger,
        states=3,
        signals=2,
        parameters={
            "flow": (1.0, 3.0),
            "hot_film": (1.0, 3.0),
            "cold_film": (1.0, 3.0),
            "wall_mass": (0.5, 2.0),
            "cold_flow": (0.8, 2.0),
        },
        inputs=((0.1, 1.0), (0.7, 1.3)),
        pace=3.0,
    ),
)
