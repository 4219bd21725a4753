"""From the ways people state a distribution to a Marginal."""

import math
from collections.abc import Mapping
from functools import lru_cache
from numbers import Real
from typing import Any

from spice_pyomo.chaos.classical import Beta, Gamma, Normal, Uniform, beta_moments
from spice_pyomo.chaos.discretise import discretise
from spice_pyomo.chaos.marginals import Marginal
from spice_pyomo.chaos.tabulated import recorded
from spice_pyomo.errors import InputError
from spice_pyomo.support import suggestion

_ALIASES = {"gaussian": "normal", "norm": "normal"}
_CLASSICAL_SHAPES = {"uniform": (), "normal": (), "beta": ("a", "b"), "gamma": ("a",)}
_SHAPE_RANGE = (1e-3, 1e9)


def marginal(distribution: Any) -> Marginal:
    """The standardised form of a name, a frozen scipy.stats distribution, or 1-D data."""
    if isinstance(distribution, Marginal):
        return distribution
    if isinstance(distribution, str):
        return _named_with_defaults(distribution)
    if hasattr(distribution, "dist") and hasattr(distribution, "ppf"):
        return _frozen(distribution)
    if hasattr(distribution, "freeze") and hasattr(distribution, "ppf"):
        _check_parameters(distribution.name, _shapes(distribution), {})
        return _frozen(distribution.freeze())
    return recorded(distribution)


@lru_cache(maxsize=16)
def _named_with_defaults(name: str) -> Marginal:
    """One object per name, so that studies can share their product tensors."""
    return named(name, {})


def named(name: str, parameters: Mapping[str, Any]) -> Marginal:
    """The scipy.stats distribution of this name, with scipy's names for its parameters."""
    name = name.strip().lower()
    name = _ALIASES.get(name, name)
    if name in _CLASSICAL_SHAPES:
        return _classical(name, _check_parameters(name, _CLASSICAL_SHAPES[name], parameters))

    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    families = {key: value for key, value in vars(stats).items() if isinstance(value, kinds)}
    if name not in families:
        hint = suggestion(name, sorted({*_CLASSICAL_SHAPES, *_ALIASES, *families}), 3)
        raise InputError(
            f"There is no distribution named {name!r:.60}. {hint}"
            "Use uniform, normal, beta, gamma or the name of a scipy.stats distribution."
        )
    family = families[name]
    scaled = isinstance(family, stats.rv_continuous)
    values = _check_parameters(name, _shapes(family), parameters, scaled=scaled)
    try:
        return _frozen(family(**values))
    except InputError:
        raise
    except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"scipy.stats cannot use {_describe(name, values)}: {error}. Check the parameters."
        ) from None


def _classical(name: str, values: dict[str, float]) -> Marginal:
    label, loc, scale = _describe(name, values), values.get("loc", 0.0), values.get("scale", 1.0)
    low, high = _SHAPE_RANGE
    if scale <= 0 or not all(low <= values[shape] <= high for shape in _CLASSICAL_SHAPES[name]):
        raise InputError(
            f"{label} is not usable. Give a positive scale, and shapes from {low:g} to {high:g}."
        )
    if name == "uniform":
        return Uniform(mean=loc + scale / 2, std=scale / math.sqrt(12))
    if name == "normal":
        return Normal(mean=loc, std=scale)
    a = values["a"]
    if name == "gamma":
        return Gamma(name=label, mean=loc + scale * a, std=scale * math.sqrt(a), a=a)
    centre, spread = beta_moments(a, values["b"])
    return Beta(name=label, mean=loc + scale * centre, std=scale * spread, a=a, b=values["b"])


def _frozen(distribution: Any) -> Marginal:
    from scipy import stats

    family = distribution.dist
    given = (
        dict(zip([*_shapes(family), "loc", "scale"], distribution.args, strict=False))
        | distribution.kwds
    )
    built_in = type(family) is type(getattr(stats, str(family.name), None))
    if built_in and _ALIASES.get(family.name, family.name) in _CLASSICAL_SHAPES:
        return named(family.name, given)
    name = _describe(family.name if built_in else type(family).__name__, given)
    lowest = distribution.support()[0]
    if getattr(lowest, "ndim", 0):
        raise InputError(
            f"{name} is an array of distributions. Give each source one distribution of its own."
        )
    if math.isnan(lowest):
        raise InputError(f"The parameters of {name} are out of range. See its scipy.stats page.")
    return discretise(distribution, name, discrete=isinstance(family, stats.rv_discrete))


def _shapes(family: Any) -> tuple[str, ...]:
    return tuple((family.shapes or "").replace(",", " ").split())


def _check_parameters(
    name: str, shapes: tuple[str, ...], given: Mapping[str, Any], *, scaled: bool = True
) -> dict[str, float]:
    allowed = [*shapes, "loc", *["scale"] * scaled]
    # hypergeom has both n and N, so letter case is ignored only where nothing is lost by it.
    spelling = {key.lower(): key for key in allowed} | {key: key for key in allowed}
    values = {}
    for key, value in given.items():
        known = spelling.get(key, spelling.get(key.lower()))
        if known is None or known in values:
            raise InputError(
                f"The {name} distribution cannot take {key!r:.60}. "
                f"Its parameters are {', '.join(allowed)}, each given once."
            )
        if isinstance(value, bool) or not isinstance(value, Real) or not abs(value) < 1e100:  # type: ignore[operator]
            raise InputError(f"{key} of the {name} distribution must be one finite number.")
        values[known] = float(value)
    if missing := [shape for shape in shapes if shape not in values]:
        example = ", ".join(f"{shape} = ..." for shape in shapes)
        raise InputError(
            f"The {name} distribution needs {' and '.join(missing)}. In a study, write "
            f'{{name = "{name}", {example}}}; in Python, pass scipy.stats.{name}(...).'
        )
    return values


def _describe(name: str, parameters: Mapping[str, Any]) -> str:
    listed = ", ".join(
        f"{key}={float(value):.4g}" if isinstance(value, Real) else f"{key}=..."
        for key, value in parameters.items()
    )
    return f"{name}({listed})" if listed else name
