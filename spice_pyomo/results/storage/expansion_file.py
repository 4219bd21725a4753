"""Saving and loading an expansion. Saved files depend on this layout: only add to it.

docs/file-format.md has the main arrays. A file takes the lowest version that holds it whole:

    2   for a sparse basis, adjustable branches, a copula, records, plant capacities or switches
    3   for equipment, plants' settings, or several slacks in a saturated island
    4   for combined functions

The header's keys:

    format, version, arrays   "spice-pyomo expansion", the above, and the other arrays' names
    options                   with the `versions` and the `case_sha256` of the first save
    network                   `name`, `base_mva`, `bus_names` and `source_elements`
    uncertainty               see uncertainty/storage.py
    degree, stages, sparsity  as on the expansion
    extras                    the `name` and `labels` of each added variable; `p_from_` and the
                              like are the per-unit flows of adjustable branches
    sparse, switches          from version 2: whether the basis is sparse, and `switches/` exists

The other arrays:

    network/NAME    each table that the Network has, with every row, in MATPOWER's units
    extras/I        (2, labels): the lower and upper bounds of added variable I
    extra_sizes/I   its sizes, which are 1 where this is absent
    combined/directions, combined/forms   W and C of chaos/combined.py, if the basis has them
    combined/coefficients                 their columns, which `switches/arguments` ends in too
"""

from dataclasses import asdict, fields, replace
from os import PathLike
from typing import Any

import numpy as np

from spice_pyomo import legacy
from spice_pyomo.chaos import Basis, Combined, basis_size
from spice_pyomo.engines.power_flow.stage import Stage
from spice_pyomo.network import EQUIPMENT, TABLES, Network
from spice_pyomo.quantities import Extra
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.storage.archive import Archive, open_archive, write_archive
from spice_pyomo.results.storage.limit_response import read_response, response_arrays
from spice_pyomo.results.storage.origin import origin
from spice_pyomo.support import Array, number_in, whole_number
from spice_pyomo.uncertainty import Uncertainty


def save_expansion(expansion: Expansion, path: str | PathLike[str]) -> None:
    """Write one compressed .npz file to exactly `path`."""
    network, basis, extras = expansion.network, expansion.basis, expansion.layout.extras
    study, study_arrays = expansion.uncertainty.on(network.grid).to_arrays()
    header: dict[str, Any] = {
        "options": expansion.options | origin(network, expansion.options),
        "network": {
            key: getattr(network, key)
            for key in ("name", "base_mva", "bus_names", "source_elements")
        },
        "uncertainty": study,
        "degree": basis.degree,
        "extras": [{"name": name, "labels": extra.labels} for name, extra in extras.items()],
        "stages": [asdict(stage) for stage in expansion.solves],
        "sparsity": expansion.sparsity,
    }
    tables = {key: getattr(network, key) for key in TABLES}
    arrays = {
        "coefficients": expansion.table[:, : len(basis.factors)],
        "rows/bus": network.grid.bus,
        "rows/generator": network.grid.gen,
        "basis/factors": basis.factors.astype(np.int32),
        "basis/recurrences": basis.recurrences,
        **{f"network/{key}": table for key, table in tables.items() if table is not None},
        **{f"uncertainty/{key}": array for key, array in study_arrays.items()},
        **{f"extras/{i}": np.array([e.lower, e.upper]) for i, e in enumerate(extras.values())},
        **{f"extra_sizes/{i}": extra.size for i, extra in enumerate(extras.values())},
    }
    if basis.combined:
        arrays |= {
            "combined/directions": basis.combined.directions,
            "combined/forms": basis.combined.forms,
            "combined/coefficients": expansion.table[:, len(basis.factors) :],
        }
    if expansion.limit_response:
        arrays |= response_arrays(expansion.limit_response)
    sources = study_arrays.keys() & {"joint0_members", "error_range_mw"}
    # Readers of earlier versions could not take these whole.
    third = any(tables[key] is not None for key in EQUIPMENT)
    third = third or bool(expansion.options.get("saturate") and network.grid.angle_holders.any())
    second = expansion.limit_response or basis.is_sparse or len(expansion.layout.adjustable)
    if third or second or sources:
        header |= {
            "version": 4 if basis.combined else 3 if third else 2,
            "sparse": basis.is_sparse,
            "switches": bool(expansion.limit_response),
        }
    write_archive(path, {"version": 1} | header, arrays)


def load_expansion(path: str | PathLike[str]) -> Expansion:
    """Read what `Expansion.save` wrote. It needs no case file, and runs no code from the file.

    The result's `options` also hold the "versions" that made it and the "case_sha256".
    Raises `InputError` for a file that is damaged, of another kind, or from a newer release.
    """
    with open_archive(path) as archive:
        header = archive.header
        network, extras = _network(archive), _extras(archive)
        uncertainty = Uncertainty.from_arrays(header["uncertainty"], archive.group("uncertainty/"))
        basis, columns = _basis(archive, uncertainty)
        grid = network.grid
        rows = 2 * len(grid.bus) + 2 * len(grid.gen) + sum(len(e.labels) for e in extras.values())
        table = archive.shaped("coefficients", (rows, basis.size), float)
        if "combined/forms" in header["arrays"]:
            basis = basis.with_combined(combined := _combined(archive, basis))
            rest = archive.shaped("combined/coefficients", (rows, len(combined)), float)
            table, columns = np.hstack([table, rest]), np.r_[columns, len(columns) : basis.size]
        if not np.isfinite(table).all():
            raise ValueError("a coefficient is not finite")
        limit_response = None
        if header["version"] > 1 and header["switches"]:
            limit_response = read_response(archive, grid, rows, basis.size)
            limit_response = replace(limit_response, arguments=limit_response.arguments[:, columns])
        return Expansion(
            network,
            uncertainty,
            basis,
            table if (np.diff(columns) > 0).all() else table[:, columns],
            extras=extras,
            solves=[_stage(record, basis) for record in header["stages"]],
            sparsity=dict(header["sparsity"]),
            options=dict(header["options"]),
            limit_response=limit_response,
        )


def _stage(record: dict[str, Any], basis: Basis) -> Stage:
    record = legacy.stage_record(record, basis.ends.tolist())
    return Stage(*(record[item.name] for item in fields(Stage)))


def _network(archive: Archive) -> Network:
    facts = archive.header["network"]
    tables: dict[str, Any] = {k: v for k, v in archive.group("network/").items() if k in TABLES}
    tables["source_elements"] = tuple(map(tuple, facts.get("source_elements", ())))
    network = Network(str(facts["name"]), facts["base_mva"], bus_names=facts["bus_names"], **tables)
    rows, grid = archive.group("rows/"), network.grid
    if not (np.array_equal(rows["bus"], grid.bus) and np.array_equal(rows["generator"], grid.gen)):
        raise ValueError("the coefficients belong to other buses or generators than the case's")
    return network


def _extras(archive: Archive) -> dict[str, Extra]:
    extras = {}
    for i, record in enumerate(archive.header["extras"]):
        labels = [label if isinstance(label, int) else str(label) for label in record["labels"]]
        lower, upper = archive.shaped(f"extras/{i}", (2, len(labels)), float)
        size = np.ones(len(labels))
        if f"extra_sizes/{i}" in archive.header["arrays"]:
            size = archive.shaped(f"extra_sizes/{i}", size.shape, float)
        extras[str(record["name"])] = Extra(labels, lower, upper, size)
    return extras


def _combined(archive: Archive, basis: Basis) -> Combined:
    (stored,) = archive.group("combined/forms").values()
    count, rank, _ = stored.shape
    directions = archive.shaped("combined/directions", (len(basis.marginals), rank), float)
    forms = archive.shaped("combined/forms", (count, rank, rank), float)
    if not (count and np.isfinite(directions).all() and np.isfinite(forms).all()):
        raise ValueError("a combined function is not finite")
    return Combined(directions, forms, basis.pairs)


def _basis(archive: Archive, uncertainty: Uncertainty) -> tuple[Basis, Array]:
    """The basis, and the file's column for each of its functions."""
    degree, inputs = whole_number("degree", archive.header["degree"], 1), len(uncertainty.names)
    number_in("degree", degree, 1, 20)
    recurrences = archive.shaped("basis/recurrences", (inputs, 2, degree + 1), float)
    if archive.header["version"] > 1 and archive.header["sparse"]:
        factors = archive.group("basis/")["factors"].astype(int, casting="same_kind")
        if (
            factors.shape[1:] != (degree,)
            or degree > 4
            or not (factors >= -1).all()
            or (factors >= inputs).any()
        ):
            raise ValueError("the basis has functions of other inputs")
        basis = Basis(uncertainty.marginals, degree, factors[factors[:, 1] >= 0])
    else:
        factors = archive.shaped("basis/factors", (basis_size(inputs, degree), degree), int)
        basis = Basis(uncertainty.marginals, degree)
    columns = np.empty(basis.size, dtype=np.intp)
    columns[np.lexsort(basis.factors.T)] = np.lexsort(factors.T)
    if not np.array_equal(factors[columns], basis.factors):
        raise ValueError("the basis lacks some of its functions")
    if not np.allclose(recurrences, basis.recurrences, rtol=1e-6, atol=1e-6):
        raise ValueError("the polynomials are not those of the inputs' distributions")
    return basis, columns
