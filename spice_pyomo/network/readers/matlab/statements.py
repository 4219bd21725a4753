"""Parse a MATLAB file into its outputs and statements."""

import re

from spice_pyomo.network.readers.matlab.expressions import Node, expression
from spice_pyomo.network.readers.matlab.limits import MAX_NESTING, Refusal
from spice_pyomo.network.readers.matlab.scanner import NAME, Scanner

_BETWEEN = re.compile(r"[\s;,]+")
_ENDS = ("end", "endif", "endfunction")
_CLOSERS = ("", "else", "elseif", *_ENDS)
_UNSUPPORTED = ("for", "parfor", "while", "do", "switch", "try", "global", "persistent", "function")
_PATH = re.compile(rf"{NAME.pattern}(?:\.{NAME.pattern}){{0,{MAX_NESTING}}}+(?!\.\w)")
_TOKEN = re.compile(
    r"""(?<=[\w)\]}.'])'|'(?:[^'\n]|'')*+'|"[^"\n]*+"|[%#][^\n]*+|\.\.\.[^\n]*+\n?|[<>=~!]="""
    r"""|(?P<mark>[][(){}=;,\n'"]|\b(?:f?eval[a-z]*|assignin)(?=\s*\()|\Z)"""
)


def parse_file(text: str) -> tuple[list[str], list[Node]]:
    """The names that the file's function returns (none for a script), and its statements.

    The parts of a statement are, by kind: assign (target, value), command (a name node),
    if [(condition or None, statements), ...], return None, unparsed (the Refusal).
    """
    scanner = Scanner(text)
    is_function = _next_word(scanner) == "function"
    outputs = _header(scanner) if is_function else []
    body = _block(scanner)
    if is_function and _next_word(scanner) in _ENDS:
        scanner.match(NAME)
    _next_word(scanner)
    if scanner.peek():
        raise Refusal("this follows the end of the case, or belongs to no 'if'", scanner.at)
    return outputs, body


def _next_word(scanner: Scanner) -> str:
    """Move to the next statement and return its first word, or its first character."""
    while scanner.skip() | bool(scanner.match(_BETWEEN)):
        pass
    word = NAME.match(scanner.text, scanner.at)
    return word[0].lower() if word else scanner.peek()


def _header(scanner: Scanner) -> list[str]:
    scanner.match(NAME)
    target = expression(scanner)
    scanner.expect("=")
    scanner.skip()
    # MATLAB goes by the name of the file, so the name here may be anything, even "case-9".
    scanner.match(re.compile(r"[\w.\-]*(?:[ \t]*\([^)\n]*\))?"))
    _end_of_statement(scanner)
    return target_names(target)


def target_names(target: Node) -> list[str]:
    """The plain names in `x` or `[x, y]` on the left of an equals sign."""
    nodes = target.parts[0] if target.kind == "matrix" and len(target.parts) == 1 else [target]
    if any(node.kind != "name" or node.parts[1] for node in nodes):
        raise Refusal("the left of '=' must be a name or a list of names", target.at)
    return [node.parts[0] for node in nodes]


def _block(scanner: Scanner) -> list[Node]:
    body = []
    while (word := _next_word(scanner)) not in _CLOSERS:
        start = scanner.at
        if word in _UNSUPPORTED:
            raise Refusal(f"'{word}' is not supported", start)
        if word == "if":
            with scanner.nested():
                body.append(_conditional(scanner))
        elif word == "return":
            scanner.match(NAME)
            body.append(Node("return", start, None))
        else:
            body.append(_simple(scanner))
        _end_of_statement(scanner)
    return body


def _simple(scanner: Scanner) -> Node:
    start = scanner.at
    try:
        target = expression(scanner)
        source = expression(scanner) if scanner.accept("=") else None
        if source is None and target.kind != "name":
            raise Refusal("this is not an assignment; if it is a note, start it with %", start)
        _end_of_statement(scanner)
    except Refusal as refusal:
        if (found := assignment_at(scanner.text, start)) is None:
            raise
        scanner.at = found[1]
        return Node("unparsed", start, refusal)
    return Node("assign", start, (target, source)) if source else Node("command", start, target)


def assignment_at(text: str, start: int) -> tuple[list[str], int] | None:
    """The variable and fields that a statement changes, and its end, found without parsing it.

    None if it could change more: it is no single assignment, it runs text as code, or an open
    quote or bracket hides where it ends.
    """
    if not (path := _PATH.match(text, start)):
        return None
    depth, assigns = 0, False
    for token in _TOKEN.finditer(text, path.end()):
        mark = token["mark"]
        if mark in (";", ",", "\n", "") and not depth:
            return (path[0].split("."), token.start()) if assigns else None
        if mark in ("(", "[", "{"):
            depth += 1
        elif mark in (")", "]", "}") and depth:
            depth -= 1
        elif mark == "=" and not (depth or assigns):
            assigns = True
        elif mark not in (None, ";", ",", "\n"):
            break
    return None


def _conditional(scanner: Scanner) -> Node:
    start, word = scanner.at, "if"
    branches: list[tuple[Node | None, list[Node]]] = []
    while word not in _ENDS:
        if not word or (branches and branches[-1][0] is None):
            raise Refusal("this 'if' has no matching 'end'", start)
        scanner.match(NAME)
        condition = None if word == "else" else expression(scanner)
        branches.append((condition, _block(scanner)))
        word = _next_word(scanner)
    scanner.match(NAME)
    return Node("if", start, branches)


def _end_of_statement(scanner: Scanner) -> None:
    scanner.skip()
    if scanner.peek() not in ("", "\n", ";", ","):
        raise scanner.unexpected("the end of the statement")
