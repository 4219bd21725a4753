"""Evaluate a parsed case file.

Values are 2-D arrays, strings, lists (cell arrays) and dicts (structs). No value is changed in
place, which gives MATLAB's assignment by value. An assignment that fails leaves its `Refusal` as
the value, which is raised when something uses it.
"""

from typing import Any

import numpy as np

from spice_pyomo.errors import InputError
from spice_pyomo.network.readers.matlab import indexing, operations
from spice_pyomo.network.readers.matlab.expressions import Node
from spice_pyomo.network.readers.matlab.library import INDEX_FUNCTIONS, call
from spice_pyomo.network.readers.matlab.limits import MAX_COMPUTED, MAX_UNREAD, Refusal
from spice_pyomo.network.readers.matlab.operations import numeric, scalar
from spice_pyomo.network.readers.matlab.statements import assignment_at, parse_file, target_names


def run_file(text: str, source: str) -> dict[str, Any]:
    """The variables that a function file returns, or all those of a script.

    What could not be read is an `InputError`, for the caller to raise if it needs the value.
    """
    workspace = _Workspace(text)
    try:
        outputs, body = parse_file(text)
        with np.errstate(all="ignore"):
            workspace.run(body)
        variables = {k: v for k, v in workspace.variables.items() if k in outputs or not outputs}
        if not isinstance(variables.get("mpc"), dict):  # then any variable may be the case
            for name, value in variables.items():
                if isinstance(value, Refusal) and name not in ("areas", "gencost"):
                    raise value
    except Refusal as refusal:
        raise _explained(refusal, workspace, source) from None
    errors = {fault: _explained(fault, workspace, source) for fault in workspace.unread}

    def exposed(value: Any, depth: int) -> Any:
        if isinstance(value, dict) and depth:
            return {name: exposed(part, depth - 1) for name, part in value.items()}
        return errors[value] if isinstance(value, Refusal) else value

    return {name: exposed(value, 1) for name, value in variables.items()}


def _explained(refusal: Refusal, workspace: "_Workspace", source: str) -> InputError:
    text = workspace.text
    at = workspace.at if refusal.at is None else refusal.at
    start, line = text.rfind("\n", 0, at) + 1, text.count("\n", 0, at) + 1
    excerpt = " ".join(text[max(start, at - 60) : at + 60].partition("\n")[0].split())
    excerpt = "".join(letter if letter.isprintable() else "?" for letter in excerpt)
    return InputError(
        f"{source}, line {line}: {refusal}.\n    {excerpt}\n"
        "Correct the line or, if MATLAB runs the file, have MATPOWER's savecase write it out "
        "as plain numbers."
    )


class _Workspace:
    def __init__(self, text: str) -> None:
        self.text = text
        self.variables: dict[str, Any] = {}
        self.unread: list[Refusal] = []  # of each assignment that failed
        self.at = 0  # the statement that is running
        self._ends: list[int] = []
        self._computed = 0

    def run(self, body: list[Node]) -> bool:
        """Run statements. False once a `return` is reached."""
        for kind, self.at, parts in body:
            if kind == "assign":
                try:
                    self._assign(*parts)
                except Refusal as refusal:
                    self._defer(refusal)
            elif kind == "unparsed":
                self._defer(parts)
            elif kind == "command":
                self._command(*parts.parts)
            elif kind == "return" or not self.run(self._chosen(parts)):
                return False
        return True

    def _defer(self, refusal: Refusal) -> None:
        """Put `refusal` in the place of all that the running statement could have changed."""
        refusal.at = self.at if refusal.at is None else refusal.at
        self.unread.append(refusal)
        found = assignment_at(self.text, self.at)
        if found is None or self._computed > MAX_COMPUTED or len(self.unread) > MAX_UNREAD:
            raise refusal
        name, *fields = found[0]
        try:
            self.variables[name] = self._updated(self.variables.get(name), fields, refusal)
        except Refusal:  # the path leads through something that is no struct
            self.variables[name] = refusal

    def _chosen(self, branches: list[tuple[Node | None, list[Node]]]) -> list[Node]:
        for condition, body in branches:
            if condition is None:
                return body
            truth = numeric(self._value(condition))
            if np.isnan(truth).any():
                raise Refusal("the condition is NaN", condition.at)
            if truth.size and truth.all():
                return body
        return []

    def _command(self, name: str, steps: list[Any]) -> None:
        if name.lower() != "define_constants" or any(steps):
            raise Refusal(f"'{name}' is not an assignment, and commands are not supported")
        for constants in INDEX_FUNCTIONS.values():
            self.variables |= constants

    def _assign(self, target: Node, source: Node) -> None:
        if source.kind == "name" and not any(source.parts[1]):
            function = source.parts[0]
            if function.lower() in INDEX_FUNCTIONS and function not in self.variables:
                names, values = target_names(target), INDEX_FUNCTIONS[function.lower()].values()
                if len(names) > len(values):
                    raise Refusal(f"{function} returns only {len(values)} values")
                self.variables.update(zip(names, values, strict=False))
                return
        if target.kind != "name":
            raise Refusal("the left of '=' must be a variable, a field or part of a matrix")
        name, steps = target.parts
        value = None if source.kind == "matrix" and not source.parts else self._value(source)
        self.variables[name] = self._updated(self.variables.get(name), steps, value)

    def _updated(self, old: Any, steps: list[Any], value: Any) -> Any:
        """`old` with `value` put at the end of `steps`. A value of None is a literal []."""
        if not steps:
            return np.empty((0, 0)) if value is None else value
        if isinstance(old, Refusal):
            return old
        step, rest = steps[0], steps[1:]
        if isinstance(step, str):
            if old is None or (isinstance(old, np.ndarray) and not old.size):
                old = {}
            if not isinstance(old, dict):
                raise Refusal(f"only a struct can have the field '{step}'")
            return self._counted(old | {step: self._updated(old.get(step), rest, value)})
        if rest or not isinstance(old, np.ndarray):
            raise Refusal("subscripts can only change a matrix of numbers that is set above")
        subscripts = self._subscripts(old, step)
        if value is None:
            return self._counted(indexing.delete(old, subscripts))
        return self._counted(indexing.assign(old, subscripts, numeric(value)))

    def _value(self, node: Node) -> Any:
        try:
            return self._evaluate(node.kind, node.parts)
        except Refusal as refusal:
            refusal.at = node.at if refusal.at is None else refusal.at
            raise

    def _evaluate(self, kind: str, parts: Any) -> Any:
        match kind:
            case "constant":
                return parts
            case "name":
                return self._lookup(*parts)
            case "unary":
                return self._counted(operations.unary(parts[0], self._value(parts[1])))
            case "transpose":
                value = self._value(parts)
                return value if isinstance(value, list) else numeric(value).T
            case "chain":
                return self._chain(*parts)
            case "range":
                return self._counted(operations.make_range([self._value(n) for n in parts]))
            case "matrix":
                rows = [(row[0].at, [self._value(node) for node in row]) for row in parts]
                return self._counted(operations.concatenate(rows))
            case "cell":
                return [self._value(node) for row in parts for node in row]
        raise Refusal("a lone ':' can only be a subscript")

    def _chain(self, first: Node, rest: list[tuple[str, Node]]) -> Any:
        value = self._value(first)
        for symbol, operand in rest:
            if symbol in ("&&", "||"):
                truth = bool(scalar(value))
                if truth == (symbol == "&&"):
                    truth = bool(scalar(self._value(operand)))
                value = np.array([[truth]])
            else:
                value = self._counted(operations.binary(symbol, value, self._value(operand)))
        return value

    def _lookup(self, name: str, steps: list[Any]) -> Any:
        if name in self.variables:
            value = self.variables[name]
        elif name.lower() == "end" and self._ends:
            value = np.array([[float(self._ends[-1])]])
        else:
            called = bool(steps) and isinstance(steps[0], list)
            arguments = [self._value(node) for node in steps[0]] if called else []
            value, steps = self._counted(call(name, arguments)), steps[called:]
        for step in steps:
            if isinstance(value, Refusal):
                break
            if not isinstance(step, str):
                subscripts = self._subscripts(numeric(value), step)
                value = self._counted(indexing.select(value, subscripts))
            elif isinstance(value, dict) and step in value:
                value = value[step]
            else:
                raise Refusal(f"{name} has no field '{step}' at this point")
        if isinstance(value, Refusal):
            raise value
        return value

    def _subscripts(self, matrix: Any, nodes: list[Node]) -> list[Any]:
        subscripts = []
        for node, extent in zip(nodes, indexing.extents(matrix, len(nodes)), strict=True):
            self._ends.append(extent)
            subscripts.append(None if node.kind == "colon" else self._value(node))
            self._ends.pop()
        return subscripts

    def _counted(self, value: Any) -> Any:
        self._computed += value.size if isinstance(value, np.ndarray) else len(value)
        if self._computed > MAX_COMPUTED:
            raise Refusal(f"the file computes more than the limit of {MAX_COMPUTED:,} numbers")
        return value
