"""Making a symmetric matrix positive semidefinite, by arithmetic that the compiled loops can do as well."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchph.model.operations import Operations


def lifted(entries: Mapping[tuple[int, int], Any], order: Sequence[int], do: Operations, gain: float) -> dict:
    """Return the entries with their diagonal raised until the matrix is semidefinite. One that is stays.

    This is a modified Cholesky factorisation. It eliminates the rows in the given order, and raises each
    pivot to at least θ²/β, where θ is the largest other entry in its row and β the largest that is left in
    the matrix. No pivot of a semidefinite matrix is below that.

    Args:
        entries: Those on and above the diagonal, by (row, column). One that is left out is zero.
        order: The rows that have entries, best with the largest diagonal first.
        do: The arithmetic of the entries.
        gain: The pivot is raised by so many times its shortfall. With 1, a negative loss becomes zero.
            With 2 it is mirrored, and keeps a gradient by which training can bring it back.
    """
    result, left = dict(entries), dict(entries)
    for k in order:
        row = {i + j - k: entry for (i, j), entry in left.items() if (i == k) != (j == k)}
        pivot = left.get((k, k), 0.0)
        least = 0.0
        if row:
            largest = _largest(left.values(), do)
            least = _largest(row.values(), do) ** 2 / do["select"](largest, largest, 1.0)
        left = {place: entry for place, entry in left.items() if k not in place}
        shortfall = least - pivot
        lift = do["select"](shortfall, shortfall * gain, 0.0)
        result[k, k], pivot = result.get((k, k), 0.0) + lift, pivot + lift
        for i in row:
            share = row[i] / do["select"](pivot, pivot, 1.0)
            for j in (j for j in row if j >= i):
                left[i, j] = left.get((i, j), 0.0) - share * row[j]
    return result


def _largest(entries: Any, do: Operations) -> Any:
    largest, *rest = map(do["abs"], entries)
    for entry in rest:
        largest = do["maximum"](largest, entry)
    return largest
