"""Which outages are set aside.

The penalty for a row that cannot be met pulls the dispatch far from any that is worth having, where
the rows of other outages mislead. So an outage keeps such rows only if they are nearly met, or if
it is the only one and they still bring it nearer to its limits.
"""

from collections import Counter
from collections.abc import Mapping

from spice_pyomo.dispatch import tuning


class Triage:
    """`failures` counts the rounds in which an outage's rows have missed its limits."""

    def __init__(self) -> None:
        self.aside: set[int] = set()
        self.failures: Counter[int] = Counter()
        self._pulling: int | None = None

    def give_up(self, short: Mapping[int, float], excess: Mapping[int, float]) -> set[int]:
        """Those to set aside, from the OPF's shortfalls and the true excesses that it began at."""
        # One that held is short through another, or through a row that the next round may ease.
        left = {
            i: shortfall / excess[i] if i in excess else float(self.failures[i] > 1)
            for i, shortfall in short.items()
        }
        if len(left) == 1 and max(left.values()) < tuning.STUCK:
            (self._pulling,) = left
            return set()
        if self._pulling in left:
            given_up = {self._pulling}
        else:  # lesser shortfalls may be due to the larger ones, and so wait for the next solve
            least = max(short.values(), default=0) / tuning.TOGETHER
            given_up = {i for i in short if short[i] >= least and left[i] >= tuning.NEARLY}
        self.aside |= given_up
        self._pulling = None
        return given_up

    def count_failures(self, prices: Mapping[int, float]) -> None:
        """Where rows keep missing, the dearest of these outages holds the dispatch at an edge."""
        self.failures.update(prices.keys())
        if any(self.failures[i] > tuning.PATIENCE for i in prices):
            self.aside.add(max(prices, key=prices.__getitem__))
            self.failures = Counter({i: count // 2 for i, count in self.failures.items()})
