"""Write a file completely or not at all, and find a bad destination before the work starts."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from spice_pyomo.errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only if the block ends without an exception."""
    with _reporting_write_errors(path):
        target = _target(path)
        if _is_stream(target):
            with target.open("wb") as stream:
                yield stream
            return
        temporary = _temporary(target.parent)
        try:
            with temporary.open("xb") as stream:
                yield stream
            with temporary.open("rb+") as written:  # the caller may have closed the stream
                os.fsync(written.fileno())
            with suppress(OSError):
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` now if `atomic_write(path)` would fail later. Leaves nothing behind."""
    with _reporting_write_errors(path):
        target = _target(path)
        if not _is_stream(target):
            _probe(target.parent)


def prepare_directory(path: str | os.PathLike[str]) -> Path:
    """Create a directory and its parents if need be, and check that it takes new files."""
    with _reporting_write_errors(path):
        directory = Path(os.path.expanduser(path))
        if directory.exists() and not directory.is_dir():
            raise InputError(f"Cannot write into {path}: it is a file. Name a directory.")
        directory.mkdir(parents=True, exist_ok=True)
        _probe(directory)
    return directory


@contextmanager
def _reporting_write_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    if "\0" in os.fspath(path):
        raise InputError(f"Cannot write {path!r}: it holds a null character. Choose another name.")
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another destination."
        ) from error


def _target(path: str | os.PathLike[str]) -> Path:
    """The file to replace: for a symbolic link, the one that it points to."""
    given = Path(os.path.expanduser(path))
    if _is_stream(given):
        return given
    target = Path(os.path.realpath(given))
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a directory. Name a file in it.")
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {path}: there is no directory {target.parent}. Create it first."
        )
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another destination.")
    return target


def _is_stream(path: Path) -> bool:
    """A device or a pipe is written in place, since a rename would put a file in its stead."""
    return path.is_char_device() or path.is_fifo()


def _temporary(directory: Path) -> Path:
    return directory / f".spice-{os.urandom(8).hex()}.tmp"


def _probe(directory: Path) -> None:
    probe = _temporary(directory)
    probe.touch(exist_ok=False)
    probe.unlink()
