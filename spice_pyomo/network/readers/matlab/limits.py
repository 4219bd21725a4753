"""How much a case file may ask of the interpreter, and how it is told no."""

MAX_NESTING = 32
MAX_TERMS = 1_000_000  # names and numbers outside plain rows
MAX_RANGE = 1_000_000
MAX_MATRIX = 20_000_000  # numbers in one computed matrix
MAX_COMPUTED = 100_000_000  # numbers computed or copied by the whole file
MAX_UNREAD = 1_000  # assignments that fail


class Refusal(Exception):
    """Something in the file cannot be evaluated. `at` is its offset in the text, once known."""

    def __init__(self, message: str, at: int | None = None) -> None:
        super().__init__(message)
        self.at = at


def check_size(count: float) -> None:
    """Call before making a matrix of `count` numbers."""
    if count > MAX_MATRIX:
        raise Refusal(f"a matrix would hold more than the limit of {MAX_MATRIX:,} numbers")
