"""The HTML reports that --out writes: one file each, with no script and no outside resource."""

from spice_pyomo.results.report_dispatch import write_dispatch_report
from spice_pyomo.results.report_risk import write_risk_report

__all__ = ["write_dispatch_report", "write_risk_report"]
