"""A cursor over MATLAB text that knows about blanks, comments and nesting."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from spice_pyomo.network.readers.matlab.limits import MAX_NESTING, MAX_TERMS, Refusal

NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")

_BLANK = re.compile(r"(?:[^\S\n]++|\.\.\.[^\n]*+\n?(?:[^\S\n]*+[%#][^\n]*+\n)*+|[%#][^\n]*+)*+")
_BLOCK_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)


class Scanner:
    """`at` is the offset of the next character in `text`."""

    def __init__(self, text: str) -> None:
        self.text = _mask_block_comments(text)
        self.at = 0
        self._depth = 0
        self._terms = 0

    def skip(self) -> bool:
        """Pass blanks, continuations and a comment, but no line end. True if there were any."""
        return bool(self.match(_BLANK))

    def peek(self) -> str:
        """The next character, or "" past the end."""
        return self.text[self.at : self.at + 1]

    def match(self, pattern: re.Pattern[str]) -> str:
        """Consume and return what `pattern` matches right here, or return ""."""
        found = pattern.match(self.text, self.at)
        if found is None:
            return ""
        self.at = found.end()
        return found.group()

    def accept(self, symbol: str) -> bool:
        """Consume `symbol` if it is next after any blanks."""
        self.skip()
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected(repr(symbol))

    def unexpected(self, wanted: str) -> Refusal:
        found = {"": "the end of the file", "\n": "the end of the line"}.get(self.peek())
        return Refusal(f"expected {wanted} but found {found or repr(self.peek())}", self.at)

    def count_term(self) -> None:
        self._terms += 1
        if self._terms > MAX_TERMS:
            raise Refusal(f"the formulas hold more than the limit of {MAX_TERMS:,} terms", self.at)

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self._depth >= MAX_NESTING:
            raise Refusal(f"the nesting is deeper than the limit of {MAX_NESTING}", self.at)
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1


def _mask_block_comments(text: str) -> str:
    """Turn each %{ ... %} into line comments, leaving every offset and line number as it was."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces, done, depth, opened = [], 0, 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            opened = opened if depth else mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                pieces += [text[done:opened], re.sub(r"[^\n]", "%", text[opened : mark.end()])]
                done = mark.end()
    if depth:
        raise Refusal("this block comment is never closed with %}", opened)
    return "".join([*pieces, text[done:]])
