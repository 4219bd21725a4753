"""A compiled model in units in which every symbol and every row is of size one.

Solvers have absolute tolerances. Working in these units makes them relative, so that no result
depends on the units that the model happens to be written in.
"""

from dataclasses import dataclass, fields

import numpy as np

from spice_pyomo.algebra.compiled import Compiled
from spice_pyomo.algebra.terms import ParametricTerms, Terms, join
from spice_pyomo.support import Array

_PASSES = 8
# A size from the equations is an upper bound, which terms that cancel can make this much too large.
CANCELLING = 1e3


@dataclass(frozen=True, eq=False)
class Scaled(Compiled):
    """A symbol here is the model's variable over its `symbol_size`, and likewise a row."""

    symbol_size: Array
    row_size: Array

    def values(self) -> Array:
        return super().values() / self.symbol_size

    def symbol_bounds(self) -> tuple[Array, Array]:
        lower, upper = super().symbol_bounds()
        return lower / self.symbol_size, upper / self.symbol_size

    def load(self, values: Array) -> None:
        super().load(values * self.symbol_size)


def scaled(compiled: Compiled, known: dict[int, float]) -> Scaled:
    """`known` has sizes by the `id` of variables. The others follow from the equations."""
    count = len(compiled.constraints)
    size = np.array([known.get(id(symbol), np.inf) for symbol in compiled.symbols])
    size[: 1 + compiled.inputs] = 1.0
    terms = compiled.bind()
    terms = terms.select((terms.row < count) & (terms.coefficient != 0))
    if (sought := np.isinf(size)).any():
        size = _inferred(compiled, terms, size)
    # Powers of two scale without rounding, which would decide a tie in a condition, or make a
    # whole exponent fractional.
    for calls in compiled.functions.groups:
        own = calls.arguments[sought[calls.arguments]]
        size[own] = 2 ** np.round(np.log2(size[own]))

    # A row is as large as the symbol that it defines, or else as its largest term with an unknown.
    unknown = terms.select(np.maximum(terms.first, terms.second) > compiled.inputs)
    rows = np.zeros(count + 1)
    np.maximum.at(rows, unknown.row, np.abs(unknown.values(size)))
    rows[:count] = np.where(compiled.defines > 0, size[compiled.defines], rows[:count])
    rows[rows == 0] = 1.0

    t = compiled.terms.terms
    own = {field.name: getattr(compiled, field.name) for field in fields(Compiled)}
    own["terms"] = ParametricTerms(
        Terms(t.row, t.first, t.second, t.values(size) / rows[t.row]), compiled.terms.factors
    )
    own["functions"] = compiled.functions.scaled(size)
    own["sides"] = {
        row: tuple(side if side is None else side / float(rows[row]) for side in sides)
        for row, sides in compiled.sides.items()
    }
    return Scaled(**own, symbol_size=size, row_size=rows[:count])


def _inferred(compiled: Compiled, terms: Terms, size: Array) -> Array:
    """Fill in the infinite sizes. A symbol is no larger than the rest of any row that holds it:
    from c y = Σ others, |y| ≤ Σ |others| / |c|."""
    sought = np.isinf(size)
    t = terms.select(np.isin(terms.row, terms.row[sought[terms.first] | sought[terms.second]]))
    # Each term once for each sought symbol in it, with that symbol first.
    own = join([t, t.swapped().select(t.first != t.second)])
    own = own.select(sought[own.first])
    square = own.first == own.second
    pair = np.unique(own.row.astype(np.int64) * len(size) + own.first, return_inverse=True)[1]

    def rest(of_terms: Array, of_own: Array) -> Array:
        return np.bincount(t.row, of_terms)[own.row] - np.bincount(pair, of_own)[pair]

    for _ in range(_PASSES):
        whole, part = np.abs(t.values(size)), np.abs(own.values(size))
        total = rest(*(np.where(np.isinf(amounts), 0, amounts) for amounts in (whole, part)))
        partner = np.where(square, 1.0, size[own.second])
        bound = np.maximum(total, 0) / np.abs(own.coefficient * partner)
        usable = (rest(np.isinf(whole), np.isinf(part)) == 0) & (bound > 0)
        np.minimum.at(size, own.first[usable], np.where(square, np.sqrt(bound), bound)[usable])

    lower, upper = compiled.symbol_bounds()
    limit = np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0)
    stated = np.where(limit > 0, np.minimum(limit, 1.0), 1.0)
    size = np.where(np.isinf(size), np.maximum(np.abs(compiled.values()), stated), size)
    return np.where(sought & (limit > 0), np.clip(limit, size / CANCELLING, size), size)
