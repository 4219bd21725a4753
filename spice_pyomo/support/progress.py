"""Progress of long work, sent to whoever listens. The library itself prints nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, int, int | None], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_reader: ContextVar[Callable[[str], None] | None] = ContextVar("reader", default=None)


def report(task: str, done: int = 0, total: int | None = None) -> None:
    if listener := _listener.get():
        listener(task, done, total)


def announce(text: str) -> None:
    """Tell of a change of course that is worth knowing before the work ends."""
    if reader := _reader.get():
        reader(text)


@contextmanager
def listening(
    listener: Listener | None, reader: Callable[[str], None] | None = None
) -> Iterator[None]:
    tokens = _listener.set(listener), _reader.set(reader)
    try:
        yield
    finally:
        _listener.reset(tokens[0])
        _reader.reset(tokens[1])
