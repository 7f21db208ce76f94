"""The columns, warm-ups and targets of the measured rigs. Each has a folder of its name, with train.csv."""

from typing import NamedTuple


class Rig(NamedTuple):
    """What `identify` is told of a rig, and how the result is judged.

    Attributes:
        inputs: The columns of commands.
        readings: The columns of measurements.
        warm_up: The test rows that set the first state, and are not scored.
        targets: For each test file, the RMS error to reach, in `unit`. One target is for the mean over
            the readings. Several are for the readings in turn, and None is no target.
        unit: The unit that errors are shown in.
        scale: How many of that unit make one of the file's.
        hidden: If given, the readings are called states, and this many more are asked for. Otherwise they
            are called sensors, and the order is not given.
        horizon: If given, the rig is chaotic or unstable, and the error is that of predictions this long.
        relative: Whether an error is over the reading's standard deviation.
        order: The states that the rig is known to need, with any for a delay. Only jax-sysid is told.
    """

    inputs: tuple[str, ...]
    readings: tuple[str, ...]
    warm_up: int
    targets: dict[str, tuple[float | None, ...]]
    unit: str = ""
    scale: float = 1.0
    hidden: int | None = None
    horizon: float | None = None
    order: int = 2
    relative: bool = False


def _numbered(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}{i + 1}" for i in range(count))


BY_SENSORS = {
    "emps": Rig(("u",), ("q",), 20, {"test": (10,)}, "mm", 1e3),
    "ced_low": Rig(("voltage",), ("speed",), 10, {"test": (0.07,)}, order=3),
    "ced_high": Rig(("voltage",), ("speed",), 10, {"test": (0.07,)}, order=3),
    "cascaded_tanks": Rig(("u",), ("level",), 50, {"test": (0.30,)}, "V"),
    "hair_dryer": Rig(("heater",), ("temperature",), 20, {"test": (0.105,)}, order=5),
    "building": Rig(("outdoor", "heating", "solar"), ("indoor",), 6, {"test": (0.20,)}, "°C"),
    "battery": Rig(("current",), ("voltage",), 20, {"test": (25,)}, "mV", 1e3, order=3),
    "bouc_wen": Rig(("force",), ("displacement",), 50, {"test": (7e-6,)}, "m", order=3),
    "wiener_hammerstein": Rig(("v_in",), ("v_out",), 50, {"test": (2,)}, "mV", 1e3, order=6),
    "steering_mirror": Rig(
        _numbered("voltage", 3), _numbered("position", 3), 100, {"test": (0.20,)}, "µm", order=28
    ),
    "silverbox": Rig(("u",), ("v",), 50, {"test_multisine": (0.30,), "test_arrow": (0.55,)}, "mV", 1e3),
}

# The best errors of quick linear, kernel NARX and neural fits, over each reading's spread, are their targets.
SCALED = {
    "cell_heat": Rig(("current", "air"), ("surface", "core"), 30, {"test": (0.106,)}),
    "evaporator": Rig(
        ("feed", "vapour", "cooling"), ("dry_matter", "flow", "temperature"), 50, {"test": (0.466,)}
    ),
    "lamp_plate": Rig(("volts",), ("temperature",), 20, {"test": (0.326,)}),
    "boiler_building": Rig(("heating", "outside"), ("inside",), 12, {"test": (1.08,)}),
    "buck": Rig(("command",), ("volts",), 50, {"test": (0.103,)}),
    "generator": Rig(("u",), ("z",), 5, {"test": (0.022,)}),
    "crane": Rig(("valve",), ("pressure",), 20, {"test": (0.455,)}),
}
SCALED = {name: rig._replace(relative=True) for name, rig in SCALED.items()}
BY_SENSORS |= SCALED
# Its targets are the errors of ARX with 30 lags.
BY_SENSORS["furuta"] = Rig(
    ("volts",), ("theta", "alpha"), 100, {"test": (0.014, 0.081)}, horizon=0.05, order=4
)

BY_STATES = {
    "two_tanks": Rig(("u",), ("h_upper", "h_lower"), 1, {"test": (0.14, 0.10)}, hidden=0),
    "pendulum": Rig((), ("theta", "omega"), 1, {"test": (0.05, None)}, hidden=0),
    "silverbox": BY_SENSORS["silverbox"]._replace(
        targets={"test_multisine": (0.35,), "test_arrow": (1.0,)}, hidden=1
    ),
    "cascaded_tanks": BY_SENSORS["cascaded_tanks"]._replace(hidden=1),
    "double_pendulum": Rig(
        (),
        _numbered("theta", 2) + _numbered("omega", 2),
        1,
        {"test": (None,) * 4},
        hidden=0,
        horizon=1.0,
        order=4,
    ),
}
