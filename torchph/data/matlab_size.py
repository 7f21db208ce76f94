"""How much memory a MATLAB file would take. `scipy.io.whosmat` says nothing of what a struct holds."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice

from scipy.io import whosmat

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17
# What Python spends on each array in a struct or a cell, however small.
_ARRAY_BYTES = 256
# SciPy reads nested arrays by a recursion that nothing stops.
_DEEPEST = 100


def matlab_sizes(data: bytes, limit: int) -> Iterator[int]:
    """Yield the bytes of each array, at 8 for a number. No variable is unpacked further than `limit`."""
    if 0 in data[:4]:
        # The oldest format has only plain matrices.
        yield from (8 * math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data)))
        return
    order, unpacked = "<" if data[126:128] == b"IM" else ">", 0
    for kind, content in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            content = memoryview(zlib.decompressobj().decompress(content, limit + 9 - unpacked))[8:]
        yield limit + 1 if (unpacked := unpacked + len(content)) > limit else 0
        yield from _claims(content, order, 1)


def _claims(array: memoryview, order: str, depth: int) -> Iterator[int]:
    """Yield the bytes that an array asks for, and then those of the arrays inside it."""
    if depth > _DEEPEST:
        raise ValueError(f"its structs or cells are nested more than {_DEEPEST} deep")
    # The first elements are the class, the shape, the name, and for a struct the names of its fields.
    head = [content for _, content in islice(_elements(array, order), 6)]
    words = [struct.unpack_from(f"{order}{min(len(own) // 4, 32)}i", own) for own in head]
    if head and (kind := words[0][0] & 0xFF) not in (_SPARSE, _OPAQUE):
        at = {_STRUCT: 3, _OBJECT: 4}.get(kind)
        fields = max(1, len(head[at + 1]) // max(1, words[at][0])) if at else 1
        yield abs(math.prod(words[1])) * fields * (_ARRAY_BYTES if at or kind == _CELL else 8)
    for kind, content in _elements(array, order):
        # Numbers were counted by their shape. This bounds the time that empty elements take.
        yield 8 if content else _ARRAY_BYTES
        if kind == _MATRIX:
            yield from _claims(content, order, depth + 1)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, length = struct.unpack_from(order + "II", data, at)
        # Up to four bytes share the eight of their tag.
        start, length = (at + 4, kind >> 16) if kind >> 16 else (at + 8, length)
        if start + length > len(data):
            raise ValueError("it ends inside an array")
        yield kind & 0xFFFF, data[start : start + length]
        at = start + length + (0 if kind == _COMPRESSED else -(start + length - at) % 8)
