"""A chance-constrained dispatch, with its evidence: the rounds, and the validation."""

import math
import pickle
from dataclasses import asdict, dataclass
from typing import Any

from spice_pyomo.network import Grid, Network
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.shown import Shown
from spice_pyomo.results.solution import Solution
from spice_pyomo.results.tables import frame
from spice_pyomo.support import Array, DataFrame, Series, defaults
from spice_pyomo.uncertainty import Uncertainty


@dataclass(frozen=True)
class Round:
    """`excess_pu` is how far the worst δ-quantile lies past its limit, which `worst` names."""

    round: int
    cost: float
    expected_cost: float
    excess_pu: float
    worst: str
    damped: bool
    seconds: float
    any_rate: float = math.nan  # with a joint risk, the share of samples that fail some limit


@dataclass(frozen=True, eq=False)
class Validation(Shown):
    """Violation rates in fresh true power flows. A sample with no solution fails every limit.

    `limits` has a row per limit and side, the highest `rate` against its `delta` first, with the
    95% interval from `rate_low` to `rate_high`. `any_rate` is the share of samples in which some
    limit fails. `holds` is False if a rate exceeds its δ by more than chance explains, at 95%
    confidence over all the limits near δ together. With saturation the reserves are among the
    `limits`, and `saturation` is the samples' table of that name. With a `joint` risk, `holds`
    judges `any_rate` alone. With another `measure` than the quantile, it judges the column of that
    name, which has an interval too. With outages, `outages` has a row for each, and `holds` covers
    those that the dispatch calls secure, and `intact_holds` the grid without any.
    """

    limits: DataFrame
    samples: int
    unsolved: int
    any_rate: float
    any_interval: tuple[float, float]
    holds: bool
    saturation: DataFrame | None = None
    joint: bool = False
    measure: str = "quantile"
    outages: DataFrame | None = None
    intact_holds: bool | None = None
    _view = "validation"


@dataclass(frozen=True, eq=False, repr=False)
class ChanceResult(Shown):
    """A dispatch that holds its limits with probability 1 − δ.

    `cost` is that of the nominal dispatch, `expected_cost` its mean under the uncertainty, and
    `deterministic_cost` that of the plain OPF, all per hour. `uncertainty` holds the participation
    factors that the dispatch relies on, and `model` is the power flow model at the dispatch.
    `expansion` is None if the spread came from Monte Carlo. `delta` is by kind of limit.
    With a joint risk, `risk_shares` says how it was shared. `held_out` has the inputs of any
    records that were held back. With outages, `outages` has a row for each, and `secure_cost` is
    that of securing the same ones without uncertainty. `error_prices` has the expected cost per
    hour of one more MW of each source's standard deviation, before any curtailment. `solution` has
    the other prices.
    """

    solution: Solution
    cost: float
    expected_cost: float
    deterministic_cost: float
    delta: dict[str, float]
    uncertainty: Uncertainty
    expansion: Expansion | None
    model: Any
    history: list[Round]
    limited_grid: Grid  # without the limits that were ignored
    saturate: bool = False
    risk_shares: DataFrame | None = None
    held_out: Array | None = None
    measure: Any = "quantile"
    outages: DataFrame | None = None
    secure_cost: float | None = None
    outage_list: Any = None
    error_prices: Series | None = None
    _view = "dispatch"

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # an edited model holds its rules, which are often local functions

        return _unpickled, (cloudpickle.dumps(vars(self)),)

    def __repr__(self) -> str:
        return f"<ChanceResult: cost {self.cost:,.2f} after {self.iterations} rounds>"

    @property
    def network(self) -> Network:
        """The network with this dispatch as its set-points."""
        return self.solution.network

    @property
    def plants(self) -> DataFrame:
        """Each plant's `share` of its available output, and its reactive power."""
        return self.solution.plants

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def rounds(self) -> DataFrame:
        """Each round's cost, worst excess over a limit, and time. Once they are `damped`, the first
        safe dispatch is taken, which may cost more than it needs."""
        return frame([asdict(r) for r in self.history]).set_index("round")

    def validate(
        self,
        samples: int | Any = defaults.SAMPLES,
        *,
        seed: int = 1,
        workers: int | None = None,
        scheduler: Any = None,
    ) -> Validation:
        """Count violations in true power flows, at a count of fresh inputs or an (M, n) array.

        Limits that were ignored do not count. `workers` or a `scheduler` share any outages."""
        from spice_pyomo.dispatch.validation import validate

        return validate(self, samples, seed, workers, scheduler)


def _unpickled(packed: bytes) -> ChanceResult:
    return ChanceResult(**pickle.loads(packed))
