"""Saying which limits stand in the way of a dispatch, and how to lift them."""

from spice_pyomo.dispatch.opf.problem import DispatchProblem
from spice_pyomo.errors import SolveError
from spice_pyomo.quantities import ANGLE, BALANCING, LIMIT_KINDS, Layout, quantity
from spice_pyomo.results import Shortfall
from spice_pyomo.support import listing

_RESERVES = {"lower limit": "downward reserve", "upper limit": "upward reserve", "range": "reserve"}


def diagnosis(layout: Layout, shortfalls: list[Shortfall]) -> str:
    """The shortfalls, the largest first, and the options that lift their limits."""
    grid, lines = layout.grid, []
    options: dict[str, dict[int, None]] = {}
    for s in sorted(shortfalls, key=lambda s: -s.relative):
        if s.remedy:
            lines.append(f"  {s.what}. {s.remedy}")
            continue
        short = quantity(s.quantity)
        kind = "angle" if short is ANGLE else short.limit.kind if short.limit else short.name
        kind = "capability curve's" if short.formula == "curve" else kind
        end = f" at its {short.end} end" if short.end else ""
        what = _RESERVES[s.what] if short is BALANCING else f"{kind} {s.what}{end}"
        where = layout.describe(short.name, s.position)
        lines.append(f"  {where}: {what} is short by {s.amount:.3g} {short.unit}".rstrip())
        if short.limit and short is not BALANCING:
            position = short.positions(grid)[s.position]
            labels = {"bus": grid.bus, "generator": grid.bus[grid.gen_bus], "branch": grid.branch}
            label = int(labels[short.element][position])
            options.setdefault(LIMIT_KINDS[short.limit.kind], {})[label] = None
    lines = [listing(lines, 10, "\n", "\n  ")]
    flags = " ".join(f"--ignore-{o}-limits {','.join(map(str, n))}" for o, n in options.items())
    keywords = ", ".join(f"ignore_{o}_limits={list(n)}" for o, n in options.items())
    if options and len(flags) < 400:
        lines.append(f"To lift these limits, use {flags} (in Python, {keywords}).")
    elif options:
        lines.append(
            f"To lift such limits, use {', '.join(f'--ignore-{o}-limits' for o in options)}."
        )
    return "\n".join(lines)


def no_dispatch_error(problem: DispatchProblem, shortfalls: list[Shortfall]) -> SolveError:
    by_units = any(s.quantity in ("pg_mw", "qg_mvar") for s in shortfalls)
    advice = (by_units and not problem.grid.stops) * (
        "\nReal units stop at their limits and leave the rest to others: for that, use --saturate "
        "(saturate=True) with the iterative method."
    )
    return SolveError(
        f"No dispatch of {problem.name} was found that holds every limit with the "
        f"probability asked for. The uncertainty needs more room here:\n"
        f"{diagnosis(problem.layout, shortfalls)}\nA larger delta or a smaller epsilon also helps."
        + advice
    )
