"""The arguments of `from_equations` in plain form, whether they come from a call or from a YAML file."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from torchph.model.equations.parsing import NAME, Scope

_LARGEST_FILE = 10**6
_MOST_NAMES = 200


def read_arguments(path: str | os.PathLike[str], allowed: Collection[str]) -> dict[str, Any]:
    """Return what a YAML file gives. Every value stays text, so 1e-3 and a state named `on` are as typed."""
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            keys = [key.value for key, _ in node.value]
            if twice := [key for key in keys if keys.count(key) > 1]:
                raise ValueError(f"it gives {twice[0]!r} twice, after line {node.start_mark.line + 1}.")
            return super().construct_mapping(node, deep)

    if Path(path).stat().st_size > _LARGEST_FILE:
        raise ValueError(f"it is over {_LARGEST_FILE // 10**6} MB, which is the limit for equations.")
    try:
        with open(path, "rb") as file:
            given = yaml.load(file, Loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not valid YAML. Put a formula in quotes if need be. {error}") from None
    if not isinstance(given, dict):
        raise ValueError("it must map the arguments of from_equations to their values, as in 'states: [x]'.")
    if unknown := [key for key in given if key not in allowed]:
        raise ValueError(f"it has the key {unknown[0]!r}, but the keys are {', '.join(allowed)}.")
    return {key: value for key, value in given.items() if value not in ("", "~", "null")}


def name_list(given: Any, label: str, among: Collection[str] | None = None) -> list[str]:
    """Return a list of names from one or several. With `among`, each must be one of those."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"{label} must list names, as text.")
    if len(names) > _MOST_NAMES:
        raise ValueError(f"{label} has {len(names):,} names, and the limit is {_MOST_NAMES}.")
    if unknown := [name for name in names if among is not None and name not in among]:
        raise ValueError(f"{label} has {unknown[0]!r}, which is none of {list(among or ())}.")
    return list(names)


def named(given: Any, label: str) -> dict[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise ValueError(f"{label} must map each name to its value, but is a {type(given).__name__}.")
    return {name: given[name] for name in name_list(given, label)}


def require_distinct(groups: Mapping[str, Collection[str]]) -> None:
    """Raise unless each name means one thing, and those that only formulas use can stand in one."""
    owners: dict[str, str] = {}
    for group, names in groups.items():
        for name in names:
            if name in owners:
                raise ValueError(f"The name {name!r} stands both in {owners[name]} and in {group}.")
            if group != "inputs" and not NAME.fullmatch(name):
                raise ValueError(
                    f"{group} has {name!r}, which cannot stand in a formula. Use letters, digits and _, and "
                    "start with a letter. A unit goes in units, and a sensor may have any name."
                )
            owners[name] = group


def formula(given: Any, label: str) -> str:
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, str):
        return " ".join(given.split())
    if isinstance(given, bool) or not isinstance(given, Real) or not math.isfinite(given):
        shown = given if isinstance(given, float) else f"a {type(given).__name__}"
        raise ValueError(f"{label} must be a formula as text, or a finite number, not {shown}.")
    return repr(float(given)).removesuffix(".0")


def number(given: Any, label: str) -> float:
    """Return a number, which may be written as a formula without names, such as "2*pi"."""
    return Scope(()).parse(formula(given, label), label).value


def table(given: Any, role: str, rows: int, columns: int) -> list[list[str]]:
    """Return the formulas of a matrix. A flat list is its one column or one row, or else R's diagonal."""
    if given is None:
        return [["0"] * columns for _ in range(rows)]
    given = _listed(given)
    if all(isinstance(row, str | Real) for row in given) and len(given) == max(rows, columns * (rows == 1)):
        if role == "R":
            given = [[entry if i == j else 0 for j in range(rows)] for i, entry in enumerate(given)]
        elif rows == 1:
            given = [given]
    lengths = [len(_listed(row)) for row in given]
    if lengths != [columns] * rows:
        raise ValueError(
            f"{role} must have {rows} rows of {columns}, but its rows have {lengths[:_MOST_NAMES]} entries. "
            "In YAML, a formula with a comma needs quotes."
        )
    return [
        [formula(own, f"{role}[{i}, {j}]") for j, own in enumerate(_listed(row))]
        for i, row in enumerate(given)
    ]


def _listed(given: Any) -> Sequence[Any]:
    given = given.tolist() if hasattr(given, "tolist") else given
    return given if isinstance(given, list | tuple) else [given]
