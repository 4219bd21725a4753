"""The container of a saved expansion: an .npz file of numeric arrays and one JSON header."""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.support import Array, require_memory
from spice_pyomo.support.files import atomic_write

FORMAT, VERSION = "spice-pyomo expansion", 4

_HEADER_BYTES = 32_000_000
# Arrays of unknown shape may together unpack to this much, or to this many times the file's size.
_ALLOWED_BYTES, _ALLOWED_RATIO = 256_000_000, 50
_NPY_PREAMBLE = 4096
# What zipfile, zlib, NumPy, json and our own constructors raise on bytes that make no sense.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, TokenError),
    *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
)


class _Refusal(InputError):
    """A finished message, not to be reported as damage."""


def write_archive(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Array]
) -> None:
    whole = {"format": FORMAT, "version": VERSION, **header, "arrays": list(arrays)}
    text = json.dumps(whole, default=_json_value).encode()
    members: dict[str, Any] = {"header": np.frombuffer(text, np.uint8), **arrays}
    with atomic_write(path) as stream:
        np.savez_compressed(stream, **members)


def _json_value(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise InputError(
        f"Cannot save {value!r:.60}. Keep only numbers, text, lists and dicts in `options`."
    )


@contextmanager
def open_archive(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Yield the open file. A failure in the block is reported as damage to it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a saved expansion, not a {type(path).__name__}.")
    file = os.path.expanduser(path)
    if not os.path.isfile(file):
        raise InputError(f"There is no file {path}. Name the .npz file of a saved expansion.")
    if not os.access(file, os.R_OK):
        raise InputError(f"Cannot read {path}: permission denied. Change its permissions.")
    try:
        with open(file, "rb") as stream:
            if not b"PK".startswith(stream.read(2)):
                raise _not_an_expansion(path)
            with zipfile.ZipFile(stream) as members:
                yield Archive(members, os.fspath(path), os.path.getsize(file))
    except _Refusal as error:
        raise InputError(str(error)) from None
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(
            f"{path} is damaged or incomplete ({cause or 'it ends early':.200}). "
            "Copy it again, or repeat the run that made it."
        ) from None


def _not_an_expansion(path: str | os.PathLike[str]) -> _Refusal:
    return _Refusal(
        f"{path} is not a saved expansion. Name a file that Expansion.save or --out wrote."
    )


class Archive:
    """Reads arrays, and checks each one's size before unpacking it."""

    def __init__(self, members: zipfile.ZipFile, path: str, size: int) -> None:
        self._members, self._path = members, path
        self._allowance = max(_ALLOWED_BYTES, _ALLOWED_RATIO * size)
        if "header.npy" not in members.namelist():
            raise _not_an_expansion(path)
        text = self._unpack("header", _HEADER_BYTES).tobytes()
        header = json.loads(text) if text.startswith(b"{") else {}
        if header.get("format") != FORMAT:
            raise _not_an_expansion(path)
        if header["version"] > VERSION:
            raise _Refusal(
                f"{path} has format version {header['version']}, and this release reads up to "
                f"version {VERSION}. Upgrade spice-pyomo."
            )
        self.header: dict[str, Any] = header

    def group(self, prefix: str) -> dict[str, Array]:
        """The arrays whose names start with `prefix`, by the rest of their names."""
        arrays = {}
        for name in self.header["arrays"]:
            if name.startswith(prefix):
                array = arrays[name.removeprefix(prefix)] = self._unpack(name, self._allowance)
                self._allowance -= array.nbytes
        return arrays

    def shaped(self, name: str, shape: tuple[int, ...], kind: type) -> Array:
        """An array whose shape the rest of the file fixes, however well it compresses."""
        array = self._unpack(name, 8 * math.prod(shape) + _NPY_PREAMBLE)
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, not {shape}")
        return array.astype(kind, casting="same_kind", copy=False)

    def _unpack(self, name: str, most: int) -> Array:
        if f"{name}.npy" not in self._members.namelist():
            raise KeyError(name)
        info = self._members.getinfo(f"{name}.npy")
        if info.file_size > most:
            raise _Refusal(
                f"{self._path} is damaged or is not a saved expansion: {name} would unpack to "
                f"{info.file_size:,} bytes, where {most:,} is the limit. Use the original file."
            )
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by a method other than deflate")
        try:
            require_memory(2.0 * info.file_size, f"Loading {self._path}", "Use a larger machine.")
        except InputError as error:
            raise _Refusal(str(error)) from None
        with self._members.open(info) as member:
            return _parse(name, member.read(info.file_size))  # the last byte checks the CRC


def _parse(name: str, data: bytes) -> Array:
    """Unlike np.load, this allocates nothing on the word of the array's own header."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biufc":
        raise ValueError(f"{name} holds something other than numbers")
    flat = np.frombuffer(data, dtype, offset=stream.tell()).copy()
    return flat.reshape(shape, order="F" if by_column else "C")
