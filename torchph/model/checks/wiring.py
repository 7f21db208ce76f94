"""What a file must say of the parts that carry no power: input map, sensor, region and posterior."""

import torch

from torchph.model.checks.core import Block, check_expansion, check_function, check_gate, check_own
from torchph.model.checks.entry import Entry, Rules
from torchph.model.checks.formulas import check_formulas


def check_input_map(entry: Entry, m: int) -> None:
    entry.require(m > 0, "there must be an input to map")
    entry.apply(INPUT_MAPS, "an input map", m)


def check_sensor(entry: Entry, block: Block, m: int) -> int | None:
    """Return the number of readings, or None if only a function of the user's can tell."""
    count = entry.apply(SENSORS, "a sensor", block, m)
    entry.require(count != 0, "there must be at least one reading")
    return count


def check_region(entry: Entry, n: int) -> None:
    entry.require(n > 0, "there must be at least one state")
    entry.apply(REGIONS, "a region", n)


def _network_input_map(entry: Entry, m: int) -> None:
    maps = entry.children("maps")
    for own, ports in zip(maps, entry.listed(entry["ports"], "ports", len(maps)), strict=True):
        check_input_map(own, len(entry.indices(ports, "ports", m, start=-1, repeats=True)))
    fed = [port for ports in entry["ports"] for port in ports if port >= 0]
    entry.indices(fed, "ports", m)


def _readout(entry: Entry, variables: int) -> int:
    check_expansion(entry, variables, None, 1)
    return entry["gain"].shape[1]


def _sensor(entry: Entry, block: Block, m: int) -> int:
    count = entry.child("readout").apply(READOUTS, "a readout", block.n + m)
    if entry["curve"] is not None:
        check_input_map(entry.child("curve"), count)
    return count


def _parameter_sensor(entry: Entry, block: Block, m: int) -> int:
    count, width = torch.atleast_2d(entry.parameter(entry["matrix"], "matrix")).shape
    entry.require(width in (block.n, block.n + m), f"matrix must have {block.n} or {block.n + m} columns")
    return count


def _sensor_sum(entry: Entry, block: Block, m: int) -> int | None:
    counts = {check_sensor(term, block, m) for term in entry.children("terms")}
    entry.require(len(counts - {None}) <= 1, "the terms must give the same number of readings")
    return None if None in counts else counts.pop()


def _network_sensor(entry: Entry, block: Block, m: int) -> int | None:
    energy = check_own(entry, "energy", block.H, "NetworkEnergy").arguments
    ports = check_own(entry, "ports", block.G, "NetworkPorts").arguments
    entry.require(energy["states"] == ports["states"], "H and G must have the same blocks")
    entry.tensor("coupling", *[sum(ports["counts"])] * 2)
    sensors = entry.children("sensors")
    numbers = entry.indices(
        entry.listed(entry["blocks"], "blocks", len(sensors)), "blocks", len(ports["parts"])
    )
    blocks = [Block(len(ports["states"][i]), energy["parts"][i], ports["parts"][i]) for i in numbers]
    counts = list(map(check_sensor, sensors, blocks, [ports["counts"][i] for i in numbers]))
    return None if None in counts else sum(filter(None, counts))


def _region(entry: Entry, n: int) -> None:
    entry.tensor("centre", n)
    entry.require(entry.tensor("half_width", n, infinite=True) >= 0, "half_width must not be negative")
    entry.tensor("periodic", n, dtype=torch.bool)
    entry.require(len(entry.tensor("landmarks", None, n)) > 0, "there must be at least one landmark")
    entry.number("radius", infinite=True)


def _network_region(entry: Entry, n: int) -> None:
    regions = entry.children("regions")
    for region, states in zip(regions, entry.listed(entry["states"], "states", len(regions)), strict=True):
        check_region(region, len(entry.indices(states, "states", n)))


def _posterior(entry: Entry, n: int, m: int) -> None:
    """Whether it has a row for each of the model's weights is for those who use it to check."""
    precision = entry.tensor("precision", len(entry.tensor("factor", None, None)), infinite=True)
    entry.tensor("u", len(entry.tensor("x", None, n)), m)
    weights = entry.tensor("weights", None, infinite=True)
    entry.require(len(weights) >= n + m, f"weights must have at least {n + m} entries")
    entry.require(torch.cat([precision, weights]) >= 0, "precision and weights must not be negative")
    if entry["owners"] is not None:
        owners = entry.listed(entry["owners"], "owners")
        entry.require(all(isinstance(name, str) for name in owners), "owners must list names")
        places = [
            entry.indices(own, "places", 2**31)
            for own in entry.listed(entry["places"], "places", len(owners))
        ]
        entry.require(sum(map(len, places)) <= len(precision), "factor must have a row for each place")


INPUT_MAPS: Rules = {
    "InputMap": lambda entry, m: check_expansion(entry, m, m, 1),
    "NetworkInputMap": _network_input_map,
}
READOUTS: Rules = {"Readout": _readout}
SENSORS: Rules = {
    "Sensor": _sensor,
    "PartSum": _sensor_sum,
    "Gated": lambda entry, block, m: check_sensor(check_gate(entry, may_be_signed=True), block, m),
    "LinearSensor": lambda entry, block, m: len(entry.tensor("matrix", None, block.n + m)),
    "ParameterSensor": _parameter_sensor,
    "Formulas": lambda entry, block, m: check_formulas(entry, "sensor", block.n, m, None, 1),
    "NetworkSensor": _network_sensor,
    "UserSensor": lambda entry, block, m: check_function(entry),
}
REGIONS: Rules = {"Region": _region, "NetworkRegion": _network_region}
POSTERIORS: Rules = {"Posterior": _posterior}
