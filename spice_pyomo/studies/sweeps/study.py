"""The study of one scenario. It is what travels to the workers."""

from __future__ import annotations

import hashlib
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.model.building import flow_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.nominal import make_engine
from spice_pyomo.engines.power_flow.engine import Engine
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import InputError, NoPowerFlow, SolveError
from spice_pyomo.network import Network
from spice_pyomo.parallel.threads import serial
from spice_pyomo.propagation import accuracy_against, expand, run_samples, warn_if_unsolved
from spice_pyomo.scenarios.changes import BASE, Scenario, changed, cut_off
from spice_pyomo.scenarios.flows import ScenarioFlows
from spice_pyomo.solvers import compiled_kernels
from spice_pyomo.studies.optimal_power_flow import optimal_power_flow
from spice_pyomo.studies.sweeps.rows import Risks, Row, summarise
from spice_pyomo.support import defaults, listening, one_of, whole_number
from spice_pyomo.uncertainty import Uncertainty, require_study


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
    basis: str
    per_input: float | None

    @property
    def method(self) -> Method:
        return Method(self.engine, self.degree, basis=self.basis, per_input=self.per_input)

    @property
    def flags(self) -> dict[str, Any]:
        """Those that say how the grid behaves."""
        return {name: bool(getattr(self, name)) for name in Physics().flags}

    def checked(self, network: Network, uncertainty: Uncertainty) -> Options:
        """The same in plain types, with those that Monte Carlo does not use at their defaults."""
        Physics(**self.flags)
        one_of("dispatch", self.dispatch, defaults.DISPATCHES)
        require_study(network, uncertainty)
        expands = self.method.for_uq(self.uq, network, uncertainty, defaults.SWEEP_ENGINE)
        return replace(
            self,
            degree=int(self.degree) if expands else 2,
            engine=self.engine if expands else "newton",
            per_input=self.per_input and float(self.per_input),
            samples=whole_number("samples", self.samples, 1),
            seed=whole_number("seed", self.seed, 0),
            **self.flags,
        )


class Study:
    """Making one studies the base case, and raises SolveError if that has no solution."""

    def __init__(
        self,
        network: Network,
        uncertainty: Uncertainty,
        options: Options,
        model: Any,
        scenarios: list[Scenario],
    ) -> None:
        self._uncertainty, self._options, self._scenarios = uncertainty, options, scenarios
        self._physics = Physics(model, **options.flags)
        self._risks: Risks | None = None
        self.model_digest = (
            None if model is None else _checked_digest(network, uncertainty, self._physics, options)
        )
        priced, self._set_points = {}, {}
        with serial():
            if options.dispatch != "file":
                optimum = optimal_power_flow(network, uncertainty, model=model)
                network = replace(optimum.network, branch=network.branch)
                priced = {"cost": optimum.cost}
                if model is not None:
                    self._set_points = optimum.set_points | {
                        "imbalance_offset": np.zeros(len(model.islands))
                    }
            self._network = network
            row, self._risks = self._assess(self._flows.base, uncertainty, BASE)
        self.base_row = row | priced

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_flows", "_engine")
        }

    @cached_property
    def _engine(self) -> Engine:
        return make_engine(self._options.engine)

    @cached_property
    def _flows(self) -> ScenarioFlows:
        """Each worker builds its own, once."""
        study = self._network, self._uncertainty, self._physics
        return ScenarioFlows(*study, self._engine, self._scenarios, self._set_points)

    def __call__(self, scenario: Scenario) -> Row:
        if lost := cut_off(self._network.grid, scenario):
            return {"status": "split", "reason": lost}
        priced = {}
        try:
            with listening(None):
                uncertainty = self._uncertainty.scaled(scenario.load_factor)
                network = changed(self._flows.base, uncertainty, scenario, self._options.saturate)
                if self._options.dispatch == "opf-each":
                    optimum = optimal_power_flow(network, uncertainty)
                    network, priced = optimum.network, {"cost": optimum.cost}
                return self._assess(network, uncertainty, scenario)[0] | priced
        except (SolveError, InputError) as error:
            cause = error.cause if isinstance(error, NoPowerFlow) else str(error)
            status = "no_solution" if isinstance(error, SolveError) else "failed"
            return {"status": status, "reason": " ".join(cause.split())} | priced

    def _assess(
        self, network: Network, uncertainty: Uncertainty, scenario: Scenario
    ) -> tuple[Row, Risks]:
        compiled_kernels()  # if this warns, it is of the machine and not of the scenario
        o, expansion = self._options, None
        inputs = uncertainty.sample(o.samples, seed=o.seed)
        row: Row = {"status": "ok"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            flow = self._flows(network, uncertainty, scenario)
            sampler = Sampler(flow)
            if o.uq == "mc":
                samples = warn_if_unsolved(
                    run_samples(sampler, inputs, sampler.layout.limited), sampler
                )
                row["unsolved"] = samples.unsolved
            else:
                expansion = expand(self._engine, flow, uncertainty, o.method, self._physics)
                samples = expansion.for_limits(inputs, only_at_risk=True)
                accuracy = accuracy_against(sampler, expansion, defaults.CHECK_SAMPLES, o.seed)
                row |= {"trusted": accuracy.trusted, "reason": "; ".join(accuracy.doubts)}
            summary, risks = summarise(samples, expansion, self._risks)
        row["warnings"] = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
        return row | summary, risks


def _checked_digest(
    network: Network, uncertainty: Uncertainty, physics: Physics, options: Options
) -> str:
    """Check an edited model, and return a digest of its equations and limits."""
    if options.dispatch == "opf-each":
        raise InputError(
            'dispatch="opf-each" builds an OPF for each scenario, which `model` does not describe. '
            'Use "opf" or "file".'
        )
    system = flow_system(network, uncertainty, physics)
    bounds = [
        side for extra in system.model.map.extras.values() for side in (extra.lower, extra.upper)
    ]
    groups = system.model.compiled.functions.groups
    calls = [part for calls in groups for part in (np.array(repr(calls.form)), calls.constants)]
    arrays = (*vars(system.terms).values(), *bounds, *calls)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
