"""How much memory a MATLAB file would take, found without loading it.

`scipy.io.whosmat` lists only the shapes at the top, which say nothing of what a struct or a cell holds.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17
# What Python spends on each array in a struct or a cell, however small.
_ARRAY_BYTES = 256
# SciPy reads nested arrays by a recursion that nothing stops.
_DEEPEST = 100


def matlab_size(data: bytes, limit: int) -> int:
    """Return the bytes of all arrays, at 8 for a number. Counting and unpacking stop once past `limit`."""
    if 0 in data[:4]:
        from scipy.io import whosmat

        # The oldest format has only plain matrices.
        return sum(8 * math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data)))
    order, view = "<" if data[126:128] == b"IM" else ">", memoryview(data)
    size, unpacked, start = 0, 0, 128
    while start < len(data) and max(size, unpacked) <= limit:
        kind, length = struct.unpack_from(order + "II", data, start)
        variable, start = view[start : start + 8 + length], start + 8 + length
        if kind == _COMPRESSED:
            variable = memoryview(zlib.decompressobj().decompress(variable[8:], limit + 1 - unpacked))
        if (unpacked := unpacked + len(variable)) > limit:
            break
        for claim in _Elements(variable, order).claims():
            if (size := size + claim) > limit:
                break
    return max(size, unpacked)


class _Elements:
    """The tagged elements of one variable, in the order of the file."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order, self.at = data, order, 0

    def claims(self) -> Iterator[int]:
        """Yield the bytes that each array asks for, at any depth."""
        ends: list[int] = []
        while self.at + 8 <= len(self.data):
            while ends and self.at >= ends[-1]:
                ends.pop()
            kind, length = struct.unpack_from(self.order + "II", self.data, self.at)
            if kind != _MATRIX:
                # Numbers were counted by their shape. This bounds the time that empty elements take.
                yield 8 if len(self._next()) else _ARRAY_BYTES
                continue
            self.at += 8
            ends.append(self.at + length)
            if len(ends) > _DEEPEST:
                raise ValueError(f"its structs or cells are nested more than {_DEEPEST} deep")
            yield self._array() if length else 8

    def _array(self) -> int:
        kind = self._integers()[0] & 0xFF
        if kind == _OPAQUE:
            return _ARRAY_BYTES
        count = abs(math.prod(self._integers()))
        self._next()
        if kind == _OBJECT:
            self._next()
        if kind in (_STRUCT, _OBJECT):
            name_length = max(1, self._integers()[0])
            count *= max(1, len(self._next()) // name_length)
        if kind == _SPARSE:
            return _ARRAY_BYTES
        return count * (_ARRAY_BYTES if kind in (_CELL, _STRUCT, _OBJECT) else 8)

    def _integers(self) -> tuple[int, ...]:
        # An array has at most 32 axes.
        content = self._next()[:128]
        return struct.unpack_from(f"{self.order}{len(content) // 4}i", content)

    def _next(self) -> memoryview:
        first, length = struct.unpack_from(self.order + "II", self.data, self.at)
        # Up to four bytes share the eight of their tag.
        start, length = (self.at + 4, first >> 16) if first >> 16 else (self.at + 8, length)
        if start + length > len(self.data):
            raise ValueError("it ends inside an array")
        self.at = start + 4 if first >> 16 else start + length + -length % 8
        return self.data[start : start + length]
