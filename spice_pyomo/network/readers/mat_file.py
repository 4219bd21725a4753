"""Read the variables of a MAT-file of level 5, which MATLAB's -v6 and -v7 write.

`scipy.io.loadmat` can crash the interpreter on a damaged file and unpacks without limit. A case
needs only numbers, text, cells and structs, which take little code to read safely.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network.readers.matlab.limits import MAX_MATRIX, MAX_NESTING
from spice_pyomo.support.text import MAX_FILE_BYTES, read_bytes

# Element types
_DTYPES = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
_MATRIX, _COMPRESSED, _UTF16, _UTF32 = 14, 15, 17, 18
# Array classes
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC = 1, 2, 4, 5, range(6, 16)
_COMPLEX_FLAG = 0x800

_Element = tuple[int, memoryview]


def read_mat(file: Path, what: str = "case file", variable: str = "mpc") -> dict[str, Any]:
    """The variables in `file`: arrays, strings, lists for cells and dicts for structs.

    What is not read is an `InputError`, for the caller to raise if it needs the value.
    `what` and `variable` name the file and its contents in messages.
    """
    data = read_bytes(file, what)
    remedy = f"Save it again with save(file, '-v7', '{variable}'), or as a .m file."
    if data.startswith(b"MATLAB 7.3") or data[512:516] == b"\x89HDF":
        raise InputError(f"The {what} {file} is in MATLAB's HDF5 format, -v7.3. {remedy}")
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    if order is None:
        raise InputError(f"The {what} {file} is no MAT-file of version 6 or 7. {remedy}")
    reader = _Reader(order)
    try:
        return dict(map(reader.variable, reader.elements(memoryview(data)[128:])))
    except (ValueError, LookupError, struct.error, zlib.error) as error:
        reason = f"is {error}" if isinstance(error, InputError) else "is damaged or cut short"
        raise InputError(f"The {what} {file} {reason}. {remedy}") from None


def _unread() -> InputError:
    return InputError("A table of the case is sparse or an array of structs. Save a full matrix.")


class _Reader:
    def __init__(self, order: str) -> None:
        self.order = order
        self.room = MAX_FILE_BYTES

    def elements(self, data: memoryview) -> Iterator[_Element]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # up to four bytes share a word with their size
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start = at + 8
                at = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if kind == 0 or start + size > min(at, len(data)):
                raise ValueError
            yield kind, data[start : start + size]

    def variable(self, element: _Element) -> tuple[str, Any]:
        if element[0] == _COMPRESSED:
            stream = zlib.decompressobj()
            data = stream.decompress(element[1], self.room + 1)
            self.room -= len(data)
            if self.room < 0:
                raise InputError(f"over the limit of {MAX_FILE_BYTES / 1e6:g} MB when unpacked")
            if not stream.eof:
                raise ValueError
            [element] = self.elements(memoryview(data))
        return self._array(element, 0)

    def _array(self, element: _Element, depth: int) -> tuple[str, Any]:
        if element[0] != _MATRIX:
            raise ValueError
        if depth > MAX_NESTING:
            raise InputError(f"nested deeper than the limit of {MAX_NESTING}")
        if not element[1]:
            return "", np.empty((0, 0))
        head, *parts = self.elements(element[1])
        flags = int(self._numbers(head, "iu")[0])
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
            return "", None  # an object or a function handle
        shape = self._numbers(parts[0], "iu").tolist()
        name, parts = bytes(parts[1][1]).decode("latin-1"), parts[2:]
        if not 2 <= len(shape) <= 32 or min(shape) < 0:
            raise ValueError
        if 0 in shape:
            return name, "" if kind == _CHAR else np.empty((0, 0))
        if kind == _CELL:
            return name, [self._array(part, depth + 1)[1] for part in parts]
        if kind == _STRUCT:
            return name, self._struct(parts, depth) if math.prod(shape) == 1 else _unread()
        if kind == _CHAR:
            text, rows = self._text(parts[0]), shape[0]
            lines = [text[row::rows].rstrip() for row in range(min(rows, len(text)))]
            return name, text if rows == 1 else lines
        if kind == _SPARSE:
            return name, _unread()
        if math.prod(shape) > MAX_MATRIX:
            raise InputError(f"over the limit of {MAX_MATRIX:,} numbers in one matrix")
        values = self._numbers(parts[0])
        if flags & _COMPLEX_FLAG:
            values = values.astype(complex)
            values.imag = self._numbers(parts[1])
        return name, values.reshape(shape, order="F")

    def _struct(self, parts: list[_Element], depth: int) -> dict[str, Any]:
        width, packed = int(self._numbers(parts[0], "iu")[0]), bytes(parts[1][1])
        names = [packed[at : at + width] for at in range(0, len(packed), max(width, 1))]
        return {
            name.partition(b"\0")[0].decode("latin-1"): self._array(part, depth + 1)[1]
            for name, part in zip(names, parts[2:], strict=True)
        }

    def _numbers(self, element: _Element, kinds: str = "iuf") -> Any:
        dtype = np.dtype(self.order + _DTYPES[element[0]])
        if dtype.kind not in kinds:
            raise ValueError
        return np.frombuffer(element[1], dtype)

    def _text(self, element: _Element) -> str:
        end = "le" if self.order == "<" else "be"
        wide = {4: f"utf-16-{end}", _UTF16: f"utf-16-{end}", _UTF32: f"utf-32-{end}"}
        return bytes(element[1]).decode(wide.get(element[0], "utf-8"), errors="replace")
