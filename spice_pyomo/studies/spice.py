"""SPICE: the power flow, the degree-1 expansion, the cutoff, and the higher degrees."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spice_pyomo._arrays import Array
from spice_pyomo._checks import instance_of, number_in, one_of, whole_number
from spice_pyomo._memory import require_memory
from spice_pyomo._threads import single_threaded_blas
from spice_pyomo.chaos import Basis, basis_size, small_coefficients, tensor_size
from spice_pyomo.network import Network
from spice_pyomo.results.expansion import Expansion
from spice_pyomo.studies import safeguard as guard
from spice_pyomo.studies.accuracy import POOL, extreme_inputs
from spice_pyomo.studies.engines import ENGINES, Engine, NewtonEngine, NoExpansion
from spice_pyomo.studies.monte_carlo import Sampler
from spice_pyomo.studies.power_flow import nominal_engine, require_plausible
from spice_pyomo.studies.reactive_limits import warn_of_switching
from spice_pyomo.uncertainty import Uncertainty


@dataclass(frozen=True)
class Method:
    """The options of `spice` that shape the expansion."""

    engine: str = "ipopt"
    degree: int = 2
    cutoff: float = 1e-10
    truncate: bool = True
    safeguard: bool = True

    def check_options(self) -> None:
        one_of("engine", self.engine, ENGINES)
        number_in("cutoff", self.cutoff, 0)
        number_in("degree", whole_number("degree", self.degree, 1), 1, 20)

    def check(self, network: Network, uncertainty: Uncertainty) -> None:
        """Refuse bad options, and work that the machine cannot hold."""
        instance_of("network", network, Network, "read_case")
        instance_of("uncertainty", uncertainty, Uncertainty, "load_areas or read_uncertainty")
        self.check_options()
        inputs, grid = len(uncertainty.names), network._grid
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


def spice(
    network: Network,
    uncertainty: Uncertainty,
    *,
    degree: int = 2,
    cutoff: float = 1e-10,
    truncate: bool = True,
    safeguard: bool = True,
    engine: str = "ipopt",
    model: Any = None,
    distributed_slack: bool = False,
    enforce_q_limits: bool = False,
    ipopt_options: Mapping[str, Any] | None = None,
) -> Expansion:
    """Expand the grid's state in polynomials of the uncertain inputs.

    `cutoff` drops second-degree voltage coefficients by the paper's rule, and `safeguard` takes
    back those that matter. `truncate` drops products whose degrees sum to more than `degree` + 1.
    `cutoff=0, truncate=False` is the full expansion. `enforce_q_limits` acts at the nominal point
    only. `model` is an edited `power_flow_model`.
    """
    method = Method(engine, degree, cutoff, bool(truncate), bool(safeguard))
    method.check(network, uncertainty)
    with single_threaded_blas():
        solver, stage, pinned = nominal_engine(
            network, uncertainty, engine, model, distributed_slack, enforce_q_limits, ipopt_options
        )
        require_plausible(solver)
        expansion = expand(solver, uncertainty, method)
    expansion._stages.insert(0, stage)
    expansion.options |= {
        "distributed_slack": bool(distributed_slack),
        "enforce_q_limits": bool(enforce_q_limits),
        "edited_model": model is not None,
    }
    if enforce_q_limits:
        warn_of_switching(expansion, solver.system.model, pinned)
    return expansion


def expand(engine: Engine, uncertainty: Uncertainty, method: Method) -> Expansion:
    """The stages after the power flow, which `engine` has solved."""
    try:
        return _expand(engine, uncertainty, method)
    except NoExpansion as failure:
        inputs = extreme_inputs(uncertainty, seed=0)
        unsolved = int((~Sampler(engine).run(inputs, keep=False).converged).sum())
        verdict = (
            f"{unsolved} of the {len(inputs)} most extreme of {POOL:,} inputs have no power flow. "
            "Lower epsilon, or see with Monte Carlo (mc) how many samples have one."
            if unsolved
            else f"The {len(inputs)} most extreme of {POOL:,} inputs all have a power flow. Use "
            "another degree or engine, other ipopt_options, or Monte Carlo (mc)."
        )
        raise NoExpansion(failure.cause, verdict) from None


def _expand(engine: Engine, uncertainty: Uncertainty, method: Method) -> Expansion:
    system = engine.system
    values, stages = engine.point[:, None], []
    sparsity = dict.fromkeys(("voltages", "with_injections", "dropped"), 0.0)
    for degree in range(1, int(method.degree) + 1):
        basis = Basis(uncertainty._marginals, degree)
        dropped = np.zeros((len(values), basis.size), dtype=bool)
        sparse = degree > 1 and method.cutoff > 0
        if degree == 2:
            first_degree = values[:, 1:]
        if sparse:
            voltages = system.map.voltages[np.isin(system.map.voltages, system.equations.unknowns)]
            dropped[voltages] = small_coefficients(basis, first_degree[voltages], method.cutoff)
            count = system.map.voltages.size * int((basis.degrees == 2).sum())
            injections = _small_injections(engine, uncertainty, basis, first_degree, method.cutoff)
            sparsity["voltages"] = int(dropped.sum()) / count
            sparsity["with_injections"] = (int(dropped.sum()) + injections) / (2 * count)

        guarded = method.safeguard and dropped.any()
        if guarded:
            projected = engine.projected(basis, method.truncate)
            probes = uncertainty.sample(guard.PROBES, seed=0)
            dropped, estimate = guard.negligible(projected, values, dropped, probes)
            if isinstance(engine, NewtonEngine):  # IPOPT borrows no step
                values = estimate
        options = {"truncate": method.truncate, "least_squares": sparse}
        values, stage = engine.expand(basis, values, dropped, **options)
        stages.append(stage)
        if guarded and dropped.any() and guard.spoilt(projected, values, probes):
            dropped[:] = False
            values, stage = engine.expand(basis, values, dropped, **options)
            stages.append(stage)
        if sparse:
            sparsity["dropped"] = int(dropped.sum()) / count
    return Expansion(
        system.network,
        uncertainty,
        basis,
        system.map.state(values),
        extras=system.map.extras,
        stages=stages,
        sparsity=sparsity,
        options=asdict(method) | {"degree": int(method.degree), "cutoff": float(method.cutoff)},
    )


def _small_injections(
    engine: Engine, uncertainty: Uncertainty, basis: Basis, first_degree: Array, cutoff: float
) -> int:
    """How many second-degree coefficients of the bus injections p and q the rule names.

    The paper counts these too. An injection that no input moves counts in full.
    """
    grid = engine.system.network._grid
    demand = uncertainty._demand(grid)
    outputs = engine.system.map.state(first_degree)[2 * len(grid.bus) :]
    count, second = 0, basis.degrees == 2
    for i, response in enumerate((demand.p, demand.q)):
        net = -response.toarray()
        np.add.at(net, grid.gen_bus, outputs[i * len(grid.gen) : (i + 1) * len(grid.gen)])
        moved = net.any(axis=1)
        count += int(small_coefficients(basis, net[moved] / grid.power_size, cutoff).sum())
        count += int((~moved).sum() * second.sum())
    return count
