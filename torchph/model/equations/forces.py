"""Moving a constant force, such as the weight in m*g*h, out of H and into the source.

Such a term has no lower bound: a falling mass could give energy for ever. With H = H₀ + aᵀx, the same motion
is (J − R) ∇H₀ + J a, if neither R nor G touches the states in aᵀx. Its work is then a line of the balance.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence

from torchph.model.equations.trees import Tree

Table = Sequence[Sequence[Tree]]


def moved_to_source(
    trees: Mapping[str, Table], states: Sequence[str], constants: Collection[str]
) -> tuple[str, list[list[str]]]:
    """Return the formulas of H without its constant forces, and of the source with them."""
    J, rest = trees["J"], []
    source = [[] if row[0].is_zero else [(1, row[0].text)] for row in trees["source"]]
    for sign, term in _terms(trees["H"][0][0], 1):
        name, *others = term.names.difference(constants) or [""]
        slope = None if others or not name else _slope(term, name)
        k = states.index(name) if slope else 0
        lossless = all(tree.is_zero for tree in (*trees["R"][k], *trees["G"][k]))
        if slope and lossless and all(row[k].names.issubset(constants) for row in J):
            for i in (i for i, row in enumerate(J) if not row[k].is_zero):
                entry = J[i][k]
                flip = -1 if entry.value == -1 else 1
                source[i].append(
                    (sign * flip, slope if entry.value in (1, -1) else f"{_held(entry)}*{slope}")
                )
        else:
            rest.append((sign, _held(term) if term.operation in ("+", "-") else term.text))
    return _sum(rest), [[_sum(terms)] for terms in source]


def _terms(tree: Tree, sign: int) -> Iterator[tuple[int, Tree]]:
    if tree.operation not in ("+", "-"):
        yield sign, tree
        return
    *left, right = tree.operands
    for operand in left:
        yield from _terms(operand, sign)
    yield from _terms(right, -sign if tree.operation == "-" else sign)


def _slope(tree: Tree, name: str) -> str | None:
    """Return the derivative in a state as a product, if that does not depend on the state."""
    if tree.operation == "name":
        return "1"
    if tree.operation in ("+", "-"):
        slopes = [(sign, _slope(term, name)) for sign, term in _terms(tree, 1) if name in term.names]
        if any(slope is None for _, slope in slopes):
            return None
        return "1" if slopes == [(1, "1")] else f"({_sum([(sign, str(slope)) for sign, slope in slopes])})"
    if tree.operation not in ("*", "/"):
        return None
    varying, factor = tree.operands[:: -1 if tree.operation == "*" and name in tree.operands[1].names else 1]
    slope = None if name in factor.names else _slope(varying, name)
    if slope == "1" and tree.operation == "*":
        return factor.text if factor.operation == "*" else _held(factor)
    return slope and f"{slope}{tree.operation}{_held(factor)}"


def _held(tree: Tree) -> str:
    """Return the text, in brackets if it could come apart beside an operator."""
    return tree.text if tree.text.replace(".", "").replace("_", "").isalnum() else f"({tree.text})"


def _sum(terms: Sequence[tuple[int, str]]) -> str:
    text = " ".join(f"{'+' if sign > 0 else '-'} {term}" for sign, term in terms)
    return "-" + text[2:] if text.startswith("-") else text[2:] or "0"
