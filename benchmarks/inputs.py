"""Time and error against the number of inputs: the full basis, the sparse one and Monte Carlo."""

import spice_pyomo as sp
from benchmarks.common import PAPER_CASE, run_parts, show, timed, unit_seconds

# By engine and basis, the most inputs that are tried.
MOST = {
    ("newton", "full"): 100,
    ("newton", "sparse"): 673,
    ("ipopt", "full"): 20,
    ("ipopt", "sparse"): 20,
}


def voltage_error(expansion: sp.Expansion) -> float:
    return float(sp.check_expansion(expansion, 500).errors.loc["vm_pu", "rms"])


def growth(quick: bool) -> None:
    """Each time is for a risk table of 10,000 samples, with the power flow model built already."""
    network, rows = sp.read_case("case14_ieee" if quick else PAPER_CASE), []
    for inputs in (3,) if quick else (5, 10, 20, 40, 100, 673):
        study = network, sp.load_areas(network, inputs, 0.03)
        first = voltage_error(sp.spice(*study, engine="newton", degree=1))
        sampled = timed(lambda s=study: sp.monte_carlo(*s, keep_samples=False).risk())[0]
        times, errors = [], {"full": "", "sparse": ""}
        for (engine, basis), most in MOST.items():
            if inputs > most:
                times.append("")
                continue
            options = {"engine": engine, "basis": basis}
            seconds, expansion = timed(sp.spice, *study, **options)
            times.append(seconds + timed(expansion.risk)[0])
            if engine == "newton":
                errors[basis] = (
                    f"{voltage_error(expansion):.1e} ({expansion.stages['functions'].max():,})"
                )
        rows.append([inputs, *times, sampled, f"{first:.1e}", *errors.values()])
        print(*rows[-1], flush=True)
    header = [f"`{engine}`, {basis} (s)" for engine, basis in MOST]
    header += ["Monte Carlo (s)", "Error: degree 1", "Full (functions)", "Sparse (functions)"]
    show("Time and rms voltage error", ["Inputs", *header], rows)


def every_load(quick: bool) -> None:
    """What the sparse basis gains over degree 1, with skewed errors on a large grid."""
    network = sp.read_case("case57_ieee" if quick else "case2869_pegase")
    loads = {"bus": "all", "epsilon": 0.04, "distribution": {"name": "beta", "a": 2, "b": 4}}
    study = network, sp.read_uncertainty(network, {"loads": loads})
    errors = [voltage_error(sp.spice(*study, engine="newton", degree=d)) for d in (1, 2)]
    header = ["Inputs", "Error: degree 1", "Sparse"]
    show(f"Skewed loads of {network.name}", header, [[len(study[1].names), *errors]])


def dispatch(quick: bool) -> None:
    """A chance-constrained OPF with an input for every load, and saturation."""
    unit = unit_seconds(quick)
    network = sp.read_case("case57_ieee" if quick else "case2383wp_k")
    loads = [int(row[0]) for row in network.bus if row[2] or row[3]]
    uncertainty = sp.load_areas(network, {bus: bus for bus in loads}, 0.01, participation="range")

    def attempt() -> str:
        try:
            result = sp.chance_constrained_opf(network, uncertainty, engine="newton", saturate=True)
        except sp.SolveError as error:
            return " ".join(str(error).split())
        checked = result.validate()
        return f"{result.iterations} rounds, cost {result.cost:,.0f}, holds: {checked.holds}"

    seconds, outcome = timed(attempt)
    header = ["Inputs", "Seconds, with any validation", "In P", "Outcome"]
    show(f"Every load of {network.name}", header, [[len(loads), seconds, seconds / unit, outcome]])


if __name__ == "__main__":
    run_parts(__doc__, {"growth": growth, "every-load": every_load, "dispatch": dispatch})
