"""The study of one scenario. It is what travels to the workers."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from spice_pyomo.engines.expansion.method import Method
from spice_pyomo.engines.model.building import flow_system
from spice_pyomo.engines.model.physics import Physics
from spice_pyomo.engines.nominal import make_engine
from spice_pyomo.engines.power_flow.engine import Engine
from spice_pyomo.engines.sampling.sampler import Sampler
from spice_pyomo.errors import InputError, NoPowerFlow, SolveError
from spice_pyomo.formulations import with_edited_loads
from spice_pyomo.network import Loss, Network
from spice_pyomo.network.columns import PG, QG, VG
from spice_pyomo.parallel.threads import serial
from spice_pyomo.propagation import (
    accuracy_against,
    expand,
    run_samples,
    warn_if_unsolved,
    warn_of_controls,
)
from spice_pyomo.results import Samples
from spice_pyomo.scenarios.changes import BASE, Scenario, at_level, without
from spice_pyomo.scenarios.flows import ScenarioFlows
from spice_pyomo.scenarios.levels import Level
from spice_pyomo.scenarios.outage_flows import OutageFlows
from spice_pyomo.scenarios.outages import Outages
from spice_pyomo.solvers import compiled_kernels
from spice_pyomo.studies.optimal_power_flow import optimal_power_flow
from spice_pyomo.studies.sweeps.estimates import Estimator
from spice_pyomo.studies.sweeps.rows import Driver, Risks, Row, sobol_driver, summarise
from spice_pyomo.support import defaults, listening, one_of, whole_number
from spice_pyomo.uncertainty import Uncertainty, require_study, with_forecast

# On a smaller grid an outage's own expansion is quick, and with fewer samples probes gain nothing.
_LARGE_GRID, _MANY_SAMPLES = 400, 100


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
        if self.dispatch == "opf-each" and uncertainty.source_table.freedom is not None:
            raise InputError(
                'dispatch="opf-each" does not set the plants anew for each scenario. Use "opf", or '
                "leave curtail and q_min_mvar out of the study."
            )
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


@dataclass
class _Level:
    """The grid at one load and dispatch, before or after a loss."""

    uncertainty: Uncertainty
    flows: OutageFlows
    estimator: Estimator | None = None


class Study:
    """Making one studies the base case, and raises SolveError if that has no solution."""

    _last: tuple[tuple[Level, bool], _Level] | None = None

    def __init__(
        self,
        network: Network,
        uncertainty: Uncertainty,
        options: Options,
        model: Any,
        scenarios: list[Scenario],
        outages: Outages | None,
    ) -> None:
        self._outages = outages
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
            row, self._risks = self._assess(self._level(BASE), BASE)
        self.base_row = row | priced | {"lost_load_mw": 0.0}

    def base_rows(self) -> Iterator[Row]:
        """`base_row`, and then as releases up to 0.2.0 made it, with no combined functions."""
        yield self.base_row
        o, level = self._options, self._level(BASE)
        if o.uq == "mc" or not o.method.kept(len(level.uncertainty.names)):
            return
        loss, inputs = (
            self._flows.losses[BASE[:2]],
            level.uncertainty.sample(o.samples, seed=o.seed),
        )
        with serial(), warnings.catch_warnings(action="ignore"):  # `base_row` has them
            flow = level.flows.afresh(loss, self._engine)
            made = expand(self._engine, flow, level.uncertainty, o.method, self._physics)
            samples = made.without_combined().for_limits(inputs, only_at_risk=True)
            row = summarise(samples, lambda *_: "", None, loss.buses)[0]
        yield row

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_flows", "_engine", "_last")
        }

    @cached_property
    def _engine(self) -> Engine:
        return make_engine(self._options.engine)

    @cached_property
    def _flows(self) -> ScenarioFlows:
        """Each worker builds its own, once."""
        study = self._network, self._uncertainty, self._physics
        return ScenarioFlows(*study, self._engine, self._scenarios, self._set_points, self._outages)

    def __call__(self, scenario: Scenario) -> Row:
        loss = self._flows.losses[scenario[:2]]
        row: Row = {}
        try:
            with listening(None):
                loss.slack_units()  # which raises if no unit is left
                level = self._level(scenario)
                if self._options.dispatch == "opf-each":
                    level, row["cost"] = self._redispatched(level, loss)
                row |= self._assess(level, scenario)[0]
        except (SolveError, InputError) as error:
            cause = error.cause if isinstance(error, NoPowerFlow) else str(error)
            status = "no_solution" if isinstance(error, SolveError) else "failed"
            row |= {"status": status, "reason": " ".join(cause.split())}
        loss = self._with_its_load(loss, scenario.level)
        if len(loss.buses) and row["status"] != "failed":
            row |= {"status": "split", "reason": f"{loss.cut_off} {row.get('reason', '')}".strip()}
        return row | {"lost_load_mw": loss.load_mw}

    def _with_its_load(self, loss: Loss, level: Level) -> Loss:
        """That of the level, and of an edited model."""
        pd, cut_off = loss.grid.pd.copy(), loss.buses
        pd[cut_off] *= level.factors(self._network, self._uncertainty, loss.grid.bus[cut_off])
        grid, model = replace(loss.grid, pd=pd), self._physics.model
        edited = model is not None and len(cut_off)
        return replace(loss, grid=with_edited_loads(model, grid, cut_off) if edited else grid)

    def _level(self, scenario: Scenario) -> _Level:
        key = level, after_loss = scenario.level, any(scenario[:2])
        if self._last is None or self._last[0] != key:
            uncertainty = level.uncertainty(self._network, self._uncertainty)
            if not _same_inputs(uncertainty, self._uncertainty):
                raise InputError(
                    "These forecasts change which inputs the study has. Give its plants a std_mw, "
                    "and a fixed number of components."
                )
            network = at_level(self._flows.base, uncertainty, level, self._options.saturate)
            flows = self._flows.at(network, uncertainty, after_loss=after_loss)
            self._last = key, _Level(uncertainty, flows)
        return self._last[1]

    def _redispatched(self, level: _Level, loss: Loss) -> tuple[_Level, float | None]:
        """With the set-points of the scenario's own OPF, and its cost."""
        regulated = loss.grid.regulation.regulated[loss.grid.gen_bus]
        if np.isin(regulated[loss.running], loss.buses).any():
            raise InputError(
                "It cuts off a bus that a running unit regulates, so opf-each has no set-point for "
                'that unit. Use dispatch="opf", or take its row out of remote_control.'
            )
        network = with_forecast(level.flows.network, level.uncertainty)
        optimum = optimal_power_flow(without(network, loss, level.flows.limits))
        gen = network.gen.copy()
        gen[:, [PG, QG, VG]] = optimum.network.gen[:, [PG, QG, VG]]
        gen[loss.grid.gen[loss.units] - 1, PG] = 0
        for unit in loss.units:  # a lost unit may be the one whose VG counts
            beside = loss.grid.gen[loss.running & (regulated == regulated[unit])]
            gen[loss.grid.gen[unit] - 1, VG] = gen[np.r_[loss.grid.gen[unit], beside][-1] - 1, VG]
        after_loss = bool(len(loss.branches) or len(loss.units))
        flows = self._flows.at(
            replace(network, gen=gen), level.uncertainty, after_loss=after_loss, redispatched=True
        )
        return _Level(level.uncertainty, flows), optimum.cost

    def _assess(self, level: _Level, scenario: Scenario) -> tuple[Row, Risks]:
        compiled_kernels()  # if this warns, it is of the machine and not of the scenario
        loss, names = self._flows.losses[scenario[:2]], level.uncertainty.names
        _require_participants(level.uncertainty, loss)
        estimator = self._estimator(level) if any(scenario[:2]) else None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if found := estimator and estimator(loss):
                drivers = {place: names[i] for place, i in found.drivers.items()}
                row: Row = {"trusted": True}
                samples, driver = found.samples, lambda *place: drivers.get(place, "")
            else:
                row, samples, driver = self._sampled(level, loss)
            summary, risks = summarise(samples, driver, self._risks, loss.buses)
        row["warnings"] = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
        return {"status": "ok"} | row | summary, risks

    def _sampled(self, level: _Level, loss: Loss) -> tuple[Row, Samples, Driver]:
        """By an expansion of the scenario's own, or by true power flows."""
        o, flow = self._options, level.flows.afresh(loss, self._engine)
        sampler, inputs = Sampler(flow), level.uncertainty.sample(o.samples, seed=o.seed)
        if not (len(loss.branches) or len(loss.units)):
            warn_of_controls(sampler, inputs)
        if o.uq == "mc":
            samples = warn_if_unsolved(
                run_samples(sampler, inputs, sampler.layout.limited), sampler
            )
            return {"unsolved": samples.unsolved}, samples, lambda *_: ""
        expansion = expand(self._engine, flow, level.uncertainty, o.method, self._physics)
        samples = expansion.for_limits(inputs, only_at_risk=True)
        accuracy = accuracy_against(sampler, expansion, defaults.CHECK_SAMPLES, o.seed)
        row = {"trusted": accuracy.trusted, "reason": "; ".join(accuracy.doubts)}
        return row, samples, partial(sobol_driver, expansion)

    def _estimator(self, level: _Level) -> Estimator | None:
        o = self._options
        usual = (o.uq, o.engine) == ("spice", "newton") and o.dispatch != "opf-each"
        large = len(self._network.bus) >= _LARGE_GRID and o.samples >= _MANY_SAMPLES
        if level.estimator is None and usual and large:
            study, inputs = (
                (level.uncertainty, o.method),
                level.uncertainty.sample(o.samples, seed=o.seed),
            )
            with suppress(SolveError), warnings.catch_warnings(action="ignore"):
                expansion = expand(self._engine, level.flows.intact, *study, self._physics)
                level.estimator = Estimator(level.flows, expansion.evaluate(inputs))
        return level.estimator


def _same_inputs(new: Uncertainty, base: Uncertainty) -> bool:
    """Whether the base case's model has a slope wherever the new study needs one."""
    return new.names == base.names and not ((new.mixing != 0) > (base.mixing != 0)).nnz


def _require_participants(uncertainty: Uncertainty, loss: Loss) -> None:
    stated = uncertainty.on(loss.grid).participation
    if not (isinstance(stated, str) or any(map(stated.get, loss.grid.gen[loss.running].tolist()))):
        raise InputError("None of the participating generators is left. Give another a factor.")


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
    extras = system.model.map.extras
    bounds = [side for extra in extras.values() for side in (extra.lower, extra.upper)]
    names = np.array(repr({name: extra.labels for name, extra in extras.items()}))
    groups = system.model.compiled.functions.groups
    calls = [part for calls in groups for part in (np.array(repr(calls.form)), calls.constants)]
    # The terms are in units of the symbols' sizes, into which a factor can vanish. They also lack
    # the calls' arguments, and names. Earlier journals have the first digest alone.
    parts = (
        (*vars(system.terms).values(), *bounds, *calls),
        (system.model.compiled.symbol_size, *(calls.arguments for calls in groups), names),
    )
    return "-".join(hashlib.sha256(b"".join(a.tobytes() for a in p)).hexdigest() for p in parts)
