"""An Uncertainty as JSON and plain arrays. Saved files depend on this layout: only add to it.

Each of the JSON's `laws` is a distribution: its `kind`, `name`, the `mean` and `std` that it had
before standardising, any shape parameters, and for heavy tails its highest finite order, `moments`.
The standardised sources are z = mixing ξ, and an entry is one source at one bus.

    input_law                         per input: its position in `laws`
    law0_values, _weights, _logits    a table's standardised values, their probabilities, and if it
                                      is continuous, the logit of the probability below each
    mixing, _row, _column             the sparse (sources, inputs) matrix; `unmixing` leads back
    std_mw, bias_mw, scales           per source: MW per unit of z, its mean error, and whether it
                                      grows with the load
    error_range_mw, freedom           per source: its least and greatest error; whether it may be
                                      curtailed, and its least and greatest MVAr
    source, bus                       per entry: its position in `sources`, and its bus number
    slope_mva, forecast_mva           per entry: the rise in demand per unit of z, and the mean
                                      injection, which is net of any `replaced_mva`
    joint0_members, _rows             sources that go together, and their standardised records
    joint0_factor, _law               for a copula: a factor of its normal correlations, and `laws`
    area_bus, area_label              per bus in an area: its number, and a place in `area_labels`
"""

from collections.abc import Mapping
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from spice_pyomo.chaos import Beta, Gamma, Marginal, Normal, Tabulated, Uniform
from spice_pyomo.errors import InputError
from spice_pyomo.support import Array
from spice_pyomo.uncertainty.dependence.joint import Copula, Joint, Records
from spice_pyomo.uncertainty.sources import Sources

_KINDS: dict[str, type[Marginal]] = {
    "uniform": Uniform,
    "normal": Normal,
    "beta": Beta,
    "gamma": Gamma,
    "table": Tabulated,
}
_PER_SOURCE = {"std_mw": float, "bias_mw": float, "scales": bool}
_PER_ENTRY = {"source": int, "bus": int, "slope_mva": complex, "forecast_mva": complex}


def pack(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """From the fields of an Uncertainty."""
    u = SimpleNamespace(**given)
    joined = (m for joint in u.joints if isinstance(joint, Copula) for m in joint.marginals)
    distributions = {m: i for i, m in enumerate(dict.fromkeys([*u.marginals, *joined]))}
    labels = {label: i for i, label in enumerate(dict.fromkeys(u.areas.values()))}
    arrays = {key: getattr(u.source_table, key) for key in _PER_SOURCE | _PER_ENTRY}
    arrays["input_law"] = np.array(
        [distributions[distribution] for distribution in u.marginals], dtype=np.int64
    )
    arrays["area_bus"] = np.array(list(u.areas), dtype=np.int64)
    arrays["area_label"] = np.array([labels[label] for label in u.areas.values()], dtype=np.int64)
    for key, matrix in (("mixing", u.mixing.tocoo()), ("unmixing", u.unmixing.tocoo())):
        arrays |= {f"{key}_row": matrix.row, f"{key}_column": matrix.col, key: matrix.data}
    rule = u.participation
    meta: dict[str, Any] = {
        "names": list(u.names),
        "sources": list(u.source_table.names),
        "laws": [
            _pack_distribution(distribution, f"law{i}_", arrays)
            for distribution, i in distributions.items()
        ],
        "area_labels": list(labels),
        "participation": rule if isinstance(rule, str) else {str(k): v for k, v in rule.items()},
        "generator_rows": u.generator_rows,
        "kept_variance": u.kept_variance,
    }
    for key in ("error_range_mw", "replaced_mva", "freedom"):
        if getattr(u.source_table, key) is not None:
            arrays[key] = getattr(u.source_table, key)
    for i, joint in enumerate(u.joints):
        meta["joints"] = i + 1
        arrays[f"joint{i}_members"] = joint.members
        if isinstance(joint, Records):
            arrays[f"joint{i}_rows"] = joint.rows
        else:
            arrays[f"joint{i}_factor"] = joint.factor
            arrays[f"joint{i}_law"] = np.array([distributions[m] for m in joint.marginals])
    return meta, arrays


def _pack_distribution(
    distribution: Marginal, prefix: str, arrays: dict[str, Array]
) -> dict[str, Any]:
    record: dict[str, Any] = {
        "kind": {kind: key for key, kind in _KINDS.items()}[type(distribution)]
    }
    for item in fields(distribution):
        value = getattr(distribution, item.name)
        if isinstance(value, np.ndarray):
            arrays[prefix + item.name] = value
        elif value is not None:
            record[item.name] = value
    return record


def unpack(meta: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """The fields that `pack` saved: all but `dropped`, `storage` and `reread`."""
    try:
        return _unpack(meta, arrays)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"The stored uncertainty is damaged or from a newer release ({error!r:.100}). "
            "Upgrade spice-pyomo, or run the study again."
        ) from None


def _unpack(meta: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    def read(key: str, kind: type, length: int | None = None, below: int | None = None) -> Array:
        array: Array = np.asarray(arrays[key]).astype(kind, casting="same_kind")
        shaped = array.shape == (len(array) if length is None else length,)
        in_range = below is None or ((array >= 0) & (array < below)).all()
        if not (shaped and in_range and np.isfinite(array).all()):
            raise ValueError(key)
        return array

    def matrix(key: str, *shape: int) -> sparse.csr_array:
        places = read(f"{key}_row", int), read(f"{key}_column", int)
        return sparse.csr_array((read(key, float), places), shape=shape)

    def distribution(prefix: str, record: dict[str, Any]) -> Marginal:
        kind = _KINDS[record.pop("kind")]
        if kind is Tabulated:
            record["values"] = read(prefix + "values", float)
            for key in ("weights", *["logits"] * (prefix + "logits" in arrays)):
                record[key] = read(prefix + key, float, len(record["values"]))
        made = kind(**record)
        with np.errstate(divide="raise", invalid="raise"):
            _ = made.excess_kurtosis  # Fails here, not in later use, if a parameter is unusable.
        return made

    def table(key: str, axis: int, length: int) -> Array:
        array = np.asarray(arrays[key], dtype=float)
        if (
            array.ndim != 2
            or array.shape[axis] != length
            or not array.size
            or np.isnan(array).any()
        ):
            raise ValueError(key)
        return array

    def joint(prefix: str) -> Joint:
        members = read(prefix + "members", int, below=len(sources))
        if prefix + "rows" in arrays:
            return Records(members, table(prefix + "rows", 1, len(members)))
        own = read(prefix + "law", int, len(members), len(distributions))
        factor = table(prefix + "factor", 0, len(members))
        return Copula(members, factor, tuple(distributions[i] for i in own))

    names, sources = tuple(map(str, meta["names"])), tuple(map(str, meta["sources"]))
    distributions = [
        distribution(f"law{i}_", dict(record)) for i, record in enumerate(meta["laws"])
    ]
    entries = len(read("source", int, below=len(sources)))
    labels = meta["area_labels"]
    bus_labels = [labels[i] for i in read("area_label", int, below=len(labels))]
    return {
        "names": names,
        "participation": meta["participation"],
        "kept_variance": float(meta["kept_variance"]),
        "areas": dict(zip(read("area_bus", int).tolist(), bus_labels, strict=True)),
        "marginals": tuple(
            distributions[i] for i in read("input_law", int, len(names), len(distributions))
        ),
        "source_table": Sources(
            sources,
            **{key: read(key, kind, len(sources)) for key, kind in _PER_SOURCE.items()},
            **{key: read(key, kind, entries) for key, kind in _PER_ENTRY.items()},
            error_range_mw=table("error_range_mw", 0, len(sources))
            if "error_range_mw" in arrays
            else None,
            freedom=table("freedom", 0, len(sources)) if "freedom" in arrays else None,
            replaced_mva=read("replaced_mva", complex, entries)
            if "replaced_mva" in arrays
            else None,
        ),
        "mixing": matrix("mixing", len(sources), len(names)),
        "unmixing": matrix("unmixing", len(names), len(sources)),
        "generator_rows": int(meta["generator_rows"]),
        "joints": tuple(
            joint(f"joint{i}_")
            for i in range(meta["joints"] if "joint0_members" in arrays else meta.get("joints", 0))
        ),
    }
