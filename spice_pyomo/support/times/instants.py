"""The instants that a table's rows stand for, as seconds since 1970."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal

import numpy as np

from spice_pyomo.support.arrays import Array

HOUR, DAY = 3600, 86400


@dataclass(frozen=True, eq=False)
class Times:
    """One way to read the times of a table's rows.

    `seconds` count from 1970, in UTC if `kind` is "zoned" and on the wall clock if it is "local".
    They are NaN where a row has no time. Rows without a date have only `labels`: their kind is
    "index" if these merely number the rows, and else "label".
    """

    kind: Literal["zoned", "local", "label", "index"]
    seconds: Array
    labels: Sequence[str] = ()
    # Of a wall-clock time that comes twice: 1 for the earlier, 2 for the later, -1 if unknown.
    fold: Array | None = None
    issued: Array | None = None
    marks: Literal["start", "end"] | None = None  # of the periods, where the table shows it
    assumes: Mapping[str, bool] = field(default_factory=dict)  # "day_first", "hour_ending"
    zone_in_heading: bool = False
    doubt: str = ""  # what to tell a user who relies on these times

    @property
    def dated(self) -> bool:
        return self.kind in ("zoned", "local")

    @property
    def step(self) -> float:
        """The length of a period in seconds: the commonest gap between times, or 0 if none."""
        return commonest_gap(self.seconds)


def written(seconds: float) -> str:
    """As in 2024-05-31 13:00."""
    return f"{datetime(1970, 1, 1) + timedelta(seconds=seconds)}".removesuffix(":00")


def commonest_gap(seconds: Array) -> float:
    gaps, counts = np.unique(np.diff(np.unique(seconds[~np.isnan(seconds)])), return_counts=True)
    return float(gaps[counts.argmax()]) if len(gaps) else 0.0
