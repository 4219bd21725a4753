"""The study of one scenario. It is what travels to the workers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

from spice_pyomo._checks import one_of, whole_number
from spice_pyomo._progress import listening
from spice_pyomo._threads import serial
from spice_pyomo.errors import InputError, SolveError
from spice_pyomo.network import Network
from spice_pyomo.studies.accuracy import check_expansion
from spice_pyomo.studies.engines import NoPowerFlow
from spice_pyomo.studies.monte_carlo import Sampler, reported
from spice_pyomo.studies.optimal_power_flow import optimal_power_flow
from spice_pyomo.studies.spice import Method, spice
from spice_pyomo.studies.sweeps.changes import changed, cut_off, settled
from spice_pyomo.studies.sweeps.rows import Risks, Row, summarise
from spice_pyomo.studies.sweeps.scenarios import Scenario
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

    def checked(self, network: Network, uncertainty: Uncertainty) -> Options:
        """The same in plain types, with those that Monte Carlo does not use at their defaults."""
        one_of("dispatch", self.dispatch, ("file", "opf", "opf-each"))
        expands = one_of("uq", self.uq, ("spice", "mc")) == "spice"
        Method(self.engine, self.degree if expands else 1).check(network, uncertainty)
        return replace(
            self,
            degree=int(self.degree) if expands else 2,
            engine=self.engine if expands else "newton",
            samples=whole_number("samples", self.samples, 1),
            seed=whole_number("seed", self.seed, 0),
            distributed_slack=bool(self.distributed_slack),
            enforce_q_limits=bool(self.enforce_q_limits),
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
            flags = options.distributed_slack, options.enforce_q_limits
            self._base = settled(network, uncertainty, options.engine, *flags)
            row, self._risks = self._assess(self._base, uncertainty)
        self.base_row = row | priced

    def __call__(self, scenario: Scenario) -> Row:
        if lost := cut_off(self._base._grid, scenario):
            return {"status": "split", "reason": lost}
        priced = {}
        try:
            with listening(None):
                uncertainty = self._uncertainty._scaled(scenario.load_factor)
                network = changed(self._base, uncertainty, scenario)
                if self._options.dispatch == "opf-each":
                    optimum = optimal_power_flow(network, uncertainty)
                    network, priced = optimum.network, {"cost": optimum.cost}
                return self._assess(network, uncertainty)[0] | priced
        except (SolveError, InputError) as error:
            cause = error.cause if isinstance(error, NoPowerFlow) else str(error)
            status = "no_solution" if isinstance(error, SolveError) else "failed"
            return {"status": status, "reason": " ".join(cause.split())} | priced

    def _assess(self, network: Network, uncertainty: Uncertainty) -> tuple[Row, Risks]:
        o, expansion = self._options, None
        inputs = uncertainty.sample(o.samples, seed=o.seed)
        row: Row = {"status": "ok"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if o.uq == "mc":
                sampler = Sampler.of(
                    network, uncertainty, None, o.distributed_slack, o.enforce_q_limits
                )
                samples = reported(sampler.run(inputs, keep=False, names=sampler.layout.limited))
                row["unsolved"] = len(samples) - int(samples.converged.sum())
            else:
                expansion = spice(
                    network,
                    uncertainty,
                    degree=o.degree,
                    engine=o.engine,
                    distributed_slack=o.distributed_slack,
                    enforce_q_limits=o.enforce_q_limits,
                )
                samples, accuracy = (
                    expansion.evaluate(inputs),
                    check_expansion(expansion, seed=o.seed),
                )
                row |= {"trusted": accuracy.trusted, "reason": "; ".join(accuracy.doubts)}
            summary, risks = summarise(samples, expansion, self._risks)
        row["warnings"] = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
        return row | summary, risks
