"""The cheapest dispatch of several periods, with ramps and storage."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from spice_pyomo.dispatch.day.rounds import Day
from spice_pyomo.dispatch.periods import dispatch_periods
from spice_pyomo.dispatch.rules.levels import Delta
from spice_pyomo.dispatch.security.securing import team_for
from spice_pyomo.dispatch.security.table import warn_if_set_aside
from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.errors import InputError
from spice_pyomo.network import Network, ramp_rates
from spice_pyomo.results import Measure, Schedule
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.scenarios.profiles import Profile, distinct
from spice_pyomo.studies.chance_options import ChanceStudy
from spice_pyomo.studies.optimal_power_flow import CertainStudy
from spice_pyomo.support import DataFrame, defaults, listing, report, whole_number
from spice_pyomo.uncertainty import Store, Uncertainty, read_stores, require_study, within

_NEED_UNCERTAINTY = (
    *("delta", "joint", "measure", "hold_out", "max_rounds", "seed", "distributed_slack"),
    *("engine", "degree", "basis", "per_input", "uq"),
)


def schedule(
    network: Network,
    profile: str | PathLike[str] | DataFrame,
    uncertainty: Uncertainty | None = None,
    *,
    storage: Sequence[Mapping[str, Any]] | Mapping[str, Any] = (),
    ramp: float | None = None,
    delta: Delta | None = defaults.DELTA,
    joint: bool = False,
    measure: str | Measure = defaults.MEASURES[0],
    hold_out: float = 0.0,
    engine: str = defaults.SWEEP_ENGINE,
    degree: int = defaults.DEGREE,
    basis: str = defaults.BASES[0],
    per_input: float | None = None,
    uq: str = defaults.UQ[0],
    participation: str | Mapping[int, float] | None = None,
    max_rounds: int = defaults.MAX_ROUNDS,
    seed: int = defaults.SEED,
    outages: Outages | None = None,
    dc_lines: str = defaults.DC_LINES[0],
    distributed_slack: bool = False,
    saturate: bool = False,
    ignore_v_limits: Iterable[int] = (),
    ignore_p_limits: Iterable[int] = (),
    ignore_q_limits: Iterable[int] = (),
    ignore_flow_limits: Iterable[int] = (),
    ipopt_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> Schedule:
    """The cheapest set-points and store powers for the periods of a profile.

    `profile` is a CSV file or a DataFrame, with each period's time, load and forecasts. Each of the
    `storage` has a `bus`, `power_mw` and `energy_mwh`, and may have a one-way `efficiency`, an
    `initial_mwh` and a `name`. They join the study's. `ramp` is the share of its Pmax by which a
    unit's set-point may move in an hour: by default the case's own, and with math.inf any.

    With an `uncertainty`, each limit holds with probability 1 − `delta` in each period, and the
    other options are those of `chance_constrained_opf`. With delta=None only its forecasts count.

    SolveError names the period, and the limit, ramp or store at fault, if there is no schedule.
    """
    given = dict(locals())
    stores, uncertainty = _stores(network, uncertainty, storage)
    periods = Profile(profile, network, uncertainty)
    names, hours = list(distinct(periods.names)), periods.hours()
    lifted = tuple(
        map(_reusable, (ignore_v_limits, ignore_p_limits, ignore_q_limits, ignore_flow_limits))
    )
    study: Any
    if uncertainty is None or delta is None:
        _refuse_what_needs_uncertainty(given)
        study = CertainStudy(
            None, outages, dc_lines, saturate, participation, lifted, ipopt_options
        )
    else:
        study = ChanceStudy(
            delta=delta,
            joint=bool(joint),
            measure=measure,
            hold_out=hold_out,
            expanding=Method(engine, degree, basis=basis, per_input=per_input),
            uq=uq,
            update=defaults.UPDATES[0],
            participation=participation,
            seed=seed,
            outages=outages,
            dc_lines=dc_lines,
            distributed_slack=distributed_slack,
            saturate=saturate,
            lifted=lifted,
            ipopt_options=ipopt_options,
        )
    max_rounds, parts = whole_number("max_rounds", max_rounds, 1), []
    ramp_rates(network, ramp)  # checks it
    for name, level in zip(names, periods.levels, strict=True):
        with within(f"At {name}"):
            own = uncertainty and level.uncertainty(network, uncertainty)
        parts.append(study.period(level.network(network, uncertainty), own, stores, name))
        report("Periods", len(parts), len(names))
    first = parts[0].plan.network
    with team_for(first, outages, workers, scheduler) as team:
        day = Day(names, hours, ramp_rates(first, ramp))
        rounds, results = dispatch_periods(parts, team, max_rounds, day.run)
    found = Schedule(results, names, hours, stores, rounds)
    if (table := found.outages) is not None:
        warn_if_set_aside(
            table.assign(name=table["name"] + " at " + table.index.get_level_values(0))
        )
    return found


def _stores(
    network: Network, uncertainty: Any, storage: Any
) -> tuple[tuple[Store, ...], Uncertainty | None]:
    """The study's and the call's, and the study without any."""
    stores: tuple[Store, ...] = ()
    if isinstance(uncertainty, Uncertainty):
        stores, uncertainty = uncertainty.storage, replace(uncertainty, storage=())
    require_study(network, uncertainty, optional=True)
    stores += read_stores(network.grid, {"storage": storage})
    names = distinct(store.name for store in stores)
    return tuple(replace(s, name=name) for s, name in zip(stores, names, strict=True)), uncertainty


def _reusable(rows: Any) -> Any:
    """An iterator would serve the first period alone."""
    return list(rows) if isinstance(rows, Iterator) else rows


def _refuse_what_needs_uncertainty(given: dict[str, Any]) -> None:
    usual = schedule.__kwdefaults__ or {}
    idle = [name for name in _NEED_UNCERTAINTY if given[name] not in (usual[name], None)]
    if isinstance(given["participation"], str) and given["participation"] == "optimal":
        idle.append('participation="optimal"')
    if idle:
        raise InputError(
            f"This schedule has no chance constraints, so {listing(idle)} would have no effect. "
            "Give it an uncertainty and a delta, or leave that out."
        )
