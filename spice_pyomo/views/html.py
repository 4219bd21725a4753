"""Rendering the templates. Everything that they are given is escaped."""

from functools import cache
from typing import Any

from spice_pyomo.support import wording
from spice_pyomo.views import costs, outage_rows, rows, schedule_rows, sweep_rows, verdicts


@cache
def _environment() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spice_pyomo.views"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        rows=rows, costs=costs, outage_rows=outage_rows, sweep_rows=sweep_rows, verdicts=verdicts
    )
    environment.globals.update(
        schedule_rows=schedule_rows,
        chance=wording.chance,
        count=wording.count,
        percent=wording.percent,
        listing=wording.listing,
    )
    return environment


def render(template: str, **context: Any) -> str:
    return str(_environment().get_template(f"{template}.html").render(**context))
