"""The options that shape an expansion, and the room that it needs."""

import math
import warnings
from dataclasses import asdict, dataclass
from typing import Any

from spice_pyomo.chaos import basis_size, count_of_degree, tensor_size
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.network import Grid, Network
from spice_pyomo.support import announce, defaults, number_in, one_of, require_memory, whole_number
from spice_pyomo.uncertainty import Uncertainty, require_study

_HIGHEST_SPARSE_DEGREE = 4
_SECONDS, _MINUTES = 60_000, 600_000  # coefficients of the voltages, for which IPOPT takes so long


@dataclass(frozen=True)
class Method:
    """The options of `spice` that shape the expansion."""

    engine: str
    degree: int
    cutoff: float = defaults.CUTOFF
    truncate: bool = True
    safeguard: bool = True
    basis: str = defaults.BASES[0]
    per_input: float | None = None

    def record(self) -> dict[str, Any]:
        """As an expansion's `options` hold them."""
        return asdict(self) | {"degree": int(self.degree), "cutoff": float(self.cutoff)}

    def kept(self, inputs: int) -> int | None:
        """How many functions of each higher degree a sparse basis keeps at least. None for a full
        one."""
        many = self.basis == "auto" and inputs > defaults.MOST_FULL_INPUTS
        if self.degree == 1 or not (many or self.basis == "sparse"):
            return None
        return math.ceil((self.per_input or defaults.PER_INPUT) * inputs)

    def functions(self, inputs: int) -> int:
        """The size of the basis, before a default sparse one grows."""
        if (kept := self.kept(inputs)) is None:
            return basis_size(inputs, self.degree)
        higher = (min(kept, count_of_degree(inputs, d)) for d in range(2, self.degree + 1))
        return 1 + inputs + sum(higher)

    def check_options(self) -> None:
        one_of("engine", self.engine, defaults.ENGINES)
        one_of("basis", self.basis, defaults.BASES)
        number_in("cutoff", self.cutoff, 0)
        number_in("degree", whole_number("degree", self.degree, 1), 1, 20)
        if self.per_input is not None:
            number_in("per_input", self.per_input, 1e-3)

    def for_uq(
        self, uq: str, network: Network, uncertainty: Uncertainty, engine: str
    ) -> "Method | None":
        """The checked method, or None for Monte Carlo, which leaves no use for these options.
        `engine` is the caller's default."""
        if one_of("uq", uq, defaults.UQ) == "spice":
            self.check(network, uncertainty)
            return self
        self.check_options()
        if self.basis != defaults.BASES[0] or self.per_input is not None:
            raise InputError('basis and per_input shape an expansion, and uq="mc" makes none.')
        # True power flows are solved by Newton's method, so naming that engine is no mistake.
        idle = {
            "degree": self.degree != defaults.DEGREE,
            "engine": self.engine not in (engine, "newton"),
        }
        for name in filter(idle.get, idle):
            warnings.warn(
                f'{name}={getattr(self, name)!r} has no effect with uq="mc", which makes no '
                "expansion and solves its power flows by Newton's method. Leave it out.",
                SpiceWarning,
                stacklevel=3,
            )
        return None

    def check(self, network: Network, uncertainty: Uncertainty) -> None:
        """Refuse bad options, and work that the machine cannot hold."""
        require_study(network, uncertainty)
        self.check_options()
        inputs = len(uncertainty.names)
        is_sparse = self.kept(inputs) is not None
        if is_sparse and self.degree > _HIGHEST_SPARSE_DEGREE:
            raise InputError(
                f"A sparse basis goes up to degree {_HIGHEST_SPARSE_DEGREE}. Lower the degree, or "
                'use basis="full" with fewer inputs.'
            )
        if self.per_input is not None and not is_sparse:
            warnings.warn(
                'per_input has no effect, since the basis is full. Use basis="sparse" and a degree '
                "above 1.",
                SpiceWarning,
                stacklevel=3,
            )
        self.require_room(network.grid, inputs, self.functions(inputs))
        if self.engine == "ipopt":
            _tell_of_a_long_solve(2 * len(network.grid.bus) * self.functions(inputs))

    def require_room(self, grid: Grid, inputs: int, functions: int) -> None:
        is_sparse = self.kept(inputs) is not None
        products = float(tensor_size(inputs, self.degree, self.truncate, functions))
        unknowns = 2.0 * len(grid.bus) + len(grid.gen)
        needed = 130 * unknowns * functions * (2 - is_sparse) + 100 * products
        needed += 60.0 * inputs**2 * is_sparse
        remedy = "a lower per_input" if is_sparse else "a sparse basis"
        remedy += ", fewer inputs (areas) or a lower degree."
        if self.engine == "ipopt":
            needed += unknowns * (7_000 * functions + 250 * products)
            remedy = f"the newton engine, {remedy}"
        work = f"Degree {self.degree} in {inputs} inputs ({functions:,} basis functions)"
        require_memory(needed, f"{work} on the {self.engine} engine", f"Use {remedy}")


def _tell_of_a_long_solve(coefficients: int) -> None:
    text = (
        f"IPOPT will solve for about {coefficients:,} coefficients, which takes "
        f"{'minutes' if coefficients > _MINUTES else 'a while'}. The newton engine "
        "(--engine newton) gives the same answer far sooner."
    )
    if coefficients > _MINUTES:
        warnings.warn(text, SpiceWarning, stacklevel=4)
    elif coefficients > _SECONDS:
        announce(text)
