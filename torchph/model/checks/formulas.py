"""What a file must say of a part that is written as formulas."""

from typing import Any

from torchph.model.checks.entry import Entry
from torchph.model.equations.parsing import NAME, Scope

# What the parsed trees take for each character, with the piece of text that each node keeps.
_CHARACTER_BYTES = 500


def check_formulas(entry: Entry, role: str, n: int, m: int, rows: int | None, columns: int) -> int:
    """Check formulas of n states that may also hold m inputs, and return the number of rows.

    J and R need no more, since `Formulas` gives them their structure.
    """
    entry.require(entry["role"] == role, f"role must be {role!r}")
    states, inputs = _texts(entry, entry["states"], "states", n), _texts(entry, entry["inputs"], "inputs")
    constants = _texts(entry, entry["constants"], "constants")
    definitions = [
        _texts(entry, own, "definitions", 2) for own in entry.listed(entry["definitions"], "definitions")
    ]
    names = [*states, *inputs, *constants, *(name for name, _ in definitions)]
    entry.require(len(set(names)) == len(names), "each name must mean one thing")
    entry.require(all(map(NAME.fullmatch, constants)), "a constant's name must be one word")
    entry.tensor("guesses", len(constants))
    for weight in entry.listed(entry["weights"], "weights", len(constants)):
        entry.require(entry.parameter(weight, "each weight").ndim == 0, "each weight must be one number")
    entry.indices(entry["angles"], "angles", n)
    table = [
        _texts(entry, row, "formulas", columns) for row in entry.listed(entry["formulas"], "formulas", rows)
    ]
    barred = {*inputs[m:], *(states if role == "source" else ())}
    try:
        scope = Scope([*states, *inputs, *constants], definitions)
        trees = [scope.parse(text, role) for row in table for text in row]
    except ValueError as error:
        entry.require(False, str(error).partition("\n")[0].rstrip("."))
    for tree in trees:
        entry.spend(8 * tree.size)
        entry.require(barred.isdisjoint(tree.names), f"{role} cannot depend on {sorted(barred & tree.names)}")
    return len(table)


def _texts(entry: Entry, value: Any, name: str, length: int | None = None) -> list[str]:
    texts = entry.listed(value, name, length)
    entry.require(all(isinstance(text, str) for text in texts), f"{name} must hold text")
    entry.spend(_CHARACTER_BYTES * sum(map(len, texts)))
    return texts
