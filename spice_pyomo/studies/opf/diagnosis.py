"""Saying which limits stand in the way of a dispatch, and how to lift them."""

from spice_pyomo.network import ANGLE, BALANCING, LIMIT_KINDS, Layout, quantity
from spice_pyomo.studies.opf.limits import Shortfall
from spice_pyomo.support import listing

_RESERVES = {"lower limit": "downward reserve", "upper limit": "upward reserve", "range": "reserve"}


def diagnosis(layout: Layout, shortfalls: list[Shortfall]) -> str:
    """The shortfalls, the largest first, and the options that lift their limits."""
    grid, lines = layout.grid, []
    options: dict[str, dict[int, None]] = {}
    for s in sorted(shortfalls, key=lambda s: -s.relative):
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
