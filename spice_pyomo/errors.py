"""The exceptions and the warning that the package raises."""


class SpiceError(Exception):
    """Base of every failure that this package reports."""


class InputError(SpiceError, ValueError):
    """A case, study, option or file cannot be used. The message gives cause and remedy."""


class SolveError(SpiceError, RuntimeError):
    """The problem is well formed, but no solution was found."""


class SpiceWarning(UserWarning):
    """A result stands, with a caveat that the user should read."""


class Unsolved(SolveError):
    """A failure whose `cause` can be told without the remedy, by a caller that has its own."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".rstrip()


class NoPowerFlow(Unsolved):
    """The power flow at the network's own set-points has no usable solution."""

    def __init__(
        self,
        cause: str,
        remedy: str = "Study the optimal dispatch instead: optimal_power_flow(network).network, "
        "or --dispatch opf on uq, mc and sweep.",
    ) -> None:
        super().__init__(cause, remedy)


class NoExpansion(Unsolved):
    """The projected equations were not solved."""


class NoOptimum(SolveError):
    """An optimal power flow has a point within its limits, but IPOPT did not converge."""
