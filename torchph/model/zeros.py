"""Entries of a J, R or G that the user knows to be zero."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement, product
from typing import Any

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_tensor
from torchph.model.operations import Operations
from torchph.model.semidefinite import lifted


def free_entries(zeros: Mapping[str, Array] | None, learned: str, n: int, m: int) -> dict[str, Tensor]:
    """Return a mask of the entries that may be other than zero, for each of J, R and G that is `learned`."""
    for role in zeros or {}:
        if role not in ("J", "R", "G"):
            raise ValueError(f"zeros takes masks for 'J', 'R' and 'G', not for {role!r}.")
        if role not in learned:
            raise ValueError(f"{role} is given in full, so it cannot also have a mask in zeros.")
    shapes = {"J": (n, n), "R": (n, n), "G": (n, m)}
    return {role: ~_mask((zeros or {}).get(role), role, shapes[role]) for role in shapes if role in learned}


def structured(matrix: Any, role: str, zeros: Sequence[int], order: Sequence[int], do: Operations) -> Any:
    """Return the J, R or G that a matrix (n, k, ...) stands for, with zeros at those flat places.

    J is its skew part. R is its symmetric part, whose diagonal is raised, in `order`, if that is not
    semidefinite.
    """
    rows, columns = matrix.shape[:2]
    places, sign, zero = (
        list(product(range(rows), range(columns))),
        -1 if role == "J" else 1,
        matrix[0, 0] * 0,
    )
    free = set(places) - {places[k] for k in zeros}
    if role == "G":
        entries = {place: matrix[place] for place in free}
    else:
        free = {(i, j) for i, j in free if i <= j and (role == "J" or {(i, i), (j, j)} <= free)}
        entries = {(i, j): (matrix[i, j] + matrix[j, i] * sign) / 2 for i, j in sorted(free)}
        if role == "R":
            entries = lifted(entries, [k for k in order if (k, k) in free], do, gain=2.0)
        entries |= {(j, i): entry * sign for (i, j), entry in entries.items() if i < j}
    return do["stack"]([entries.get(place, zero) for place in places]).reshape(*matrix.shape)


def factor_pattern(free: Tensor, most: int) -> Tensor:
    """Return which entries of L, with up to `most` columns for each group, keep L Lᵀ zero outside `free`.

    A group is a set of states among which every entry is free, and each column lies within one group.
    """
    allowed = (free & free.diagonal() & free.diagonal()[:, None]).tolist()
    states, groups = range(len(free)), list[list[int]]()
    for i, j in combinations_with_replacement(states, 2):
        if allowed[i][j] and not any(i in group and j in group for group in groups):
            groups.append(list({i, j}))
            for k in states:
                if k not in groups[-1] and all(allowed[k][member] for member in groups[-1]):
                    groups[-1].append(k)
    # The groups take turns, so that the first columns, in which a solver starts, hold them all.
    columns = [
        [k in group for k in states]
        for turn in range(min(most, len(free) + 2))
        for group in groups
        if turn < len(group) + 2
    ]
    return torch.tensor(columns or [[False] * len(free)]).mT


def _mask(given: Array, role: str, shape: tuple[int, int]) -> Tensor:
    if given is None:
        return torch.zeros(shape, dtype=torch.bool)
    mask = as_tensor(given, f"zeros[{role!r}]").cpu()
    mask = mask[:, None] if mask.ndim == 1 else mask
    if mask.shape != shape or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"zeros[{role!r}] must be a {shape} array that is True where {role} is zero and False elsewhere, "
            f"but has shape {tuple(mask.shape)} and the values {mask.unique().tolist()[:5]}."
        )
    return mask.bool() if role == "G" else mask.bool() | mask.bool().mT
