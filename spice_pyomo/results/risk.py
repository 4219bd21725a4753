"""A table of risks that has been checked, with how it came about."""

from dataclasses import dataclass
from functools import cached_property

from spice_pyomo.results.accuracy import Accuracy
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.results.samples import Samples, saturation_of
from spice_pyomo.support import DataFrame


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

    @property
    def method(self) -> str:
        return "mc" if self.expansion is None else "spice"

    @cached_property
    def saturation(self) -> DataFrame | None:
        """`Samples.saturation`, if generators stop at their limits."""
        return saturation_of(self.drawn)

    def __repr__(self) -> str:
        at_risk = int((self.table["probability"] > 0).sum())
        return (
            f"<RiskAssessment by {self.method}: {at_risk:,} of {len(self.table):,} limits at risk>"
        )
