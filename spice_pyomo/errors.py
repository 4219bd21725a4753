"""The exceptions and the warning that the package raises."""


class SpiceError(Exception):
    """Base of every failure that this package reports."""


class InputError(SpiceError, ValueError):
    """A case, study, option or file cannot be used. The message gives cause and remedy."""


class SolveError(SpiceError, RuntimeError):
    """The problem is well formed, but no solution was found."""


class SpiceWarning(UserWarning):
    """A result stands, with a caveat that the user should read."""
