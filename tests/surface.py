"""What users can rely on, as plain data. `python tests/surface.py` prints it for a new release."""

import inspect
import json
import tempfile
import warnings
from pathlib import Path

import pyomo.environ as pyo
from click.testing import CliRunner

import spice_pyomo as sp
from spice_pyomo.cli import commands

STUDY = "case14_ieee --areas 2 --epsilon 0.01 --samples 200"
RUNS = {
    "pf": "case14_ieee",
    "opf": "case14_ieee",
    "uq": STUDY,
    "mc": STUDY,
    "ccopf": f"{STUDY} --engine newton",
    "sweep": f"{STUDY} --branches 3",
}


def parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def results():
    network = sp.read_case("case14_ieee")
    uncertainty = sp.load_areas(network, 2, 0.01)
    expansion = sp.spice(network, uncertainty, engine="newton")
    chance = sp.chance_constrained_opf(network, uncertainty, engine="newton")
    return {
        "Network": network,
        "Uncertainty": uncertainty,
        "Solution": sp.optimal_power_flow(network),
        "Expansion": expansion,
        "Samples": sp.monte_carlo(network, uncertainty, 50),
        "Accuracy": sp.check_expansion(expansion),
        "ChanceResult": chance,
        "Validation": chance.validate(200),
    }


def signatures(made):
    found = {n: getattr(sp, n) for n in sp.__all__ if inspect.isfunction(getattr(sp, n))}
    found |= {f"plot.{name}": getattr(sp.plot, name) for name in sp.plot.__all__}
    found["Network"] = sp.Network
    found["spice.ipopt.solve"] = pyo.SolverFactory("spice.ipopt").solve
    found["spice.galerkin"] = pyo.TransformationFactory("spice.galerkin")._create_using
    for kind, result in made.items():
        members = {f"{kind}.{name}": getattr(result, name) for name in public(result)}
        found |= {name: member for name, member in members.items() if inspect.ismethod(member)}
    return {name: parameters(function) for name, function in found.items()}


def tables(made):
    expansion, samples = made["Expansion"], made["Samples"]
    found = {
        f"{kind}.{name}": getattr(result, name)
        for kind, result in made.items()
        for name in public(result)
        if hasattr(getattr(result, name), "columns")
    }
    found |= {f"Expansion.{n}()": getattr(expansion, n)() for n in ("risk", "summary", "moments")}
    found |= {f"Samples.{name}()": getattr(samples, name)() for name in ("risk", "summary")}
    found["Expansion.sobol()"] = expansion.sobol("vm_pu")
    found["Expansion.coefficients()"] = expansion.coefficients("vr_pu")
    found["sweep()"] = sp.sweep(made["Network"], made["Uncertainty"], branches=[3], samples=50)
    columns = {name: [*table.index.names, *table.columns] for name, table in found.items()}
    columns["quantities"] = list(samples.summary().index.unique("quantity"))
    columns["Expansion.options"] = list(expansion.options)
    columns["Expansion.sparsity"] = list(expansion.sparsity)
    return {name: [str(column) for column in names] for name, names in columns.items()}


def components(made):
    model = sp.power_flow_model(made["Network"], made["Uncertainty"])
    return {
        name: [part.ctype.__name__, part.is_indexed(), getattr(part, "mutable", None)]
        for name, part in model.component_map().items()
        if part.ctype is not pyo.Suffix
    } | {"uncertain": [model.uncertain.ctype.__name__]}


def flags():
    found = {}
    for name, command in commands.commands.items():
        with command.make_context(
            name, ["case14_ieee", *["--profile", "day.csv"] * (name == "schedule")]
        ) as context:
            for option in command.params:
                for flag in (*option.opts, *option.secondary_opts):
                    default = repr(context.params[option.name])
                    found[f"{name} {flag}"] = [default, *getattr(option.type, "choices", ())]
    return found


def keys(value, path=""):
    if isinstance(value, list):
        return keys(value[0], f"{path}[]") if value else []
    if not isinstance(value, dict):
        return []
    return [
        k for key, item in value.items() for k in [f"{path}.{key}", *keys(item, f"{path}.{key}")]
    ]


def outputs():
    found = {}
    for name, line in RUNS.items():
        with tempfile.TemporaryDirectory() as out:
            done = CliRunner().invoke(commands, [name, *line.split(), "--json", "--out", out])
            found[f"{name} --json"] = keys(json.loads(done.stdout))
            found[f"{name} --out"] = sorted(path.name for path in Path(out).iterdir())
            for path in sorted(Path(out).glob("*.csv")):
                found[f"{name} {path.name}"] = path.read_text().partition("\n")[0].split(",")
    return found


def surface():
    with warnings.catch_warnings(action="ignore", category=sp.SpiceWarning):
        made = results()
        return {
            "names": {"spice_pyomo": sp.__all__} | {k: public(r) for k, r in made.items()},
            "signatures": signatures(made),
            "tables": tables(made),
            "components": components(made),
            "flags": flags(),
            "outputs": outputs(),
        }


if __name__ == "__main__":
    parts = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for title, part in surface().items()
    )
    print("{\n" + ",\n".join(parts) + "\n}")
