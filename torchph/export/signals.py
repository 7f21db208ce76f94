"""Distinct names for a model's signals, where they stand side by side."""

from torchph.data.names import Names


def column_names(names: Names) -> dict[str, list[str]]:
    """Return the names by group.

    Where two share one, a sensor keeps it, or else the first. The other says its kind: "speed (output)".
    """
    groups: dict[str, list[str]] = {}
    for group in ("inputs", "states", "outputs", "sensors"):
        taken = {names.time, *(() if group == "sensors" else names.sensors)}.union(*groups.values())
        groups[group] = [
            f"{name} ({group[:-1]})" if name in taken else name for name in getattr(names, group)
        ]
    return groups
