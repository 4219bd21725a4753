"""A sweep from start to table."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from os import PathLike
from typing import Any, Literal

from spice_pyomo.errors import SpiceWarning
from spice_pyomo.network import Network
from spice_pyomo.parallel.spread import Lost, Workers
from spice_pyomo.scenarios.changes import BASE
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.studies.sweeps.journal import Journal, inputs_of
from spice_pyomo.studies.sweeps.rows import as_table
from spice_pyomo.studies.sweeps.scenarios import named_scenarios
from spice_pyomo.studies.sweeps.study import Options, Study
from spice_pyomo.support import DataFrame, defaults, report
from spice_pyomo.support.files import prepare_directory
from spice_pyomo.uncertainty import Uncertainty


def sweep(
    network: Network,
    uncertainty: Uncertainty,
    *,
    branches: Literal["all"] | Iterable[int] | None = None,
    generators: Literal["all"] | Iterable[int] | None = None,
    outages: Outages | None = None,
    loads: Iterable[float] | Mapping[Any, float] | None = None,
    profile: str | PathLike[str] | DataFrame | None = None,
    dispatch: str = defaults.DISPATCHES[0],
    uq: str = defaults.UQ[0],
    degree: int = defaults.DEGREE,
    basis: str = defaults.BASES[0],
    per_input: float | None = None,
    engine: str = defaults.SWEEP_ENGINE,
    samples: int = defaults.SAMPLES,
    seed: int = defaults.SEED,
    model: Any = None,
    distributed_slack: bool = False,
    enforce_q_limits: bool = False,
    saturate: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    out: str | PathLike[str] | None = None,
) -> DataFrame:
    """The risk in the base case and in each scenario, a row each. docs/results.md has the columns.

    `branches` and `generators` are rows of the case, lost one at a time; by default, all branches.
    Or `outages` is a list from `outages`, whose emergency limits then hold after each.
    `loads` are factors on every load, and `profile` is a CSV file or DataFrame as for `schedule`.
    With both outages and levels, each outage is studied at each level.

    `dispatch` is "file", "opf" (the base case's) or "opf-each". `uq` is "spice" or "mc".
    `model` is an edited `power_flow_model` of the base case.
    `workers` is a count of local processes, and `scheduler` a Dask address or client. Finished
    scenarios are kept in the directory `out`, and are not studied again.
    """
    options = Options(
        dispatch,
        uq,
        degree,
        engine,
        samples,
        seed,
        distributed_slack,
        enforce_q_limits,
        saturate,
        basis,
        per_input,
    ).checked(network, uncertainty)
    named = named_scenarios(network, branches, generators, loads, profile, outages, uncertainty)
    directory = None if out is None else prepare_directory(out)
    with Workers.of(workers, scheduler) as team:
        study = Study(network, uncertainty, options, model, list(named.values()), outages)
        inputs = inputs_of(network, uncertainty, options, outages) | {"model": study.model_digest}
        journal = directory and Journal(
            directory, inputs, study.base_rows(), bool(network.source_elements)
        )
        rows = dict(journal.rows) if journal else {}
        resumed = sum(scenario in rows for scenario in named.values())
        if journal and BASE not in rows:
            journal.add(BASE, study.base_row)
        rows.setdefault(BASE, study.base_row)

        wanted = dict.fromkeys(named.values())
        if journal:
            journal.warn_of_other_releases(wanted)
        left = [scenario for scenario in wanted if scenario not in rows]
        with closing(team.run(study, left)) as results:
            for done, (position, row) in enumerate(results, len(wanted) - len(left) + 1):
                if isinstance(row, Lost):
                    row = {"status": "failed", "reason": row.reason}
                rows[left[position]] = row
                if journal and row["status"] != "failed":  # another run may fare better
                    journal.add(left[position], row)
                report("Scenarios", done, len(wanted))
    table = as_table({name: s.record() | rows[s] for name, s in named.items()})
    table.attrs["resumed"] = resumed
    _warn_of_caveats(table)
    return table


def _warn_of_caveats(table: DataFrame) -> None:
    """One warning for each kind of caveat, however many scenarios have it."""
    doubted = "The expansion failed its check (raise degree, or use Monte Carlo as uq)"
    for what, marked, column in (
        ("The study failed", table["status"] == "failed", "reason"),
        (doubted, ~table["trusted"].fillna(True), "reason"),
        ("There were warnings", table["warnings"] != "", "warnings"),
    ):
        if len(texts := table.loc[marked, column]):
            warnings.warn(
                f"{what} in {len(texts):,} of {len(table):,} scenarios. The table's {column} "
                f"column has each; for {texts.index[0]}: {texts.iloc[0]}",
                SpiceWarning,
                stacklevel=3,
            )
