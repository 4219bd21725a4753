"""SPICE's stages after the power flow: degree 1, the cutoff, and the higher degrees."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from spice_pyomo.chaos import Basis, basis_size, small_coefficients, tensor_size
from spice_pyomo.engines import safeguard
from spice_pyomo.engines.engine import Engine, Nominal, Projected
from spice_pyomo.engines.following import Following
from spice_pyomo.engines.outputs import PolynomialLayout
from spice_pyomo.engines.shifts import Shifted
from spice_pyomo.engines.stage import Stage
from spice_pyomo.engines.switches import Switches
from spice_pyomo.network import Network
from spice_pyomo.support import Array, defaults, number_in, one_of, require_memory, whole_number
from spice_pyomo.uncertainty import Uncertainty, require_study

NO_SPARSITY = dict.fromkeys(("voltages", "with_injections", "dropped"), 0.0)


@dataclass(frozen=True)
class Method:
    """The options of `spice` that shape the expansion."""

    engine: str
    degree: int
    cutoff: float = defaults.CUTOFF
    truncate: bool = True
    safeguard: bool = True

    def record(self) -> dict[str, Any]:
        """As an expansion's `options` hold them."""
        return asdict(self) | {"degree": int(self.degree), "cutoff": float(self.cutoff)}

    def check_options(self) -> None:
        one_of("engine", self.engine, defaults.ENGINES)
        number_in("cutoff", self.cutoff, 0)
        number_in("degree", whole_number("degree", self.degree, 1), 1, 20)

    def check(self, network: Network, uncertainty: Uncertainty) -> None:
        """Refuse bad options, and work that the machine cannot hold."""
        require_study(network, uncertainty)
        self.check_options()
        inputs, grid = len(uncertainty.names), network.grid
        functions = basis_size(inputs, self.degree)
        products = float(tensor_size(inputs, self.degree, self.truncate))
        unknowns = 2.0 * len(grid.bus) + len(grid.gen)
        needed = 260 * unknowns * functions + 100 * products
        remedy = "Use fewer inputs (areas) or a lower degree."
        if self.engine == "ipopt":
            needed += unknowns * (7_000 * functions + 250 * products)
            remedy = "Use the newton engine, fewer inputs (areas) or a lower degree."
        work = f"Degree {self.degree} in {inputs} inputs ({functions:,} basis functions)"
        require_memory(needed, f"{work} on the {self.engine} engine", remedy)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The (state rows, K) `table` of an expansion, and how it came about."""

    basis: Basis
    table: Array
    solves: list[Stage]
    sparsity: dict[str, float]
    following: Following | None


def solve_stages(
    engine: Engine, nominal: Nominal, uncertainty: Uncertainty, method: Method
) -> Coefficients:
    values, solves = nominal.point[:, None], [nominal.stage]
    sparsity = dict(NO_SPARSITY)
    voltages = np.intersect1d(nominal.map.voltages, nominal.system.equations.unknowns)
    for degree in range(1, int(method.degree) + 1):
        basis = Basis(uncertainty.marginals, degree)
        dropped = np.zeros((len(values), basis.size), dtype=bool)
        if degree == 2:
            slopes = values[:, 1:]
        if cut := degree > 1 and method.cutoff > 0:
            dropped[voltages] = small_coefficients(basis, slopes[voltages], method.cutoff)
            count = nominal.map.voltages.size * int((basis.degrees == 2).sum())
            injections = _small_injections(nominal, uncertainty, basis, slopes, method.cutoff)
            sparsity["voltages"] = int(dropped.sum()) / count
            sparsity["with_injections"] = (int(dropped.sum()) + injections) / (2 * count)
        problem = Projected(basis, values, dropped, method.truncate, least_squares=cut)
        if method.safeguard and dropped.any():
            values, stages = _solve_with_safeguard(engine, nominal, problem, uncertainty)
            solves += stages
        else:
            values, stage = engine.expand(nominal, problem)
            solves.append(stage)
        if cut:
            sparsity["dropped"] = solves[-1].dropped / count
    following = _following(nominal, nominal.switches, values) if nominal.switches else None
    return Coefficients(basis, nominal.map.state(values), solves, sparsity, following)


def _following(nominal: Nominal, switches: Switches, values: Array) -> Following:
    shifted, layout = (
        Shifted(nominal),
        PolynomialLayout(nominal.grid, nominal.map.extras, nominal.layout.voltages),
    )
    state = shifted.readout(nominal.map.symbols, nominal.map.scale)
    return Following(
        switches,
        values[shifted.arguments] * shifted.size,
        shifted.response,
        shifted.readout(shifted.arguments, shifted.size),
        layout.derivatives(nominal.state) @ state,
    )


def _solve_with_safeguard(
    engine: Engine, nominal: Nominal, problem: Projected, uncertainty: Uncertainty
) -> tuple[Array, list[Stage]]:
    """Drop only what is foreseen to be harmless, and solve again in full if it was not."""
    equations = nominal.projected(problem.basis, problem.truncate)
    probes = uncertainty.sample(safeguard.PROBES, seed=0)
    dropped, estimate = safeguard.negligible_coefficients(
        equations, problem.start, problem.dropped, probes
    )
    start = estimate if engine.name == "newton" else problem.start  # IPOPT borrows no step
    values, stage = engine.expand(nominal, replace(problem, start=start, dropped=dropped))
    if not (dropped.any() and safeguard.displaced(equations, values, probes)):
        return values, [stage]
    values, again = engine.expand(
        nominal, replace(problem, start=values, dropped=np.zeros_like(dropped))
    )
    return values, [stage, again]


def _small_injections(
    nominal: Nominal, uncertainty: Uncertainty, basis: Basis, first_degree: Array, cutoff: float
) -> int:
    """How many second-degree coefficients of the bus injections p and q the rule names.

    The paper counts these too. An injection that no input moves counts in full.
    """
    grid = nominal.grid
    demand = uncertainty.demand(grid)
    outputs = nominal.map.state(first_degree)[2 * len(grid.bus) :]
    count, second = 0, basis.degrees == 2
    for i, response in enumerate((demand.p, demand.q)):
        net = -response.toarray()
        np.add.at(net, grid.gen_bus, outputs[i * len(grid.gen) : (i + 1) * len(grid.gen)])
        moved = net.any(axis=1)
        count += int(small_coefficients(basis, net[moved] / grid.power_size, cutoff).sum())
        count += int((~moved).sum() * second.sum())
    return count
