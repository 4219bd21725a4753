"""Checking that a user's `model=` describes the network and the uncertainty that come with it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from spice_pyomo.algebra import Scaled, uncertain_inputs
from spice_pyomo.chaos import marginal
from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.formulations import VARIABLES, OperatingPoint, description
from spice_pyomo.network import Grid, Network, rows_of
from spice_pyomo.network.columns import REF
from spice_pyomo.quantities import STATE
from spice_pyomo.support import Array, name_buses
from spice_pyomo.uncertainty import Uncertainty

_REMEDY = "Build it with power_flow_model(network, uncertainty), from the same two."
_LEVELS = np.array([0.01, 0.2, 0.5, 0.7, 0.99])


def check_model(
    model: Any, network: Network, uncertainty: Uncertainty | None, distributed_slack: bool
) -> None:
    """A number in the model may differ from the network's because the user has edited it, but not
    because the model was built from another network."""
    names = ("buses", "generators", *VARIABLES)
    if not all(hasattr(model, name) for name in names) or hasattr(model, "basis"):
        raise InputError(f"`model` is not a deterministic power flow model. {_REMEDY}")
    grid = network.grid
    if list(model.buses) != grid.bus.tolist() or list(model.generators) != grid.gen.tolist():
        raise InputError(f"`model` has other buses or generators than {network.name}. {_REMEDY}")
    if distributed_slack:
        raise InputError("With a model of your own, give distributed_slack to power_flow_model.")
    _check_inputs(model, uncertainty)
    _check_origin(model, network, uncertainty)
    for quantity in STATE:
        if any(v.bounds != (None, None) for v in model.component(quantity.variable).values()):
            _warn(
                f"The bounds on {quantity.variable} in `model` are no limits of a study: those "
                "come from the network. Change its tables, or bound a variable of your own."
            )


def _check_inputs(model: Any, uncertainty: Uncertainty | None) -> None:
    for xi in model.xi.values():
        if not xi.fixed or (uncertainty is not None and xi.value != 0):
            state = f"fixed at {xi.value}" if xi.fixed else "free"
            raise InputError(
                f"{xi.name} is {state}, but a study sets the inputs itself. Fix it at 0, and for "
                "given inputs use Expansion.evaluate or monte_carlo."
            )
    if uncertainty is None:
        return
    if len(model.xi) != len(uncertainty.names):
        raise InputError(
            f"`model` has {len(model.xi)} inputs and the study {len(uncertainty.names)}. {_REMEDY}"
        )
    own = dict(zip(map(id, model.xi.values()), uncertainty.marginals, strict=True))
    for marked, distribution in uncertain_inputs(model):
        if id(marked) not in own:
            raise InputError(
                f"{marked.name} is marked as uncertain, but a study's inputs are those of its "
                "uncertainty. Add a source there, and write the quantity in terms of xi."
            )
        if not np.allclose(
            marginal(distribution).quantile(_LEVELS), own[id(marked)].quantile(_LEVELS)
        ):
            raise InputError(
                f"{marked.name} has another distribution in `model` than in the study. {_REMEDY}"
            )


def _check_origin(model: Any, network: Network, uncertainty: Uncertainty | None) -> None:
    if (origin := description(model)).network is None:
        return
    grid, before = network.grid, origin.network.grid
    if before.base_mva != grid.base_mva or not np.array_equal(before.gen_bus, grid.gen_bus):
        raise InputError(
            f"`model` has another baseMVA or other generator buses than {network.name}. {_REMEDY}"
        )
    for table in ("zip_load", "remote_control"):
        if not np.array_equal(rows_of(origin.network, table), rows_of(network, table)):
            raise InputError(f"`model` has another table {table} than {network.name}. {_REMEDY}")
    slacks = (before.kind == REF) & (grid.kind == REF)
    if not np.allclose(np.exp(1j * before.va[slacks]), np.exp(1j * grid.va[slacks]), atol=1e-7):
        raise InputError(f"`model` has other angles at the slack than {network.name}. {_REMEDY}")
    built = OperatingPoint(before, origin.uncertainty)
    wanted = OperatingPoint(grid, uncertainty or origin.uncertainty)

    def differs(name: str, exempt: Any = ()) -> bool:
        """Whether some entry is neither as it was built nor as it has been edited."""
        now = {index: entry.value for index, entry in model.component(name).items()}
        then, given = built.entries(name), wanted.entries(name)
        return any(
            all(abs(held.get(i, 0.0) - given.get(i, 0.0)) > tolerance for held in (then, now))
            for i in (then.keys() | given.keys()).difference(exempt)
        )

    tolerance = 1e-9 * grid.power_size
    checks = {"p_load": "demand", "q_load": "demand"}
    if uncertainty is not None:
        checks |= dict.fromkeys(("p_slope", "q_slope"), "uncertain demand")
        checks["participation"] = "participation factors"
    for name, what in checks.items():
        if differs(name):
            raise InputError(
                f"`model` was built with other {what} ({name}) than this study has. {_REMEDY}"
            )

    tolerance = 1e-5 * min(grid.power_size, 1)
    slack_units = grid.gen[grid.kind[grid.gen_bus] == REF].tolist()
    edited = [b for b, equation in model.voltage_control.items() if not equation.active]
    same_kinds = np.array_equal(before.kind, grid.kind)
    if (
        not same_kinds
        or differs("p_set", slack_units)
        or differs("v_set", edited)
        or differs("q_set")
    ):
        _warn(
            f"`model` has other set-points or bus types than {network.name}, and the model's are "
            "studied. To study the network's, build the model from it."
        )


def check_admittances(model: Any, network: Network, compiled: Scaled) -> None:
    """Branch flows are worked out from the network, so the model's currents must be its I = Y V."""
    grid = network.grid
    if not (buses := _other_currents(model, grid, compiled)).size:
        return
    origin = description(model).network
    found = (
        f"The currents of `model` at {name_buses(buses)} are not those of {network.name}'s branches"
    )
    if origin is None or (origin.grid.ybus != grid.ybus).nnz:
        raise InputError(f"{found} and shunts. {_REMEDY}")
    _warn(
        f"{found} and shunts. Reported flows and losses are, and so ignore this edit. To edit a "
        f"branch, name it in `branches` of power_flow_model."
    )


def _other_currents(model: Any, grid: Grid, compiled: Scaled) -> Array:
    random = np.random.default_rng(0)
    voltages = random.normal(size=len(grid.bus)) + 1j * random.normal(size=len(grid.bus))
    currents = grid.ybus @ voltages
    z, number = compiled.values(), compiled.numbers()
    for name, values in zip(
        ("vr", "vi", "ir", "ii"),
        (voltages.real, voltages.imag, currents.real, currents.imag),
        strict=True,
    ):
        for variable, value in zip(model.component(name).values(), values, strict=True):
            if symbol := number.get(id(variable)):
                z[symbol] = value / compiled.symbol_size[symbol]
    fixed = [b for b in model.buses if model.vr[b].fixed or model.vi[b].fixed]
    near_fixed = abs(grid.ybus) @ np.isin(grid.bus, fixed) > 0
    adjustable = np.isin(grid.branch, list(description(model).adjustable_branches))
    near_fixed[grid.from_bus[adjustable]] = near_fixed[grid.to_bus[adjustable]] = True
    terms, count = compiled.bind(), len(compiled.constraints) + 1
    wrong = np.abs(terms.evaluate(z, count)) > 1e-11 * np.bincount(
        terms.row, np.abs(terms.values(z)), count
    )
    buses = [
        equation.index()
        for equation in map(compiled.constraints.__getitem__, np.flatnonzero(wrong[:-1]))
        if equation.parent_component().name in ("real_current", "imaginary_current")
    ]
    return np.setdiff1d(buses, grid.bus[near_fixed])


def _warn(text: str) -> None:
    warnings.warn(text, SpiceWarning, stacklevel=5)
