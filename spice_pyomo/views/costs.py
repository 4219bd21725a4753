"""What a dispatch costs, and what it pays for."""

from spice_pyomo.results import ChanceResult
from spice_pyomo.views.price_rows import price_range


def _extra(cost: float, below: float, plain: float) -> str:
    """Every share is of the `plain` OPF's cost, so that they add up."""
    share = f" ({(cost - below) / abs(plain):z.3%})" if plain else ""
    return f"{cost - below:z,.2f} per hour{share}"


def security_facts(secure: float, plain: float) -> dict[str, str]:
    return {"Plain OPF": f"{plain:,.2f} per hour", "Security adds": _extra(secure, plain, plain)}


def cost_facts(result: ChanceResult) -> dict[str, str]:
    cost, secure, plain = result.cost, result.secure_cost, result.deterministic_cost
    facts = {"Cost": f"{cost:,.2f} per hour"}
    if secure is None:
        facts["Above the deterministic OPF"] = _extra(cost, plain, plain)
    else:
        facts |= security_facts(secure, plain)
        facts["Uncertainty adds"] = _extra(cost, secure, plain)
    if result.solution.prices:
        facts["Price"] = price_range(result.solution)
    return facts | {
        "Expected cost": f"{result.expected_cost:,.2f} per hour",
        "Risk allowed": ", ".join(f"{kind} {100 * d:g}%" for kind, d in result.delta.items())
        if result.risk_shares is None
        else f"{100 * result.delta['flow']:g}% that any limit fails",
    }
