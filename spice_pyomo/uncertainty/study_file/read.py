"""Study files: every kind of uncertainty, from TOML or from the same structure in Python."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.network import Network
from spice_pyomo.support import instance_of
from spice_pyomo.uncertainty.assemble import assemble
from spice_pyomo.uncertainty.model import Uncertainty
from spice_pyomo.uncertainty.participation import UNSTATED
from spice_pyomo.uncertainty.study_file.correlation import Correlations
from spice_pyomo.uncertainty.study_file.declared import KINDS, Declarations
from spice_pyomo.uncertainty.study_file.section import keyed, read_toml, repeated, within
from spice_pyomo.uncertainty.study_file.stores import read_stores


def read_uncertainty(
    network: Network, study: str | os.PathLike[str] | Mapping[str, Any]
) -> Uncertainty:
    """The uncertainty that a TOML file, or a dict of the same structure, describes.

    A study has any of the tables `areas`, `loads`, `wind`, `solar`, `correlation` and `storage`,
    and the key `participation`; docs/uncertainty.md lists their keys. Paths in a file are relative
    to it. In a dict, a distribution may also be a frozen scipy.stats one or an array of recorded
    values, and a matrix or a record of errors may be an array or a DataFrame.
    """
    instance_of("network", network, Network, "read_case")
    if isinstance(study, Mapping):
        return _read_study(network, study, Path())
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"A study is the path of a TOML file, or a dict; not {study!r:.60}.")
    content = read_toml(study)
    with within(os.fspath(study)):
        return _read_study(network, content, Path(study).expanduser().parent)


def _read_study(network: Network, content: Mapping[str, Any], folder: Path) -> Uncertainty:
    study = keyed(content, (*KINDS, "correlation", "participation", "storage"))
    found = _interpret(network, study, folder, {}, {})
    again = partial(_interpret, network, _copied(study), folder.absolute())
    return replace(
        found,
        storage=read_stores(network.grid, study),
        reread=again if found.source_table.is_plant.any() else None,
    )


def _copied(given: Any) -> Any:
    """Its tables and lists, which the caller may go on to change."""
    if isinstance(given, Mapping):
        return {key: _copied(value) for key, value in given.items()}
    return [_copied(each) for each in given] if isinstance(given, list) else given


def _interpret(
    network: Network,
    study: Mapping[str, Any],
    folder: Path,
    forecasts: Mapping[str, float],
    sizes: Mapping[str, float],
) -> Uncertainty:
    declared = Declarations(network, study, folder, forecasts, sizes)
    if not declared.sources:
        raise InputError("Nothing is uncertain. Add [areas], [[loads]], [[wind]] or [[solar]].")
    correlations = Correlations(declared.sources, folder)
    for place, table in repeated(study, "correlation"):
        with within(place):
            correlations.add(table)
    correlations.require_sizes(range(len(declared.sources)))
    return assemble(
        network,
        correlations.sources,
        participation=study.get("participation", UNSTATED),
        areas=declared.areas,
        blocks=correlations.blocks,
        joints=correlations.joints,
        kept_variance=correlations.kept_variance,
    )
