"""The cheapest dispatch whose limits each hold with a chosen probability."""

from collections.abc import Iterable, Mapping
from typing import Any

from spice_pyomo.dispatch.decisions import warn_if_decisions_change_the_spread
from spice_pyomo.dispatch.periods import dispatch_periods
from spice_pyomo.dispatch.rules.levels import Delta
from spice_pyomo.dispatch.security.securing import team_for
from spice_pyomo.dispatch.security.table import warn_if_set_aside
from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.formulations import own_decisions
from spice_pyomo.network import Network
from spice_pyomo.results import ChanceResult, Measure
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.studies.chance_options import ChanceStudy
from spice_pyomo.support import defaults, whole_number
from spice_pyomo.uncertainty import Uncertainty


def chance_constrained_opf(
    network: Network,
    uncertainty: Uncertainty,
    *,
    delta: Delta = defaults.DELTA,
    joint: bool = False,
    measure: str | Measure = defaults.MEASURES[0],
    hold_out: float = 0.0,
    method: str = defaults.METHODS[0],
    engine: str = defaults.ENGINES[0],
    degree: int = defaults.DEGREE,
    basis: str = defaults.BASES[0],
    per_input: float | None = None,
    uq: str = defaults.UQ[0],
    update: str = defaults.UPDATES[0],
    multipliers: str = defaults.MULTIPLIERS[0],
    participation: str | Mapping[int, float] | None = None,
    max_rounds: int = defaults.MAX_ROUNDS,
    seed: int = defaults.SEED,
    outages: Outages | None = None,
    dc_lines: str = defaults.DC_LINES[0],
    model: Any = None,
    distributed_slack: bool = False,
    saturate: bool = False,
    ignore_v_limits: Iterable[int] = (),
    ignore_p_limits: Iterable[int] = (),
    ignore_q_limits: Iterable[int] = (),
    ignore_flow_limits: Iterable[int] = (),
    ipopt_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> ChanceResult:
    """The cheapest dispatch at which no side of any limit fails with probability above `delta`.

    `delta` is one number, or one each for "voltage", "active", "reactive" and "flow". A key such
    as ("flow", 7), or the name of an edited model's limit, sets a single one.
    `participation` is "equal", "capacity", "range", a factor by generator, or "optimal"; by default
    the uncertainty's own. With dc_lines="optimal" their flows are chosen too, and so are the shares
    and reactive outputs of the plants that the study lets it curtail or regulate.

    method="iterative" alternates OPF and uncertainty quantification, by `uq`: "spice" of the given
    `degree` and `basis`, or "mc". `update` is "recompute", or "cumulative" as in the paper.
    method="direct" optimises over the expansion's coefficients, with limits on mean ± multiplier ×
    deviation; `multipliers` is "calibrated", "gaussian" or "distribution-free".

    With `saturate`, units stop at their limits. Each island's reserves then hold, up and down, at
    the δ of "active".

    `measure` is what must stay within each limit: its "quantile" at δ, its "cvar", or a function
    f(values, delta) of the (limits, samples) values, signed so that larger is worse.

    With `joint`, δ is the probability that any limit fails. `hold_out` is a share of the recorded
    errors to keep back, for `result.validate(result.held_out)`.

    With `outages`, the same promise holds given each of them, within their emergency limits. One
    that cannot be secured is set aside with a warning. `workers` or a Dask `scheduler` share them.
    `max_rounds` counts only the rounds under uncertainty.

    SolveError names the limits at fault if there is no such dispatch.
    """
    study = ChanceStudy(
        delta=delta,
        joint=bool(joint),
        measure=measure,
        hold_out=hold_out,
        expanding=Method(engine, degree, basis=basis, per_input=per_input),
        uq=uq,
        update=update,
        participation=participation,
        seed=seed,
        outages=outages,
        dc_lines=dc_lines,
        distributed_slack=distributed_slack,
        saturate=saturate,
        lifted=(ignore_v_limits, ignore_p_limits, ignore_q_limits, ignore_flow_limits),
        ipopt_options=ipopt_options,
        method=method,
        multipliers=multipliers,
        model=model,
    )
    period, max_rounds = (
        study.period(network, uncertainty),
        whole_number("max_rounds", max_rounds, 1),
    )
    with team_for(period.plan.network, outages, workers, scheduler) as team:
        result: ChanceResult = dispatch_periods([period], team, max_rounds)[1][0]
    if outages is not None:
        warn_if_set_aside(result.outages)
    if model is not None and method != "direct" and own_decisions(model):
        warn_if_decisions_change_the_spread(result)
    return result
