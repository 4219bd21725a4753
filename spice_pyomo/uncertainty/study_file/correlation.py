"""A study's [[correlation]] tables: from dependent sources to uncorrelated inputs, and how to draw
them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.chaos import Marginal, Normal, marginal
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support import Array, folded, listing, number_in, whole_number
from spice_pyomo.uncertainty.assemble import Block
from spice_pyomo.uncertainty.dependence.components import (
    leading,
    linked_groups,
    nearest_components,
    principal_components,
)
from spice_pyomo.uncertainty.dependence.joint import Copula, Joint, Records
from spice_pyomo.uncertainty.dependence.matching import matched
from spice_pyomo.uncertainty.dependence.matrices import (
    Columns,
    checked_correlation,
    correlation_matrix,
    read_columns,
)
from spice_pyomo.uncertainty.dependence.records import TIME_KEYS, read_records, recorded_errors
from spice_pyomo.uncertainty.naming import Directory
from spice_pyomo.uncertainty.sources import Source
from spice_pyomo.uncertainty.study_file.declared import KINDS, Declared, is_relative
from spice_pyomo.uncertainty.study_file.section import keyed, one_key_of, within

MAX_CORRELATED = 5000

_FORMS = ("coefficient", "matrix", "errors", "forecasts")
_REDUCTIONS = ("components", "keep_variance")
_MATCHED = 0.01  # how near a copula must come to the stated correlations


class Correlations:
    """Collects a study's blocks. Recorded errors also set their sources' distributions."""

    def __init__(self, declared: Sequence[Declared], folder: Path) -> None:
        self._declared, self._folder = declared, folder
        self._taken: set[int] = set()
        self._components = 0
        self._kept = self._reduced = 0.0  # Variances in MW².
        self.sources = [entry.source for entry in declared]
        self.blocks: list[Block] = []
        self.joints: list[Joint] = []

    @property
    def kept_variance(self) -> float:
        return self._kept / self._reduced if self._reduced else 1.0

    def add(self, given: Any) -> None:
        table = keyed(given, ("sources", *_FORMS, "actuals", "unit", *TIME_KEYS, *_REDUCTIONS))
        form = one_key_of(table, _FORMS)
        if "actuals" in table and form != "forecasts":
            raise InputError("forecasts and actuals go together, in place of errors. Give both.")
        if form is None:
            raise InputError("Say how the sources are related, with coefficient, matrix or errors.")
        every = [source.name for source in self.sources]
        if form in ("errors", "forecasts"):
            tables = read_records(table, self._folder, every)
        elif unused := [key for key in ("unit", *TIME_KEYS) if key in table]:
            raise InputError(f"{unused[0]} applies only to errors. Remove it.")
        else:
            tables = [read_columns(table[form], form, self._folder)] if form == "matrix" else []
        columns = tables[0] if tables else None
        members = self._members(table, columns)
        names, records = [self.sources[i].name for i in members], None
        if columns is None:
            matrix = np.full((len(names), len(names)), number_in(form, table[form], -1, 1))
            np.fill_diagonal(matrix, 1.0)
            matrix = checked_correlation(matrix, names, f"coefficient = {table[form]}")
        elif form == "matrix":
            matrix = correlation_matrix(columns, names)
        else:
            relative = is_relative(table.get("unit", "mw"))
            errors = recorded_errors(tables, names, every, table, relative)
            records = self._fit_sources_to_records(members, errors, relative)
            self.joints.append(Records(members, records))
            matrix = records.T @ records / len(records)
        self.require_sizes(members)
        groups = linked_groups(matrix)
        for group in groups if records is None else ():
            matrix[np.ix_(group, group)] = self._add_copula(
                members[group], matrix[np.ix_(group, group)]
            )
        mixings = self._mixings(table, [(members[g], matrix[np.ix_(g, g)]) for g in groups])
        for group, (mixing, dropped) in zip(groups, mixings, strict=True):
            own = None if records is None else records[:, group]
            self.blocks.append(self._block(members[group], mixing, dropped, own))

    def require_sizes(self, members: Any) -> None:
        for i in members:
            if self.sources[i].std is None:
                raise InputError(
                    f"{self.sources[i].name} has no size. In {self._declared[i].place}, give "
                    "epsilon, std_mw, or the unit of its distribution; or give its recorded "
                    "errors under [[correlation]]."
                )

    def _members(self, table: Mapping[str, Any], columns: Columns | None) -> Array:
        directory = Directory([source.name for source in self.sources])
        if "sources" not in table and columns is not None and columns.headings is not None:
            headings = columns.headings
            named = {i: name for name in headings if (i := directory.find(name)) is not None}
            free = {i: d.kind for i, d in enumerate(self._declared) if i not in self._taken}
            lone = [i for i, kind in free.items() if kind in ("wind", "solar")] or list(free)
            kinds = {self._declared[i].kind for i in named}
            # A record may have more plants than the study. But while a source of the same kind
            # has no column, an unknown heading may be its name, misspelt.
            if columns.gaps and named and not kinds & {free[i] for i in free if i not in named}:
                headings = list(named.values())
            elif columns.gaps and not named and len(headings) == len(lone) == 1:
                headings = [self.sources[lone[0]].name]
            try:
                members = directory.positions(headings, columns.where)
            except InputError as error:
                raise InputError(f"{error} To use only some columns, list sources.") from None
        else:
            given = table.get("sources", "all")
            entries = given if isinstance(given, list | tuple | np.ndarray) else [given]
            members = directory.positions(self._spelt_out(entries), "sources")
        if not 1 <= len(members) <= MAX_CORRELATED:
            raise InputError(
                f"A correlation takes from 1 to {MAX_CORRELATED:,} sources, not {len(members):,}. "
                "Name them under sources, and divide a larger set among several tables."
            )
        if again := [self.sources[i].name for i in members if i in self._taken]:
            raise InputError(
                f"An earlier [[correlation]] already has {listing(again)}. Put all sources that "
                "depend on each other in one table."
            )
        self._taken.update(members)
        return np.array(members)

    def _spelt_out(self, entries: Any) -> list[object]:
        names: list[object] = []
        for entry in entries:
            if (word := folded(entry)) not in ("all", *KINDS):
                names.append(entry)
            elif found := [d.source.name for d in self._declared if word in ("all", d.kind)]:
                names += found
            else:
                raise InputError(f"sources names {word}, but the study has none. Remove it.")
        return names

    def _fit_sources_to_records(self, members: Array, errors: Array, relative: bool) -> Array:
        """Give each source the size and distribution of its column, and standardise the records."""
        for i, column in zip(members, errors.T, strict=True):
            entry = self._declared[i]
            unit = (entry.source.nominal_mw if relative else 1.0) or 1.0
            if entry.source.capacity_mw is not None:
                column[:] = np.clip(column, *np.divide(entry.source.error_range_mw, unit))
            if entry.stated:
                raise InputError(
                    f"{entry.source.name} takes its size and distribution from the errors. "
                    f"Remove {' and '.join(entry.stated)} from {entry.place}."
                )
            with within(f"The errors of {entry.source.name}"):
                distribution = marginal(column)
            self.sources[i] = replace(
                entry.source,
                distribution=distribution,
                std=distribution.std,
                bias=distribution.mean,
                relative=relative,
            )
        return np.asarray((errors - errors.mean(axis=0)) / errors.std(axis=0))

    def _add_copula(self, members: Array, matrix: Array) -> Array:
        """Add the sources' copula, and return their correlations. Normal ones need none."""
        marginals = tuple(self.sources[i].distribution for i in members)
        if all(isinstance(distribution, Normal) for distribution in marginals):
            return matrix
        factor, achieved = matched(matrix, marginals)
        self.joints.append(Copula(members, factor, marginals))
        gaps = np.abs(achieved - matrix)
        i, j = np.unravel_index(gaps.argmax(), matrix.shape)
        if gaps[i, j] > _MATCHED:
            warnings.warn(
                f"With their distributions, {self.sources[members[i]].name} and "
                f"{self.sources[members[j]].name} get the correlation {achieved[i, j]:.3f} and not "
                f"{matrix[i, j]:.3g}, which no Gaussian copula gives them.",
                SpiceWarning,
                stacklevel=6,
            )
        # A matrix of full rank carries any sources. One of less would flatten those that differ.
        alike = len(set(marginals)) == 1 or gaps[i, j] < 1e-5
        return matrix if alike and gaps[i, j] <= _MATCHED else achieved

    def _mixings(self, table: Mapping[str, Any], groups: list[tuple[Array, Array]]) -> list[Any]:
        """The mixing matrices of each group's principal components: the kept and the dropped."""
        key = one_key_of(table, _REDUCTIONS)
        count = whole_number(key, table[key], 1) if key == "components" else None
        share = number_in(key, table[key], 0.01, 1) if key == "keep_variance" else None
        if key is None or not groups:
            whole = (principal_components(matrix, np.ones(len(matrix)))[1] for _, matrix in groups)
            return [(mixing, mixing[:, :0]) for mixing in whole]
        sizes = [np.array([_std_mw(self.sources[i]) for i in members]) for members, _ in groups]
        total = float(sum(size @ size for size in sizes))
        if total < 1e-100:
            raise InputError(f"These sources do not vary in MW. Give them a size, or remove {key}.")
        found = [principal_components(g[1], size) for g, size in zip(groups, sizes, strict=True)]
        counts, kept = leading([variance for variance, _ in found], total, count=count, share=share)
        self._kept += kept * total
        self._reduced += total
        return [np.hsplit(mixing, [k]) for (_, mixing), k in zip(found, counts, strict=True)]

    def _block(self, members: Array, mixing: Array, dropped: Array, records: Array | None) -> Block:
        sources = [self.sources[i] for i in members]
        if not mixing.size:
            return Block(members, (), (), mixing, mixing.T, dropped)
        # These shape the polynomials only. Samples come from the sources' joint distribution.
        distributions: list[Marginal]
        if (count := mixing.shape[1]) < len(members):
            # Projecting in MW is what makes reduced components the principal ones of the records.
            weights = np.array([_std_mw(source) for source in sources])
            weights = np.maximum(weights, 1e-6 * weights.max() or 1.0)
            unmixing = np.linalg.pinv(weights[:, None] * mixing) * weights
            distributions = [Normal() for _ in range(count)]
            names = [f"component {self._components + j + 1}" for j in range(count)]
            self._components += count
        else:
            mixing = nearest_components(mixing)
            unmixing = np.linalg.pinv(mixing)
            distributions = [source.distribution for source in sources]
            names = [f"{source.name} (decorrelated)" for source in sources]
        if records is not None:
            distributions = [marginal(column) for column in unmixing @ records.T]
        return Block(members, names, distributions, mixing, unmixing, dropped)


def _std_mw(source: Source) -> float:
    return abs((source.std or 0.0) * source.unit_mw)
