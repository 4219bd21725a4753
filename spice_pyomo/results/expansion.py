"""The grid's state as a polynomial of the uncertain inputs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._checks import one_of
from spice_pyomo._memory import require_memory
from spice_pyomo.chaos import Basis, ProductTensor, product_tensor, sobol_indices, square_moments
from spice_pyomo.network import Network
from spice_pyomo.network.quantities import ENDS, QUANTITIES
from spice_pyomo.results.display import notebook_html
from spice_pyomo.results.layout import Extra
from spice_pyomo.results.polynomials import PolynomialLayout, end_phasors
from spice_pyomo.results.samples import QUANTILES, Samples, checked_inputs
from spice_pyomo.results.states import States
from spice_pyomo.results.tables import frame, labelled
from spice_pyomo.uncertainty import Uncertainty

if TYPE_CHECKING:
    from pandas import DataFrame

_CONSTANT = 1e-8  # a deviation below this share of its size is the solver's rounding
_DRIVEN_ROWS = 50


@dataclass(frozen=True)
class Stage:
    """One solve on the way to an expansion. `residual` is the largest mismatch, in per unit."""

    stage: str
    variables: int
    equations: int
    dropped: int
    iterations: int
    residual: float
    seconds: float
    jacobian: str


class Expansion:
    """A polynomial chaos expansion of every voltage and generator output.

    `network` and `uncertainty` are what it was built for, and `options` how. `sparsity` holds the
    shares of second-degree coefficients that the cutoff rule names, among the voltages
    ("voltages") and with the bus injections counted too ("with_injections"), and the share of the
    voltages' that stayed out of the problem after the safeguard ("dropped").
    """

    def __init__(
        self,
        network: Network,
        uncertainty: Uncertainty,
        basis: Basis,
        table: Array,
        *,
        extras: dict[str, Extra],
        stages: list[Stage],
        sparsity: dict[str, float],
        options: dict[str, Any],
    ) -> None:
        self.network, self.uncertainty = network, uncertainty
        self.sparsity, self.options = sparsity, options
        self._basis, self._table, self._stages = basis, table, stages
        buses = len(network._grid.bus)
        voltages = table[:buses, 0] + 1j * table[buses : 2 * buses, 0]
        self._layout = PolynomialLayout(network._grid, extras, voltages)

    def _repr_html_(self) -> str:
        return notebook_html(self)

    def __repr__(self) -> str:
        return (
            f"<Expansion of {self.network.name}: degree {self._basis.degree}, "
            f"{len(self.uncertainty.names)} inputs, {self._basis.size:,} basis functions>"
        )

    @property
    def stages(self) -> DataFrame:
        """Each solve's size, time, iterations, residual and kind of Jacobian."""
        return frame([asdict(stage) for stage in self._stages]).set_index("stage")

    def evaluate(self, xi: Any) -> Samples:
        """The state at each row of an (M, n) array of standardised inputs, of any distribution."""
        inputs = checked_inputs(xi, len(self.uncertainty.names))
        states = States(self._layout, inputs, self._outputs, self._basis)
        return Samples(self._layout, inputs, np.ones(len(inputs), dtype=bool), states)

    def sample(self, samples: int = 10_000, *, seed: int = 0) -> Samples:
        """The state at random inputs: the same ones that `monte_carlo` draws from this seed."""
        return self.evaluate(self.uncertainty.sample(samples, seed=seed))

    def summary(
        self,
        samples: int = 10_000,
        *,
        seed: int = 0,
        quantities: Iterable[str] | None = None,
        quantiles: Sequence[float] = QUANTILES,
    ) -> DataFrame:
        """`Samples.summary` of that many samples: a row per quantity and element."""
        return self.sample(samples, seed=seed).summary(quantities=quantities, quantiles=quantiles)

    def risk(self, samples: int = 10_000, *, seed: int = 0) -> DataFrame:
        """`Samples.risk`, with the input that drives each limit and its total Sobol index.

        Drivers are given for every limit that is ever passed, and for the 50 nearest others.
        """
        table = self.sample(samples, seed=seed).risk()
        driver, share = np.full(len(table), "", dtype=object), np.full(len(table), np.nan)
        chosen = table.head(int((table["probability"] > 0).sum()) + _DRIVEN_ROWS)
        for name, rows in chosen.groupby("quantity"):
            position = {label: i for i, label in enumerate(self._layout.elements(name))}
            total = self._sobol(name, np.array([position[e] for e in rows["element"]]))[1]
            varies = total.max(axis=1) > 0
            driver[rows.index[varies]] = np.array(self.uncertainty.names)[total[varies].argmax(1)]
            share[rows.index[varies]] = total[varies].max(axis=1)
        return table.assign(driver=driver, driver_share=share)

    def sobol(self, quantity: str, *, total: bool = False) -> DataFrame:
        """First-order or total Sobol indices, a row per element and a column per input.

        Those of a magnitude (voltage, current, apparent power) are those of its square.
        """
        (name,) = self._layout.checked([quantity])
        elements = self._layout.elements(name)
        indices = self._sobol(name, np.arange(len(elements)))[bool(total)]
        return frame(indices, elements, self._layout.kind(name), columns=self.uncertainty.names)

    def moments(self) -> DataFrame:
        """The exact mean and deviation of V² and of I² at each branch end, in per unit."""
        layout, branches = self._layout, np.arange(len(self._layout.grid.branch))
        phasors = {"vm_pu": layout.phasors(self._table)}
        phasors |= {f"i_{e}_pu": end_phasors(layout, self._table, e, branches)[1] for e in ENDS}
        moments = {name: square_moments(self._basis, z) for name, z in phasors.items()}
        parts = {n: {"mean": m, "std": np.sqrt(np.maximum(v, 0))} for n, (m, v) in moments.items()}
        names = {"vm_pu": "v2_pu", "i_from_pu": "i2_from_pu", "i_to_pu": "i2_to_pu"}
        return labelled(layout, parts).rename(index=names, level="quantity")

    def coefficients(self, quantity: str) -> DataFrame:
        """The coefficients of vr_pu, vi_pu, pg_mw, qg_mvar or an edited model's variable.

        A row per element; a column per basis function, named by the inputs that it multiplies.
        """
        layout, names = self._layout, self.uncertainty.names
        name = one_of("quantity", quantity, layout.starts)
        labels = [" * ".join(names[j] for j in f if j >= 0) or "mean" for f in self._basis.factors]
        values = self._table[layout.state_rows(name)] * layout.scale(name)
        return frame(values, layout.elements(name), layout.kind(name), columns=labels)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one compressed .npz file, which `load_expansion` reads without the case file."""
        from spice_pyomo.results.storage import save_expansion

        save_expansion(self, path)

    @cached_property
    def _tensor(self) -> ProductTensor:
        return product_tensor(self._basis, truncate=self.options["truncate"])

    @cached_property
    def _outputs(self) -> Array:
        rows = 3 * len(self._layout.grid.bus) + 4 * len(self._layout.grid.branch)
        work = f"Expanding the flows in {self._basis.size:,} basis functions"
        require_memory(8.0 * rows * self._basis.size, work, "Use fewer inputs or a lower degree.")
        return self._layout.extended(self._table, self._tensor)

    def _sobol(self, name: str, positions: Array) -> tuple[Array, Array]:
        polynomial = self._layout.driving(self._outputs, self._tensor, name, positions)
        size = self._layout.sizes(name)[positions] / self._layout.scale(name)
        size **= 1 + (name in QUANTITIES and QUANTITIES[name].formula in ("apparent", "current"))
        polynomial[np.linalg.norm(polynomial[:, 1:], axis=1) < _CONSTANT * size] = 0
        return sobol_indices(self._basis, polynomial)
