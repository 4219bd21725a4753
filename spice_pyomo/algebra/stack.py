"""Several compiled models as one, so that an edit of one part leaves the others compiled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spice_pyomo.algebra.functions import Functions
from spice_pyomo.algebra.scales import Scaled
from spice_pyomo.algebra.terms import ParametricTerms, Terms, join_parametric
from spice_pyomo.support import Array


class Stack:
    """`whole` has all the rows of the `parts`, and the sum of their objectives times the `weights`.
    A variable that several hold, with one size, is one symbol. `symbols` and `rows` have each
    part's places in the whole."""

    def __init__(self, parts: Sequence[Scaled], weights: Sequence[float]) -> None:
        self.parts, self.weights = parts, weights
        variables: dict[int, Any] = {id(None): None}
        for part in parts:
            variables.update(zip(map(id, part.symbols[1:]), part.symbols[1:], strict=True))
        number = dict(zip(variables, range(len(variables)), strict=True))
        self.symbols = [np.array([0, *(number[id(s)] for s in p.symbols[1:])]) for p in parts]
        ends = np.cumsum([0, *(len(part.constraints) for part in parts)])
        self.rows = [np.arange(*ends[i : i + 2]) for i in range(len(parts))]
        self.whole = self._whole([parts[0].symbols[0], *list(variables.values())[1:]], ends[-1])

    def per_symbol(self, values: Sequence[Array]) -> Array:
        """From each part's. Where they share a symbol, the first part's number counts."""
        whole = np.zeros(1 + max(symbols.max() for symbols in self.symbols))
        for symbols, own in zip(self.symbols[::-1], values[::-1], strict=True):
            whole[symbols] = own
        return whole

    def _whole(self, variables: list[Any], count: int) -> Scaled:
        parts, terms, sides, parameters = self.parts, [], dict[int, Any](), list[Any]()
        for part, weight, symbol, rows in zip(
            parts, self.weights, self.symbols, self.rows, strict=True
        ):
            t, row = part.terms.terms, np.r_[rows, count]
            coefficient = t.coefficient * np.where(t.row == len(rows), weight, 1.0)
            moved = Terms(row[t.row], symbol[t.first], symbol[t.second], coefficient)
            terms.append(ParametricTerms(moved, part.terms.factors + len(parameters)))
            parameters += part.parameters
            sides |= {int(rows[i]): pair for i, pair in part.sides.items()}
        places = list(zip(parts, self.symbols, self.rows, strict=True))
        return replace(
            parts[0],
            terms=join_parametric(terms),
            symbols=variables,
            parameters=parameters,
            constraints=[constraint for part in parts for constraint in part.constraints],
            equality=np.concatenate([part.equality for part in parts]),
            sides=sides,
            defines=np.concatenate([symbol[part.defines] for part, symbol, _ in places]),
            row_function=np.full(count, -1),
            symbol_function=np.zeros(len(variables), dtype=int),
            functions=_functions([(part.functions, *where) for part, *where in places]),
            symbol_size=self.per_symbol([part.symbol_size for part in parts]),
            row_size=np.concatenate([part.row_size for part in parts]),
        )


def _functions(parts: list[tuple[Any, ...]]) -> Functions:
    """From each part's, with the places of its symbols and its rows."""
    return Functions(
        groups=[
            replace(g, rows=row[g.rows], targets=symbol[g.targets], arguments=symbol[g.arguments])
            for own, symbol, row in parts
            for g in own.groups
        ],
        roots=np.hstack([symbol[own.roots] for own, symbol, _ in parts]),
        root_owners=[owner for own, *_ in parts for owner in own.root_owners],
        quadratic_rows=np.concatenate([row[own.quadratic_rows] for own, _, row in parts]),
        quadratic_targets=np.concatenate([at[own.quadratic_targets] for own, at, _ in parts]),
    )
