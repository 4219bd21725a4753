"""A study's [[correlation]] tables: from dependent sources to independent inputs."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spice_pyomo.chaos import Marginal, marginal
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support import Array, folded, listing, number_in, whole_number
from spice_pyomo.uncertainty.assemble import Block
from spice_pyomo.uncertainty.dependence.components import (
    leading,
    linked_groups,
    principal_components,
)
from spice_pyomo.uncertainty.dependence.matrices import (
    Columns,
    checked_correlation,
    correlation_matrix,
    read_columns,
)
from spice_pyomo.uncertainty.dependence.shapes import (
    fit_distributions,
    rotate_to_records,
    source_skewness,
)
from spice_pyomo.uncertainty.naming import Directory
from spice_pyomo.uncertainty.sources import Source
from spice_pyomo.uncertainty.study_file.declared import KINDS, Declared, is_relative
from spice_pyomo.uncertainty.study_file.section import keyed, one_key_of, within

MAX_CORRELATED = 5000

_FORMS = ("coefficient", "matrix", "errors")
_REDUCTIONS = ("components", "keep_variance")
_SKEW_TOLERANCE = 0.2


class Correlations:
    """Collects a study's blocks. Recorded errors also set their sources' distributions."""

    def __init__(self, declared: Sequence[Declared], folder: Path) -> None:
        self._declared, self._folder = declared, folder
        self._taken: set[int] = set()
        self._components = 0
        self._kept = self._reduced = 0.0  # Variances in MW².
        self.sources = [entry.source for entry in declared]
        self.blocks: list[Block] = []

    @property
    def kept_variance(self) -> float:
        return self._kept / self._reduced if self._reduced else 1.0

    def add(self, given: Any) -> None:
        table = keyed(given, ("sources", *_FORMS, "unit", *_REDUCTIONS))
        form = one_key_of(table, _FORMS)
        if form is None:
            raise InputError("Say how the sources are related, with coefficient, matrix or errors.")
        if "unit" in table and form != "errors":
            raise InputError("unit applies only to errors. Remove it.")
        columns = None if form == "coefficient" else read_columns(table[form], form, self._folder)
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
            records = self._adopt(members, columns.of_sources(names), relative)
            matrix = records.T @ records / len(records)
        self.require_sizes(members)
        groups = linked_groups(matrix)
        mixings = self._mixings(table, [(members[g], matrix[np.ix_(g, g)]) for g in groups])
        for group, mixing in zip(groups, mixings, strict=True):
            own = None if records is None else records[:, group]
            self.blocks.append(self._block(members[group], mixing, own))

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
            members = directory.positions(columns.headings, columns.where)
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

    def _adopt(self, members: Array, errors: Array, relative: bool) -> Array:
        """Give each source the size and distribution of its column, and standardise the records."""
        for i, column in zip(members, errors.T, strict=True):
            entry = self._declared[i]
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

    def _mixings(self, table: Mapping[str, Any], groups: list[tuple[Array, Array]]) -> list[Array]:
        """The mixing matrix of each group's principal components, reduced as the table asks."""
        key = one_key_of(table, _REDUCTIONS)
        count = whole_number(key, table[key], 1) if key == "components" else None
        share = number_in(key, table[key], 0.01, 1) if key == "keep_variance" else None
        if key is None or not groups:
            return [principal_components(matrix, np.ones(len(matrix)))[1] for _, matrix in groups]
        sizes = [np.array([_std_mw(self.sources[i]) for i in members]) for members, _ in groups]
        total = float(sum(size @ size for size in sizes))
        if total < 1e-100:
            raise InputError(f"These sources do not vary in MW. Give them a size, or remove {key}.")
        found = [principal_components(g[1], size) for g, size in zip(groups, sizes, strict=True)]
        counts, kept = leading([variance for variance, _ in found], total, count=count, share=share)
        self._kept += kept * total
        self._reduced += total
        return [mixing[:, :k] for (_, mixing), k in zip(found, counts, strict=True)]

    def _block(self, members: Array, mixing: Array, records: Array | None) -> Block:
        sources = [self.sources[i] for i in members]
        if not mixing.size:
            return Block(members, (), (), mixing, mixing.T)
        # Projecting in MW is what makes reduced components the principal ones of the records.
        reduced = mixing.shape[1] < len(members)
        weights = np.array([_std_mw(s) if reduced else 1.0 for s in sources])
        weights = np.maximum(weights, 1e-6 * weights.max() or 1.0)
        if records is None:
            mixing, distributions, nearest = fit_distributions(
                mixing, [source.distribution for source in sources]
            )
            unmixing = np.linalg.pinv(weights[:, None] * mixing) * weights
        else:
            projection = mixing @ np.linalg.pinv(weights[:, None] * mixing) * weights
            mixing, nearest = rotate_to_records(mixing, records @ projection.T)
            unmixing = np.linalg.pinv(mixing) @ projection
            distributions = [marginal(column) for column in unmixing @ records.T]
        _warn_of_lost_skew(sources, mixing, distributions)
        if nearest:
            names = [f"{source.name} (decorrelated)" for source in sources]
        else:
            names = [f"component {self._components + j + 1}" for j in range(len(distributions))]
            self._components += len(distributions)
        return Block(members, names, distributions, mixing, unmixing)


def _std_mw(source: Source) -> float:
    return abs((source.std or 0.0) * source.unit_mw)


def _warn_of_lost_skew(
    sources: Sequence[Source], mixing: Array, distributions: Sequence[Marginal]
) -> None:
    known = {
        distribution: distribution.skewness
        for distribution in dict.fromkeys(source.distribution for source in sources)
    }
    stated = np.array([known[source.distribution] for source in sources])
    achieved = source_skewness(mixing, distributions)
    # Where a reduction took much of a source's variance, kept_variance is the caveat.
    missed = abs(achieved - stated) * ((mixing**2).sum(axis=1) > 0.8)
    worst = int(missed.argmax())
    if missed[worst] > _SKEW_TOLERANCE:
        warnings.warn(
            f"As a sum of independent inputs, {sources[worst].name} has skewness "
            f"{achieved[worst]:.2f} instead of {stated[worst]:.2f}, so its tails are approximate. "
            "Keep more components if you reduced them, or evaluate the results at recorded errors "
            "with inputs_from.",
            SpiceWarning,
            stacklevel=6,
        )
