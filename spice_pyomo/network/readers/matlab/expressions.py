"""Parse MATLAB expressions into trees."""

import re
from typing import Any, NamedTuple

import numpy as np

from spice_pyomo.network.readers.matlab.blocks import number_block, number_row, text_block
from spice_pyomo.network.readers.matlab.limits import MAX_NESTING, Refusal
from spice_pyomo.network.readers.matlab.scanner import NAME, Scanner

_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {symbol: level for level, row in enumerate(_LEVELS) for symbol in row.split()}
_BINARY = re.compile(r"\|\|?|&&?|[<>=~!]=|[<>:+\-]|\.?[*/]")
_UNARY = re.compile(r"[-+~!]")
_POWER = re.compile(r"\.?\^")
_TRANSPOSE = re.compile(r"\.?'")
_FIELD = re.compile(rf"\.{NAME.pattern}")
_NUMBER = re.compile(r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?", re.ASCII)
_TEXT = re.compile(r"""'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\"""")


class Node(NamedTuple):
    """What `parts` holds depends on `kind`.

    constant: a value            name: (name, steps), each step a field name or a list of arguments
    unary: (symbol, operand)     chain: (first, [(symbol, operand), ...]), applied left to right
    range: two or three bounds   matrix, cell: rows of elements
    colon: None                  transpose: an operand
    """

    kind: str
    at: int
    parts: Any


def expression(scanner: Scanner, listed: bool = False, lowest: int = 0) -> Node:
    """`listed` is true directly inside [ ] or { }, where a blank can separate two elements."""
    first = _unary(scanner, listed)
    rest: list[tuple[str, Node]] = []
    while symbol := _operator(scanner, listed, lowest):
        operand = expression(scanner, listed, _PRECEDENCE[symbol] + 1)
        if symbol != ":":
            rest.append((symbol, operand))
            continue
        bounds = [_chain(first, rest), operand]
        while _operator(scanner, listed, _PRECEDENCE[":"]):
            bounds.append(expression(scanner, listed, _PRECEDENCE[":"] + 1))
        if len(bounds) > 3:
            raise Refusal("a range is start:stop or start:step:stop", first.at)
        first, rest = Node("range", first.at, bounds), []
    return _chain(first, rest)


def _chain(first: Node, rest: list[tuple[str, Node]]) -> Node:
    return Node("chain", first.at, (first, rest)) if rest else first


def _operator(scanner: Scanner, listed: bool, lowest: int) -> str:
    start = scanner.at
    spaced = scanner.skip()
    symbol = scanner.match(_BINARY)
    # [1 -2] has two elements; [1 - 2] and [1-2] have one.
    is_sign = listed and spaced and symbol in ("+", "-") and not scanner.skip()
    if symbol and not is_sign and _PRECEDENCE[symbol] >= lowest:
        return symbol
    scanner.at = start
    return ""


def _unary(scanner: Scanner, listed: bool, exponent: bool = False) -> Node:
    scanner.skip()
    start = scanner.at
    if symbol := scanner.match(_UNARY):
        with scanner.nested():
            return Node("unary", start, (symbol, _unary(scanner, listed, exponent)))
    first = _primary(scanner, listed)
    if exponent:  # powers group from the left: 2^3^2 is 64
        return first
    if scanner.match(_TRANSPOSE):
        first = Node("transpose", start, first)
    rest: list[tuple[str, Node]] = []
    while True:
        end = scanner.at
        scanner.skip()
        if not (symbol := scanner.match(_POWER)):
            scanner.at = end
            return _chain(first, rest)
        rest.append((symbol, _unary(scanner, listed, exponent=True)))


def _primary(scanner: Scanner, listed: bool) -> Node:
    start = scanner.at
    scanner.count_term()
    if number := scanner.match(_NUMBER):
        return Node("constant", start, np.array([[float(number.lower().replace("d", "e"))]]))
    if text := scanner.match(_TEXT):
        return Node("constant", start, text[1:-1].replace(text[0] * 2, text[0]))
    if name := scanner.match(NAME):
        return Node("name", start, (name, _steps(scanner, listed)))
    opening = scanner.peek()
    if opening in ("'", '"'):
        raise Refusal("the quote is not closed on this line", start)
    if opening not in ("(", "[", "{"):
        raise scanner.unexpected("a value")
    scanner.at += 1
    with scanner.nested():
        if opening == "(":
            inner = expression(scanner)
            scanner.expect(")")
            return inner
        block = number_block(scanner) if opening == "[" else text_block(scanner)
        if block is not None:
            return Node("constant", start, block)
        if opening == "[":
            return Node("matrix", start, _rows(scanner, "]"))
        return Node("cell", start, _rows(scanner, "}"))


def _steps(scanner: Scanner, listed: bool) -> list[str | list[Node]]:
    steps: list[str | list[Node]] = []
    while len(steps) <= MAX_NESTING:
        if not listed:
            scanner.skip()
        if field := scanner.match(_FIELD):
            steps.append(field[1:])
        elif scanner.peek() == "(":
            scanner.at += 1
            with scanner.nested():
                steps.append(_arguments(scanner))
        else:
            return steps
    raise Refusal(f"the nesting is deeper than the limit of {MAX_NESTING}", scanner.at)


def _arguments(scanner: Scanner) -> list[Node]:
    arguments: list[Node] = []
    while not scanner.accept(")"):
        if arguments and not scanner.accept(","):
            raise scanner.unexpected("',' or ')'")
        colon = scanner.accept(":")
        arguments.append(Node("colon", scanner.at, None) if colon else expression(scanner))
    return arguments


def _rows(scanner: Scanner, closing: str) -> list[list[Node]]:
    opened = scanner.at - 1
    rows: list[list[Node]] = [[]]
    separated = True
    while True:
        separated |= scanner.skip()
        start, symbol = scanner.at, scanner.peek()
        if symbol in ("", "="):
            raise Refusal(f"this bracket has no closing {closing}; is the file cut short?", opened)
        if symbol in (closing, ";", "\n"):
            scanner.at += 1
            if symbol == closing:
                return [row for row in rows if row]
            rows.append([])
            separated = True
        elif not separated:
            raise scanner.unexpected(f"a blank, a comma or {closing}")
        elif closing == "]" and not rows[-1] and (numbers := number_row(scanner)) is not None:
            rows[-1].append(Node("constant", start, numbers))
        else:
            rows[-1].append(expression(scanner, listed=True))
            separated = scanner.skip() | scanner.accept(",")
