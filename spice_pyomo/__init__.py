"""Sparse polynomial chaos for AC power flow and chance-constrained OPF, on Pyomo and IPOPT.

The names in `__all__` and the module `spice_pyomo.plugins` are public; all else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spice_pyomo._version import VERSION as __version__
from spice_pyomo.errors import InputError, SolveError, SpiceError, SpiceWarning

if TYPE_CHECKING:
    from spice_pyomo import plot
    from spice_pyomo._api import *
    from spice_pyomo._api_dispatch import *

__all__ = [
    "Accuracy",
    "ChanceResult",
    "Expansion",
    "InputError",
    "Network",
    "Outages",
    "RiskAssessment",
    "Samples",
    "Schedule",
    "Solution",
    "SolveError",
    "SpiceError",
    "SpiceWarning",
    "Uncertainty",
    "Validation",
    "__version__",
    "assess_risk",
    "chance_constrained_opf",
    "check_expansion",
    "load_areas",
    "load_expansion",
    "monte_carlo",
    "optimal_power_flow",
    "optimal_power_flow_model",
    "outages",
    "plot",
    "power_flow",
    "power_flow_model",
    "read_case",
    "read_uncertainty",
    "schedule",
    "spice",
    "sweep",
]


def __getattr__(name: str) -> Any:
    """The API loads on first use, so that `spice-pyomo --help` need not wait for Pyomo."""
    if name not in __all__:
        raise AttributeError(f"module 'spice_pyomo' has no attribute {name!r}")
    api = import_module("spice_pyomo._api")
    if name == "plot":
        return import_module("spice_pyomo.plot")
    return getattr(api if hasattr(api, name) else import_module("spice_pyomo._api_dispatch"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
