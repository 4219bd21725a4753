"""The study of one scenario. It is what travels to the workers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

from spice_pyomo.engines.models import Physics
from spice_pyomo.engines.sampler import Sampler
from spice_pyomo.engines.stages import Method
from spice_pyomo.errors import InputError, NoPowerFlow, SolveError
from spice_pyomo.network import Network
from spice_pyomo.parallel.threads import serial
from spice_pyomo.solvers import compiled_kernels
from spice_pyomo.studies.check_expansion import check_expansion
from spice_pyomo.studies.monte_carlo import run_samples, warn_if_unsolved
from spice_pyomo.studies.opf.run import optimal_power_flow
from spice_pyomo.studies.spice import spice
from spice_pyomo.studies.sweeps.changes import changed, cut_off, solved_base_case
from spice_pyomo.studies.sweeps.rows import Risks, Row, summarise
from spice_pyomo.studies.sweeps.scenarios import Scenario
from spice_pyomo.support import defaults, listening, one_of, whole_number
from spice_pyomo.uncertainty import Uncertainty


@dataclass(frozen=True)
class Options:
    """The options of `sweep` that shape a scenario's row."""

    dispatch: str
    uq: str
    degree: int
    engine: str
    samples: int
    seed: int
    distributed_slack: bool
    enforce_q_limits: bool
    saturate: bool

    @property
    def flags(self) -> dict[str, Any]:
        """Those that say how the grid behaves."""
        return {name: bool(getattr(self, name)) for name in Physics().flags}

    def checked(self, network: Network, uncertainty: Uncertainty) -> Options:
        """The same in plain types, with those that Monte Carlo does not use at their defaults."""
        Physics(**self.flags)
        one_of("dispatch", self.dispatch, defaults.DISPATCHES)
        expands = one_of("uq", self.uq, defaults.UQ) == "spice"
        Method(self.engine, self.degree if expands else 1).check(network, uncertainty)
        return replace(
            self,
            degree=int(self.degree) if expands else 2,
            engine=self.engine if expands else "newton",
            samples=whole_number("samples", self.samples, 1),
            seed=whole_number("seed", self.seed, 0),
            **self.flags,
        )


class Study:
    """Making one studies the base case, and raises SolveError if that has no solution."""

    def __init__(self, network: Network, uncertainty: Uncertainty, options: Options) -> None:
        self._uncertainty, self._options = uncertainty, options
        self._risks: Risks | None = None
        priced = {}
        with serial():
            if options.dispatch != "file":
                optimum = optimal_power_flow(network, uncertainty)
                network, priced = optimum.network, {"cost": optimum.cost}
            self._base = solved_base_case(
                network, uncertainty, options.engine, Physics(**options.flags)
            )
            row, self._risks = self._assess(self._base, uncertainty)
        self.base_row = row | priced

    def __call__(self, scenario: Scenario) -> Row:
        if lost := cut_off(self._base.grid, scenario):
            return {"status": "split", "reason": lost}
        priced = {}
        try:
            with listening(None):
                uncertainty = self._uncertainty.scaled(scenario.load_factor)
                network = changed(self._base, uncertainty, scenario, self._options.saturate)
                if self._options.dispatch == "opf-each":
                    optimum = optimal_power_flow(network, uncertainty)
                    network, priced = optimum.network, {"cost": optimum.cost}
                return self._assess(network, uncertainty)[0] | priced
        except (SolveError, InputError) as error:
            cause = error.cause if isinstance(error, NoPowerFlow) else str(error)
            status = "no_solution" if isinstance(error, SolveError) else "failed"
            return {"status": status, "reason": " ".join(cause.split())} | priced

    def _assess(self, network: Network, uncertainty: Uncertainty) -> tuple[Row, Risks]:
        compiled_kernels()  # if this warns, it is of the machine and not of the scenario
        o, expansion = self._options, None
        inputs = uncertainty.sample(o.samples, seed=o.seed)
        row: Row = {"status": "ok"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if o.uq == "mc":
                sampler = Sampler.of(network, uncertainty, Physics(**o.flags))
                samples = warn_if_unsolved(run_samples(sampler, inputs, sampler.layout.limited))
                row["unsolved"] = samples.unsolved
            else:
                expansion = spice(network, uncertainty, degree=o.degree, engine=o.engine, **o.flags)
                samples = expansion.evaluate(inputs)
                accuracy = check_expansion(expansion, seed=o.seed)
                row |= {"trusted": accuracy.trusted, "reason": "; ".join(accuracy.doubts)}
            summary, risks = summarise(samples, expansion, self._risks)
        row["warnings"] = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
        return row | summary, risks
