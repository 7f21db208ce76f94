"""What a file must say of H, J, R and G for the model to be passive."""

from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchph.model.blueprint import Node, UserFunction
from torchph.model.checks.bases import check_basis, check_gain, check_range, check_sides
from torchph.model.checks.entry import Entry, Rules
from torchph.model.checks.formulas import check_formulas
from torchph.model.known import require_structure


class Block(NamedTuple):
    """A model, or one block of a network: its number of states, its H and G once they are checked, and the
    number of inputs that may steer it."""

    n: int
    H: Node | None = None
    G: Node | None = None
    m: int = 0


def check_energy(entry: Entry, n: int) -> None:
    entry.apply(ENERGIES, "an energy", n)


def check_matrix(entry: Entry, role: str, block: Block, columns: int) -> None:
    """Check a J, R or G with so many columns."""
    entry.apply(MATRICES[role], f"a model's {role}", role, block, columns)


def check_source(entry: Entry, n: int) -> None:
    entry.apply(SOURCES, "a source", n)


def check_expansion(
    entry: Entry, n: int, rows: int | None, columns: int | None, smooth: bool = False
) -> None:
    """Check weights that multiply a basis of n variables."""
    check_gain(entry, check_basis(entry.child("basis"), n, smooth), rows, columns)


def check_own(entry: Entry, name: str, own: Node | None, kind: str | None = None) -> Node:
    """Check a reference to the model's H or G. The file would hold no weights for any other module."""
    part = {"energy": "H", "ports": "G"}[name]
    entry.require(own is not None and entry[name] is own, f"{name} must be the model's own {part}")
    entry.require(kind in (None, entry[name].kind), f"the model's {part} must be a {kind}")
    return entry[name]


def check_function(entry: Entry) -> None:
    entry.require(isinstance(entry["function"], UserFunction), "function must name a function of yours")


def check_gate(entry: Entry, *, may_be_signed: bool) -> Entry:
    """Check a `Gated`, and return the part behind the gate."""
    check_gain(entry, 1)
    entry.require(isinstance(entry["signed"], bool), "signed must be true or false")
    entry.require(may_be_signed or not entry["signed"], "the gate of an H or an R must not be signed")
    return entry.child("part")


def _user_part(entry: Entry, role: str, block: Block, columns: int) -> None:
    check_function(entry)
    entry.require(
        entry.count("n_inputs") in (0, block.m * (role in "JR")), "n_inputs must be 0 or the model's"
    )
    entry.indices(entry["zeros"], "zeros", block.n * columns)
    # The role decides what is done with the function's value. Any matrix will do for G.
    entry.require(entry["role"] in (("J", "R", "G") if role == "G" else (role,)), f"role must be {role!r}")


def _structured(entry: Entry, matrix: Tensor, role: str) -> None:
    """Check that the matrix is skew (J) or semidefinite (R), to the rounding of its dtype."""
    if role == "G" or not matrix.any():
        return
    matrix = matrix.double()
    # Squares of entries beyond this would overflow.
    matrix = matrix / matrix.abs().max() if matrix.abs().max() > 1e150 else matrix
    rounding = len(matrix) * torch.finfo(entry.dtype).eps * matrix.diagonal().clamp_min(0)
    try:
        require_structure(matrix + rounding.diag() * (role == "R"), role)
    except ValueError as error:
        entry.require(False, str(error).rstrip("."))


def _quadratic(entry: Entry, n: int) -> None:
    """Q may be indefinite, as in a `linearise` at an unstable point. Only if it is symmetric is ∇H = Q x."""
    Q = entry.tensor("matrix", n, n).double()
    Q = Q / Q.abs().max().clamp_min(1e-300)
    root = Q.diagonal().abs().sqrt()
    entry.require((Q - Q.mT).abs() <= 1e-6 * (Q.abs() + root * root[:, None]) + 1e-15, "Q must be symmetric")


def _bowl(entry: Entry, n: int) -> None:
    entry.number("floor")
    check_expansion(entry, n, None, 1, smooth=True)


def _wall(entry: Entry, n: int) -> None:
    check_range(entry, entry.tensor("low", n, infinite=True), entry.tensor("high", n, infinite=True))
    entry.require(entry.tensor("stiffness", n) >= 0, "stiffness must not be negative")


def _energy_sum(entry: Entry, n: int) -> None:
    for term in entry.children("terms"):
        check_energy(term, n)


def _blocks(entry: Entry, n: int) -> list[tuple[Entry, int]]:
    """Return each block's part and number of states. Each state must be in exactly one block."""
    parts = entry.children("parts")
    states = [entry.indices(own, "states", n) for own in entry.listed(entry["states"], "states", len(parts))]
    whole = all(states) and sum(map(len, states)) == len(set(chain(*states))) == n
    entry.require(whole, f"states must share out all {n} states among the blocks")
    return list(zip(parts, map(len, states), strict=True))


def _network_energy(entry: Entry, n: int) -> None:
    for part, size in _blocks(entry, n):
        check_energy(part, size)


def _constant(entry: Entry, role: str, block: Block, columns: int) -> None:
    _structured(entry, entry.tensor("matrix", block.n, columns), role)


def _parameter_matrix(entry: Entry, role: str, block: Block, columns: int) -> None:
    """Any value will do, since the role decides what is made of it."""
    entry.require(entry["role"] == role, f"role must be {role!r}")
    entry.indices(entry.listed(entry["order"], "order", block.n), "order", block.n)
    entry.indices(entry["zeros"], "zeros", block.n * columns)
    size = entry.parameter(entry["matrix"], "matrix").numel()
    entry.require(size == block.n * columns, f"matrix must have {block.n * columns} entries")


def _matrix_formulas(entry: Entry, role: str, block: Block, columns: int) -> None:
    check_formulas(entry, role, block.n, 0 if role == "G" else block.m, block.n, columns)


def _steered(entry: Entry, role: str, block: Block, columns: int) -> None:
    entry.require(bool(entry.indices(entry["inputs"], "inputs", block.m)), "inputs must not be empty")
    entry.child("part").apply(STEERED[role], f"a steered {role}", block.n + block.m, block.n)


def _learned_source(entry: Entry, n: int) -> None:
    entry.require(entry.child("basis").node.kind == "One", "a source must be constant")
    check_expansion(entry, n, n, 1)


def _source_sum(entry: Entry, n: int) -> None:
    for term in entry.children("terms"):
        check_source(term, n)


def _network_source(entry: Entry, n: int) -> None:
    sources = entry.children("sources")
    for source, states in zip(sources, entry.listed(entry["states"], "states", len(sources)), strict=True):
        check_source(source, len(entry.indices(states, "states", n)))


def _matrix_sum(entry: Entry, role: str, block: Block, columns: int) -> None:
    for term in entry.children("terms"):
        check_matrix(term, role, block, columns)


def _gated_matrix(entry: Entry, role: str, block: Block, columns: int) -> None:
    check_matrix(check_gate(entry, may_be_signed=role != "R"), role, block, columns)


def _square(entry: Entry, role: str, block: Block, columns: int) -> None:
    entry.require(columns == block.n, f"the matrix is square, but must have {columns} columns")
    check_expansion(entry, block.n, block.n, None if entry.node.kind == "Dissipation" else block.n)


def _resistors(entry: Entry, role: str, block: Block, columns: int) -> None:
    check_own(entry, "energy", block.H)
    check_matrix(entry.child("rest"), role, block, columns)
    count = len(check_gain(entry, *entry.tensor("base", None, block.n + 3).shape))
    check_sides(entry, *entry.tensor("table", 2, count))


def _network_ports(entry: Entry, role: str, block: Block, columns: int) -> None:
    blocks = _blocks(entry, block.n)
    counts = entry.indices(
        entry.listed(entry["counts"], "counts", len(blocks)), "counts", 2**31, repeats=True
    )
    entry.indices(entry.listed(entry["external"], "external", columns), "external", sum(counts))
    for (part, size), count in zip(blocks, counts, strict=True):
        check_matrix(part, role, Block(size), count)


def _network_matrix(entry: Entry, role: str, block: Block, columns: int) -> None:
    counts = check_own(entry, "ports", block.G, "NetworkPorts").arguments["counts"]
    _structured(entry, entry.tensor("coupling", sum(counts), sum(counts)), role)

    def share(whole: Node | None, i: int) -> Node | None:
        alike = whole is not None and whole.arguments.get("states") == entry["states"]
        return whole.arguments["parts"][i] if whole is not None and alike else None

    for i, (part, size) in enumerate(_blocks(entry, block.n)):
        G = share(block.G, i)
        check_matrix(part, role, Block(size, share(block.H, i), G, 0 if G is None else counts[i]), size)


_PARAMETER: Rules = {"ParameterMatrix": _parameter_matrix}
ENERGIES: Rules = {
    "QuadraticEnergy": _quadratic,
    "ParameterEnergy": lambda entry, n: entry.child("Q").apply(_PARAMETER, "a Q", "R", Block(n), n),
    "Energy": lambda entry, n: check_expansion(entry, n, 1, 1, smooth=True),
    "Formulas": lambda entry, n: check_formulas(entry, "H", n, 0, 1, 1),
    "Bowl": _bowl,
    "Wall": _wall,
    "EnergySum": _energy_sum,
    "Gated": lambda entry, n: check_energy(check_gate(entry, may_be_signed=False), n),
    "NetworkEnergy": _network_energy,
    "UserPart": lambda entry, n: _user_part(entry, "H", Block(n), 0),
}
_ANY: Rules = _PARAMETER | {
    "ConstantMatrix": _constant,
    "Formulas": _matrix_formulas,
    "PartSum": _matrix_sum,
    "Gated": _gated_matrix,
    "UserPart": _user_part,
}
MATRICES: dict[str, Rules] = {
    "J": _ANY | {"Interconnection": _square, "Steered": _steered, "NetworkMatrix": _network_matrix},
    "R": _ANY
    | {
        "Dissipation": _square,
        "Resistors": _resistors,
        "Steered": _steered,
        "NetworkMatrix": _network_matrix,
    },
    "G": _ANY
    | {
        "InputMatrix": lambda entry, role, block, columns: check_expansion(entry, block.n, block.n, columns),
        "Interconnection": _square,
        "Dissipation": _square,
        "NetworkPorts": _network_ports,
    },
}
STEERED: dict[str, Rules] = {
    "J": {"Interconnection": lambda entry, variables, n: check_expansion(entry, variables, n, n)},
    "R": {"Dissipation": lambda entry, variables, n: check_expansion(entry, variables, n, None)},
}
SOURCES: Rules = {
    "ConstantMatrix": lambda entry, n: _constant(entry, "G", Block(n), 1),
    "ParameterMatrix": lambda entry, n: _parameter_matrix(entry, "G", Block(n), 1),
    "InputMatrix": _learned_source,
    "Formulas": lambda entry, n: check_formulas(entry, "source", n, 0, n, 1),
    "PartSum": _source_sum,
    "NetworkSource": _network_source,
}
