"""Whether a validated dispatch holds, where it fails, and what to do then."""

from spice_pyomo.results import ChanceResult, Validation
from spice_pyomo.support import count, listing, percent
from spice_pyomo.views.outage_rows import secure, set_aside
from spice_pyomo.views.rows import any_failure, limit

_NAMED = 3


def by_measure(checked: Validation) -> str:
    return f", judged by its {checked.measure}" * (checked.measure != "quantile")


def scope(checked: Validation) -> str:
    """With outages, where the dispatch holds or else where it fails. It starts with a space."""
    if checked.outages is None:
        return ""
    claimed = secure(checked.outages)
    if checked.holds:
        after = f" and after {count(len(claimed), 'secure outage')}" if len(claimed) else " alone"
        return f" in the intact grid{after}"
    failing = claimed.loc[~claimed["holds"], "name"]
    if failing.empty:
        return " in the intact grid"
    after = f" after {count(len(failing), 'outage')} ({listing(failing, _NAMED)})"
    return " in the intact grid and" * (not checked.intact_holds) + after


def reservation(checked: Validation) -> str:
    """What follows a good verdict if outages are set aside."""
    aside = 0 if checked.outages is None else len(set_aside(checked.outages))
    return f"; not secure against {count(aside, 'outage')} set aside" * bool(aside)


def verdict(checked: Validation, manner: str = "") -> str:
    if not checked.holds:
        return f"UNSAFE{scope(checked)}"
    holds = "the joint risk holds" if checked.joint else f"every limit holds{manner}"
    how = f"{by_measure(checked)}, within sampling error"
    return f"{holds}{scope(checked)}{how}{reservation(checked)}"


def unsafe_remedy(result: ChanceResult) -> str:
    if result.uncertainty.kept_variance < 1:
        return "The margins leave out what the principal components drop. Keep more of them."
    if result.expansion is None:
        return "Lower --delta a little, or try another --seed."
    if result.outages is not None:  # which only the default method takes
        return "Raise --degree, or use --uq mc."
    return "Raise --degree, or use the default --method with --uq mc."


def held_out_text(unseen: Validation) -> str:
    worst = "".join(
        f" The worst, {limit(r)} of {r.where}, fails in {percent(r.rate)}."
        for r in unseen.limits.head(1).itertuples()
    )
    whole = "" if unseen.outages is None else f" Verdict on them: {verdict(unseen)}."
    return f"On {count(unseen.samples, 'record')} held out: {any_failure(unseen)}{worst}{whole}"
