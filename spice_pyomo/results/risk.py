"""A table of risks that has been checked, with how it came about."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo.results.accuracy import Accuracy
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.samples import Samples, saturation_of
from spice_pyomo.results.statistics import interval
from spice_pyomo.support import DataFrame


@dataclass(frozen=True)
class RareRisk:
    """A probability with its 95% interval. The `estimate` is "sampled" for a count of plain
    samples, "rare" or "unconverged" for importance sampling, "unreachable" if bounded inputs cannot
    get there, and "negligible" if it lies beyond all that is searched."""

    probability: float
    low: float
    high: float
    estimate: str
    relative_error: float = math.nan
    expected_excess: float = 0.0


def with_rare_risks(table: DataFrame, risks: Mapping[tuple[Any, ...], RareRisk]) -> DataFrame:
    """A risk table in which these, by quantity, element and side, replace the counts."""
    table = table.assign(estimate="sampled", relative_error=math.nan)
    columns = ["probability", "probability_low", "probability_high", "estimate", "relative_error"]
    keys = zip(table["quantity"], table["element"], table["side"], strict=True)
    for row, key in zip(table.index, keys, strict=True):
        if risk := risks.get(key):
            *values, table.loc[row, "expected_excess"] = astuple(risk)
            table.loc[row, columns] = values
    rank = -table["probability"].where(
        table["probability"] > 0, -1.0 * (table["estimate"] == "sampled")
    )
    return table.iloc[rank.argsort(kind="stable")].reset_index(drop=True)


@dataclass(frozen=True, eq=False, repr=False)
class RiskAssessment:
    """`table` has a row per limit, as `Expansion.risk` gives it. Its `method` is "spice", or "mc"
    if it is from true power flows, and then `expansion` is None. `accuracy` is None if there was no
    check. `notes` say why the first expansion did not serve, if it did not."""

    table: DataFrame
    accuracy: Accuracy | None
    expansion: Expansion | None
    notes: tuple[str, ...]
    drawn: Samples  # that the table is of; they may serve for the limits alone
    rejected: Expansion | None = None  # the last one made, if true power flows took its place
    rare_union: RareRisk | None = None

    @property
    def method(self) -> str:
        return "mc" if self.expansion is None else "spice"

    @property
    def any_limit(self) -> RareRisk:
        """The risk that some limit fails, or that there is no power flow."""
        count, failing = len(self.drawn), self.drawn.limit_tally.failing + self.drawn.unsolved
        low, high = map(float, interval(np.array(failing), count, 0.025))
        return self.rare_union or RareRisk(failing / count, low, high, "sampled")

    @cached_property
    def saturation(self) -> DataFrame | None:
        """`Samples.saturation`, if generators stop at their limits."""
        return saturation_of(self.drawn)

    def __repr__(self) -> str:
        at_risk = int((self.table["probability"] > 0).sum())
        return (
            f"<RiskAssessment by {self.method}: {at_risk:,} of {len(self.table):,} limits at risk>"
        )
